import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pfcomm.errors import InputError
from pfcomm.experiments.sweep import run_experiment
from pfcomm.phy.space_time import SpaceTimeCode, dispersion

CODES = st.sampled_from(["alamouti", "three-quarters-3", "three-quarters-4"])
ALAMOUTI = [[[1, 0], [0, 1]], [[0, 1], [-1, 0]], [["1j", 0], [0, "-1j"]], [[0, "j"], ["0 + 1j", 0]]]


@given(CODES, st.sampled_from(["bpsk", "8psk", "16qam", "256qam"]), st.integers(0, 99))
def test_codewords_are_orthogonal(code, modulation, seed):
    coder = SpaceTimeCode.of(code, modulation)
    labels = torch.tensor(
        np.random.default_rng(seed).integers(len(coder.points), size=coder.symbols)
    )
    word = coder.encode(labels)
    energy = coder.points[labels].abs().square().sum()
    assert_close(word.mH @ word, energy * torch.eye(coder.antennas, dtype=word.dtype))


@given(CODES, st.sampled_from(["bpsk", "8psk", "16qam"]), st.integers(0, 99))
def test_detection_equals_a_search_of_all_codewords(code, modulation, seed):
    coder, generator = SpaceTimeCode.of(code, modulation), torch.Generator().manual_seed(seed)
    gains, received = (
        torch.randn(2, 3, size, dtype=torch.complex128, generator=generator)
        for size in (coder.antennas, coder.slots)
    )
    labels = torch.cartesian_prod(*[torch.arange(len(coder.points))] * coder.symbols)
    errors = torch.einsum("ctn,akn->cakt", coder.encode(labels), gains) - received
    assert torch.equal(
        coder.detect(received, gains), labels[errors.abs().square().sum((1, 3)).argmin(0)]
    )


def test_own_matrices_may_be_text_arrays_or_tensors_at_any_scale():
    named = dispersion("alamouti")
    for code in (ALAMOUTI, 0.7071 * named.numpy(), list(named.numpy()), named.to(torch.complex64)):
        assert_close(dispersion(code), named)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("golden", "alamouti"),
        ([*ALAMOUTI[:3], [[0, 1], [1, 0]]], r"not orthogonal: A\[\d\]ᴴA\[3\]"),
        ([*ALAMOUTI[:3], [[0, "2j"], ["2j", 0]]], "multiple of the identity"),
        (ALAMOUTI[:3], "shape"),
        ([*ALAMOUTI[:3], [[0, "one"], [1, 0]]], "entries such as"),
        ([*ALAMOUTI[:3], [[0, 1]]], "of one size"),
        (np.zeros((2, 1, 1)), "not all zero"),
        (np.full((2, 1, 1), np.nan), "finite"),
        (None, "entries such as"),
    ],
)
def test_bad_codes_are_refused(code, message):
    with pytest.raises(InputError, match=message):
        dispersion(code)


def test_own_matrices_work_from_an_experiment_file(tmp_path):
    def error_rate(code):
        file = tmp_path / "own.toml"
        file.write_text(
            f'model = "ostbc"\nmetrics = ["ser"]\n[receivers.ddkf]\n'
            f"[parameters]\nsnr = 3\nlength = 5\ncode = {code!r}\n"
        )
        return run_experiment(file, frames=1000)[0]

    own, named = error_rate(ALAMOUTI), error_rate("alamouti")
    assert own.low < named.high and named.low < own.high < 0.2
    with pytest.raises(InputError, match="not orthogonal"):
        error_rate([*ALAMOUTI[:3], [[0, 1], [1, 0]]])
