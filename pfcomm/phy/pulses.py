"""Pulse shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def root_raised_cosine(frequencies: NDArray[Any], rolloff: float) -> NDArray[Any]:
    """The pulse's spectrum, 1 at zero, at `frequencies` in cycles a symbol; 0 < rolloff ≤ 1."""
    slope = np.clip(((1 + rolloff) / 2 - np.abs(frequencies)) / rolloff, 0, 1)
    return np.sin(np.pi / 2 * slope)


def root_raised_cosine_taps(times: NDArray[Any], rolloff: float) -> NDArray[Any]:
    """The pulse of unit energy at `times` in symbols, in a form that has no singular points."""
    quarter = np.pi * times
    skirts = np.sinc(rolloff * times + 0.25) * np.cos(quarter + np.pi / 4)
    skirts += np.sinc(rolloff * times - 0.25) * np.cos(quarter - np.pi / 4)
    return (1 - rolloff) * np.sinc((1 - rolloff) * times) + rolloff * skirts
