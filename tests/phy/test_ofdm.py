import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pfcomm.errors import InputError
from pfcomm.phy.ofdm import Multicarrier, fourier, multipath


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


@given(st.integers(2, 20), st.integers(1, 6), st.integers(0, 30), st.booleans())
def test_a_prefix_turns_multipath_into_a_gain_at_each_tone(size, taps, spare, has_null):
    carriers = Multicarrier.of(size, taps - 1 + spare, [-1] if has_null else [])
    points, channel = noise(2, 3, size - has_null), noise(4, 2, taps)
    received = carriers.demodulate(multipath(carriers.modulate(points), channel))
    gains = channel @ fourier(carriers.tones, size, taps).T
    assert_close(received, torch.einsum("ask,snk->ank", gains, points))


def test_multipath_is_a_convolution():
    samples, taps = noise(1, 9), noise(1, 1, 3)
    np.testing.assert_allclose(multipath(samples, taps)[0], np.convolve(samples[0], taps[0, 0])[:9])


def test_null_subcarriers_carry_nothing():
    carriers = Multicarrier.of(8, 2, [0, -4])
    assert carriers.tones.tolist() == [5, 6, 7, 1, 2, 3]
    spectrum = np.fft.fft(carriers.modulate(noise(1, 6))[2:])
    assert np.flatnonzero(abs(spectrum) < 1e-12).tolist() == [0, 4]


@pytest.mark.parametrize(("nulls", "message"), [([2], "not among"), ([0, -1], "all 2")])
def test_impossible_nulls_are_refused(nulls, message):
    with pytest.raises(InputError, match=message):
        Multicarrier.of(2, 0, nulls)
