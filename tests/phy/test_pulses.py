import numpy as np
import pytest

from pfcomm.phy.pulses import root_raised_cosine, root_raised_cosine_taps


@pytest.mark.parametrize("rolloff", [0.25, 0.5, 1.0])
def test_the_pulse_is_free_of_interference_and_has_the_stated_spectrum(rolloff):
    times = np.arange(-512, 512) / 8
    taps = root_raised_cosine_taps(times, rolloff)
    overlaps = np.correlate(taps, taps, "full")[1023::8] / 8
    np.testing.assert_allclose(overlaps[:8], np.eye(8)[0], atol=1e-4)
    spectrum = np.fft.fft(np.fft.ifftshift(taps)) / 8
    expected = root_raised_cosine(np.fft.fftfreq(1024, 1 / 8), rolloff)
    np.testing.assert_allclose(spectrum, expected, atol=0.01)
