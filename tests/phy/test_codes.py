import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pfcomm import InputError, constellation
from pfcomm.phy.codes import Trellis, digits, numbers
from pfcomm.phy.interleaved import InterleavedCode

RECURSIVE = {
    "next_state": [[0, 2], [2, 0], [3, 1], [1, 3]],
    "output": [[0, 3], [0, 3], [1, 2], [1, 2]],
    "output_bits": 2,
}


def every_message(bits):
    return digits(torch.arange(2**bits), bits)


@given(st.lists(st.integers(0, 1), min_size=3, max_size=3), st.integers(0, 99))
def test_octal_generators_convolve_even_when_sections_are_joined(start, seed):
    bits = np.concatenate([start, np.random.default_rng(seed).integers(2, size=21)])
    taps = [1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]
    expected = np.stack([np.convolve(bits, row)[:24] % 2 for row in taps], 1).ravel()
    for code, sections in ("133,171", 1), ((133, 171), 3):
        words, _ = (
            Trellis.of(code).joined(sections).encode(numbers(torch.tensor(bits)[None], sections))
        )
        assert words.flatten().tolist() == expected.tolist()


def free_distance(code, width, distance):
    """The least distance between two paths that part and meet again within four steps."""
    trellis = Trellis.of(code)
    words, last = trellis.encode(numbers(every_message(8), 2))
    labels = numbers(words, width).flatten(1)
    meet = (last[:, None] == last).fill_diagonal_(False)
    return float(distance(labels[:, None], labels).sum(-1)[meet].min())


def test_named_codes_have_their_published_free_distances():
    points = constellation("8psk")
    squared = free_distance("ungerboeck", 3, lambda a, b: (points[a] - points[b]).abs() ** 2)
    assert squared == pytest.approx(4)  # 3 dB over the 2 of uncoded QPSK.
    assert free_distance("dual-2", 2, torch.ne) == 4


@pytest.mark.parametrize(
    ("code", "bits"), [("7,5", 17), ("13,15,17", 27), ("dual-2", 16), (RECURSIVE, 16)], ids=str
)
def test_bcjr_equals_brute_force(code, bits):
    outer = InterleavedCode(code, bits, seed=3)
    messages = every_message(outer.message_bits).double()
    words = outer.encode(messages).double()
    llr = 2 * torch.randn(5, bits, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    posterior = (llr @ words.T).softmax(1)
    decoded = outer.decode(llr)
    assert_close(decoded.llr.sigmoid(), posterior @ messages)
    assert_close((decoded.extrinsic + llr).sigmoid(), posterior @ words)


def test_infinite_and_missing_llrs_decode():
    outer = InterleavedCode("7,5", 20)
    messages = every_message(outer.message_bits)
    llr = (outer.encode(messages) - 0.5) * torch.inf
    llr[:, 0] = torch.nan
    decoded = outer.decode(llr.numpy())
    assert torch.equal(decoded.llr > 0, messages == 1)
    assert decoded.extrinsic.isfinite().all()


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("7,9", "unknown code"),
        ("7,0", "cannot be 0"),
        ("7777777777,5", "over the limit"),
        ({"output": []}, "tables are"),
        ({**RECURSIVE, "output": [[0]]}, "whole numbers"),
        ({**RECURSIVE, "output_bits": 1}, "from 0 to 1"),
        ({"next_state": [[1, 1], [1, 1]], "output": [[0, 1]] * 2, "output_bits": 1}, "state 0"),
        ("133,171", "needs frames of 14 bits"),
    ],
    ids=str,
)
def test_bad_codes_are_refused(code, cause):
    with pytest.raises(InputError, match=cause):
        InterleavedCode(code, 12)
