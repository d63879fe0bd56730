import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pfcomm import InputError
from pfcomm.phy.spreading import gps_code, interpolate, maximal_code, waveform


def correlation(first, second):
    return np.fft.ifft(np.fft.fft(first) * np.fft.fft(second).conj()).real.round()


@pytest.mark.parametrize("chips", [7, 15, 127])
def test_a_maximal_code_has_a_flat_autocorrelation(chips):
    code = maximal_code(chips)
    assert correlation(code, code).tolist() == [chips] + [-1] * (chips - 1)


def test_gps_codes_are_the_published_gold_codes():
    first_chips = {1: 0o1440, 2: 0o1620, 5: 0o1133, 10: 0o1504, 16: 0o1776, 19: 0o1633}
    for prn, octal in first_chips.items():
        assert "".join("01"[chip < 0] for chip in gps_code(prn)[:10]) == f"{octal:b}"
    for prn in range(2, 33):
        assert set(correlation(gps_code(prn - 1), gps_code(prn))) == {-65, -1, 63}
    with pytest.raises(InputError, match="from 1 to 32"):
        gps_code(0)


def test_the_waveform_is_rectangular_chips_through_an_ideal_filter():
    code, fine, margin = maximal_code(15), 50, 200
    rectangles = np.pad(np.repeat(code, fine), margin * fine).astype(float)
    passed = np.abs(np.fft.rfftfreq(len(rectangles), 1 / fine)) < 1
    filtered = np.fft.irfft(np.fft.rfft(rectangles) * passed)
    filtered /= np.sqrt(2 * np.square(filtered).sum() / fine)
    times = (torch.arange(len(filtered), dtype=torch.float64) + 0.5) / fine - margin
    np.testing.assert_allclose(waveform(code, times), filtered, atol=1e-3)


@given(st.integers(1, 40), st.floats(0, 0.5))
def test_the_samples_have_unit_energy_at_any_delay(chips, delay):
    times = torch.arange(-20, chips + 20, 0.5) - delay
    assert float(waveform(maximal_code(chips), times).square().sum()) == pytest.approx(1, abs=2e-3)


@given(st.floats(-3, 9))
def test_interpolation_equals_numpy(position):
    table = torch.arange(12.0).view(6, 2).square()
    expected = [np.interp(position, range(6), column) for column in table.T]
    np.testing.assert_allclose(interpolate(table, torch.tensor(position)), expected, atol=1e-4)
