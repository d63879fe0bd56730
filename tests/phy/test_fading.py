import numpy as np
import pytest
import scipy.signal
import scipy.special
from numpy.testing import assert_allclose

from pfcomm import Fading, Flat, InputError, simulate


def filtered_autocorrelation(numerator, denominator, lags):
    response = scipy.signal.lfilter(numerator, denominator, np.eye(1, 5000)[0])
    return [response[k:] @ response[: 5000 - k] / (response @ response) for k in range(lags)]


@pytest.mark.parametrize(("doppler", "order"), [(0.05, 3), (0.005, 3), (0.3, 5), (0.05, 1)])
def test_butterworth_is_scipys_filter(doppler, order):
    expected = filtered_autocorrelation(*scipy.signal.butter(order, 2 * doppler), 40)
    assert_allclose(Fading.butterworth(doppler, order).autocorrelation(40), expected, atol=1e-8)


def test_butterworth_is_the_arma_process_of_paper_a():
    ar, ma = [2.37409, -1.92936, 0.53208], [0.89409, 2.68227, 2.68227, 0.89409]
    expected = filtered_autocorrelation(ma, [1, *-np.array(ar)], 40)
    assert_allclose(Fading.arma(ar, ma).autocorrelation(40), expected, atol=1e-9)
    assert_allclose(Fading.butterworth(0.05).autocorrelation(40), expected, atol=1e-3)


@pytest.mark.parametrize("doppler", [1e-6, 1e-4, 0.49])
@pytest.mark.parametrize("make", [Fading.butterworth, Fading.jakes])
def test_the_state_stays_white_however_slow_the_fading(make, doppler):
    process = make(doppler)
    after = process.transition @ process.transition.mH + process.drive @ process.drive.mH
    assert_allclose(after, np.eye(process.size), atol=1e-7)


def test_jakes_and_its_fit_follow_the_bessel_function():
    frames, bessel = 4000, scipy.special.j0(2 * np.pi * 0.05 * np.arange(25))
    gain = simulate(Flat(fading="jakes", length=25), frames).records["gain"]
    assert_allclose((gain * gain[:, :1].conj()).mean(0), bessel, atol=4 / frames**0.5)
    assert_allclose(Fading.jakes(0.05, 8).autocorrelation(9), bessel[:9], atol=1e-5)


def test_rician_fading_has_unit_power_and_its_steady_share():
    frames = 10000
    gain = simulate(Flat(rice=3, length=5), frames).records["gain"]
    assert_allclose(gain.mean(0), 0.75**0.5, atol=4 * 0.5 / frames**0.5)
    assert_allclose(gain.abs().square().mean(0), 1, atol=4 / frames**0.5)


@pytest.mark.parametrize(
    "parameters",
    [{"doppler": 0}, {"doppler": 0.5}, {"fading": "arma", "ar": (1.0,)}, {"order": 32}],
    ids=str,
)
def test_impossible_fading_is_refused(parameters):
    with pytest.raises(InputError, match="doppler|stable|order"):
        Flat(**parameters)
