"""From a track to one sample a symbol, with its noise level."""

import dataclasses
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pfcomm.phy.pulses import root_raised_cosine_taps
from pfcomm.recordings import synchronisation, tracking
from pfcomm.recordings.search import MARGIN, Track
from pfcomm.recordings.spectrum import Block
from pfcomm.recordings.synchronisation import ROLLOFF, Baseband
from pfcomm.recordings.tracking import TINY

FEWEST = 32
"""The fewest symbols that make a burst."""

GUARD = 8
"""Symbols kept beyond the edges of a burst, which are never certain."""

_REACH = 10  # Half symbols to each side of the filter's centre.
_MATCHED = (root_raised_cosine_taps(np.arange(-_REACH, _REACH + 1) / 2, ROLLOFF) / 2).astype("f4")
_TRUST = 300  # The symbols' worth of evidence that the first matched filter counts as.
_LEAST_NOISE = 1e-4


@dataclasses.dataclass(frozen=True)
class Alphabet:
    """A constellation's `points` [M], and the number of turns that leave it unchanged."""

    points: NDArray[Any]
    symmetry: int

    @property
    def is_bpsk(self) -> bool:
        return len(self.points) == 2

    def expect(self, samples: NDArray[Any], noise: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """E[s] and E[|s|²] given `samples` [n] = s + complex noise of variance `noise`."""
        if self.is_bpsk:
            return np.tanh(2 * samples.real / noise), np.ones(len(samples), np.float32)
        scores = -(abs(samples - self.points[:, None]) ** 2) / noise
        weights = np.exp(np.maximum(scores - scores.max(0), -60))
        weights /= weights.sum(0)
        return self.points @ weights, abs(self.points) ** 2 @ weights


@dataclasses.dataclass(frozen=True)
class Burst:
    """One signal, with an entry a symbol in every field.

    Attributes:
        times: In nominal symbols from the start of the block.
        samples: Near the points of the constellation; NaN where the recording is missing.
        noise: Their complex noise variance; 0 where it was not estimated.
        carrier: In cycles a nominal symbol.
        gain: The complex gain that was divided out, in proportion to the recording's units.
    """

    times: NDArray[Any]
    samples: NDArray[Any]
    noise: NDArray[Any]
    carrier: NDArray[Any]
    gain: NDArray[Any]


def demodulate(
    block: Block, track: Track, alphabet: Alphabet, *, trim: bool, adapt: bool
) -> Burst | None:
    """The burst on a track, or None if it holds no such modulation.

    Args:
        block: The samples.
        track: Close to the carrier for BPSK, and within 1 / (2 · symmetry) of it for others.
        alphabet: The constellation.
        trim: Cut away the noise before and after the burst.
        adapt: Use decisions to fit the filter to the pulse. Without, only the carrier's frequency
            is removed, and the samples have unit power.
    """
    baseband = Baseband.along(block, track)
    phase = np.zeros(len(baseband.matched))
    if alphabet.is_bpsk:
        phase = synchronisation.bpsk_phase(baseband)
        baseband = baseband.turned(phase)
    places = synchronisation.symbol_places(baseband, alphabet.is_bpsk)
    if len(places) < FEWEST:
        return None
    samples = tracking.interpolate(baseband.matched * baseband.level, places)
    # The square of BPSK is blind to noise, however loud.
    first, last = _extent((samples**2).real if alphabet.is_bpsk else abs(samples) ** 2)
    # Estimates lean on the burst, or the noise beside it would spoil them at its edges.
    weights = np.full(len(places), 1e-3, np.float32)
    weights[first:last] = 1
    if trim:
        kept = np.s_[max(first - GUARD, 0) : last + GUARD]
        places, samples, weights = places[kept], samples[kept], weights[kept]
    times = baseband.start + baseband.step * places
    missing = block.missing_at(times)
    weights[missing] = 0
    if np.count_nonzero(weights == 1) < FEWEST:
        return None
    carrier = np.interp(times, *track)
    indices = np.arange(len(phase))
    power = tracking.ratio(abs(samples) ** 2 * weights, weights, 255)
    steady = np.sqrt(np.maximum(power, 1e-8 * power.max() + TINY))
    samples /= steady
    if not alphabet.is_bpsk:
        found = _carrier_phase(samples, alphabet, adapt)
        if found is None:
            return None
        carrier += found[0]
        samples *= tracking.phasor(-found[1])
        phase = np.interp(indices, places, found[1])
        baseband = baseband.turned(phase)
    gain = steady * tracking.phasor(np.interp(places, indices, phase))
    if abs(samples.mean()) > 0.95 * abs(samples).mean():
        return None  # A bare carrier.
    noise = np.zeros_like(weights)
    if adapt:
        wide = baseband.wide * (baseband.level / np.interp(indices, places, steady)).astype("f4")
        samples, noise, scale = _adapted(wide, places, samples, weights, alphabet)
        gain *= scale
    return Burst(times, np.where(missing, np.nan, samples), noise, carrier, gain * block.scale)


def _extent(power: NDArray[Any]) -> tuple[int, int]:
    """Where a burst starts and stops: the power rises to that of the symbols inside the margins."""

    def lead(values: NDArray[Any]) -> int:
        reach = min(2 * MARGIN, len(values) // 2)
        inner = abs(values[max(reach - 48, 0) : reach + 48].mean())
        shortfall = inner / 2 - values[:reach].clip(-inner, 2 * inner)
        return int(np.cumsum(np.append(0, shortfall)).argmax())

    return lead(power), len(power) - lead(power[::-1])


def _carrier_phase(
    samples: NDArray[Any], alphabet: Alphabet, follow: bool
) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The frequency and phase of the carrier, from the line in a power of the samples."""
    phasors = synchronisation.stripped(samples, alphabet.points, alphabet.symmetry)
    frequency = synchronisation.line_frequency(phasors)
    if frequency is None:
        return None
    phase = 2 * np.pi * np.cumsum(frequency)
    widths = (31, 63, 127, 255, 511) if follow else (255, 511, 1023)
    phase += tracking.angle(phasors * tracking.phasor(-phase), widths, 511)
    return frequency / alphabet.symmetry, phase / alphabet.symmetry


def _levelled(
    samples: NDArray[Any], noise: NDArray[Any], present: NDArray[Any], alphabet: Alphabet
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The gain of the samples, and their noise once it is divided out, by rounds of EM."""
    gain = np.ones(len(samples), np.float32)
    for _ in range(2):
        mean, energy = alphabet.expect(samples / gain, noise)
        match = samples * mean.conj()
        gain = tracking.ratio(match.real * present, energy * present, 127).clip(0.05)
        power = samples.real**2 if alphabet.is_bpsk else abs(samples) ** 2
        error = (power / gain**2 - 2 * match.real / gain + energy) * (1 + alphabet.is_bpsk)
        noise = tracking.ratio(error * present, present, 191).clip(_LEAST_NOISE)
        if not alphabet.is_bpsk:
            gain = gain * tracking.phasor(tracking.angle(match / noise, (15, 31, 63, 127), 255))
    return gain, noise


def _fitted(rows: NDArray[Any], wanted: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """The filter that takes `rows` [n, taps] closest to `wanted` [n].

    For real targets it weighs I and Q apart, so one sideband can stand in for the other.
    """
    prior = _MATCHED.astype(np.complex64)
    if not np.iscomplexobj(wanted):
        rows, prior = rows.view(np.float32), prior.view(np.float32)
    weighted = rows.conj().T * weights
    # The ridge also holds down the frequencies at which there is nothing to learn from.
    ridge = _TRUST / 2 + 1e-3 * weights.sum()
    normal = weighted @ rows + ridge * np.eye(len(prior))
    taps = (prior + np.linalg.solve(normal, weighted @ (wanted - rows @ prior))).astype(prior.dtype)
    return taps if np.iscomplexobj(wanted) else taps.view(np.complex64).conj()


def _adapted(
    wide: NDArray[Any],
    places: NDArray[Any],
    samples: NDArray[Any],
    present: NDArray[Any],
    alphabet: Alphabet,
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Samples, noise and gain, after decisions have refined the clock and the filter."""
    spacing = abs(alphabet.points[1:] - alphabet.points[0]).min()
    noise = np.full(len(places), spacing**2 / 12, np.float32)
    halves = np.arange(-_REACH, 2 * len(places) + _REACH - 1) / 2
    beyond = 4 * (halves - halves.clip(0, len(places) - 1))
    gain, noise = _levelled(samples, noise, present, alphabet)
    total, samples = gain, samples / gain
    for round_ in range(2 if alphabet.is_bpsk else 4):
        grid = np.interp(halves, np.arange(len(places)), places) + beyond
        rows = sliding_window_view(tracking.interpolate(wide, grid), len(_MATCHED))[::2]
        rows = np.ascontiguousarray(rows / total[:, None])
        wanted = alphabet.expect(samples, noise)[0]
        # Stretches of noise have nothing to teach, though their decisions agree with any filter.
        weights = present / noise * (noise < 0.7)
        taps = _fitted(rows, wanted, weights)
        filtered = rows @ taps
        gain, noise = _levelled(filtered, noise, present, alphabet)
        total, samples = total * gain, filtered / gain
        if round_ % 2 == 0:
            slope = rows @ np.gradient(taps) / gain
            slope = slope.real if alphabet.is_bpsk else slope
            late = (slope.conj() * (samples - alphabet.expect(samples, noise)[0])).real
            places = places + 2 * tracking.ratio(
                late * weights, abs(slope) ** 2 * weights + 1e-3, 255
            )
    if alphabet.is_bpsk:
        # The filter left the quadrature free to hold more than noise.
        spread = 2 * tracking.ratio(samples.imag**2, present, 191)
        samples.imag *= np.sqrt(noise / np.maximum(spread, noise))
    return samples, noise, total
