"""Error rates of uncoded PSK, DPSK and square QAM on flat fading, in closed form.

At a known SNR γ, the chance of crossing a decision boundary is an integral of exp(−s · γ) over an
angle (Craig, 1991). Averaging over the fading then needs only E exp(−s · γ), which is known for
any Rice factor and number of antennas (Simon and Alouini, 1998).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfcomm.baselines.registry import register
from pfcomm.errors import InputError
from pfcomm.models.flat import Flat

Array = NDArray[Any]
Rates = dict[str, float]

LARGEST_DPSK = 16
"""Coherent DPSK needs a double integral, whose cost grows with the square of the order."""


@functools.cache
def _quadrature() -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(128)
    return (nodes + 1) / 2, weights / 2


def _craig(distances: Array, spans: Any) -> tuple[Array, Array]:
    """Exponents s and weights, [boundaries, nodes], of ∫₀^span exp(−γ · d² / sin²θ) dθ / 2π."""
    nodes, weights = _quadrature()
    spans = np.broadcast_to(spans, distances.shape)[:, None]
    return (distances[:, None] / np.sin(spans * nodes)) ** 2, spans * weights / (2 * np.pi)


def _boundaries(order: int) -> Array:
    return np.pi * np.arange(1, order, 2) / order


def _phase_tails(order: int) -> tuple[Array, Array]:
    """For each boundary ψ of PSK, the integral for a phase error between ψ and π."""
    return _craig(np.sin(_boundaries(order)), np.pi - _boundaries(order))


def _with_noise(link: Flat, exponents: Array, weights: Array) -> tuple[Array, Array]:
    """Divide by the noise variance, giving each node a copy for each level of the noise."""
    pairs = zip(link.noise_levels.tolist(), link.allocation.probs.tolist(), strict=True)
    parts = [(exponents / level, weights * share) for level, share in pairs if share]
    return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])


def _laplace(link: Flat, first: Array, second: Any = 0.0) -> Array:
    """E exp(−first · Σ|gain[t]|² − second · Σ|gain[t+1]|²), with sums over the antennas."""
    power, cross = link.correlation(2).tolist()
    both = first * second
    determinant = 1 + (first + second) * power.real + both * (power.real**2 - abs(cross) ** 2)
    steady = link.steady_power * (first + second + 2 * both * (power - cross).real)
    return (np.exp(-steady / determinant) / determinant) ** link.antennas


def _average(link: Flat, exponents: Array, weights: Array) -> Array:
    exponents, weights = _with_noise(link, exponents, weights)
    return (weights * _laplace(link, exponents)).sum(1)


def _slips(tails: Array) -> Array:
    """From P(ψ < phase error < π) at each boundary along axis 0, the chance of deciding 1, 2, …
    order − 1 places further round."""
    between = tails[:-1] - tails[1:]
    return np.concatenate([between, 2 * tails[-1:], between[::-1]])


def _gray_distances(order: int) -> Array:
    """How many bits differ between the Gray labels of any two places, [order, order]."""
    places = np.arange(order)
    labels = places ^ (places >> 1)
    return np.bitwise_count(labels[:, None] ^ labels)


def _ring_rates(slips: Array) -> Rates:
    order = len(slips) + 1
    places = np.arange(order)[:, None]
    wrong = _gray_distances(order)[places, (places + np.arange(1, order)) % order].mean(0)
    return {"ber": float(wrong @ slips / np.log2(order)), "ser": float(slips.sum())}


def _coherent_dpsk(link: Flat) -> Rates:
    """A decoded symbol is wrong by the difference of two slips, whose fading is correlated."""
    order = link.modulator.order
    if order > LARGEST_DPSK:
        raise InputError(f"the closed form for coherent DPSK stops at {LARGEST_DPSK} points")
    exponents, weights = _with_noise(link, *_phase_tails(order))
    single = _slips((weights * _laplace(link, exponents)).sum(1))
    joint = _laplace(link, exponents[:, :, None, None], exponents)
    both = _slips(_slips(np.einsum("an,anbm,bm->ab", weights, joint, weights)).T)
    alone = single - both.sum(0)
    table = np.block([[np.zeros((1, 1)), alone[None]], [alone[:, None], both]])
    places = np.arange(order)
    return _ring_rates(np.array([table[places, (places + k) % order].sum() for k in places[1:]]))


def _qam(link: Flat) -> Rates:
    order = link.modulator.order
    side, half_gap = round(order**0.5), (1.5 / (order - 1)) ** 0.5
    beyond = 2 * _average(link, *_craig(half_gap * np.arange(1, 2 * side - 2, 2), np.pi / 2))
    corner = 2 * _average(link, *_craig(np.array([half_gap]), np.pi / 4))[0]
    # Each boundary that the noise carries a level across changes the count of wrong bits by ±1.
    changes = np.diff(_gray_distances(side).astype(int), axis=1)
    crossings = sum(changes[k, k:] @ beyond[: side - 1 - k] for k in range(side - 1))
    inner = 2 * (1 - 1 / side)
    return {
        "ber": float(2 * crossings / (side * np.log2(side))),
        "ser": float(2 * inner * beyond[0] - inner**2 * corner),
    }


def _uncoded(function: Callable[[Flat], Rates]) -> Callable[[Flat], Rates]:
    @functools.wraps(function)
    def checked(link: Flat) -> Rates:
        if link.encoder or link.information_rate != link.modulator.bits or link.stay is not None:
            raise InputError("the closed forms are for independent, uncoded symbols")
        if link.impulse_probability and link.antennas > 1:
            raise InputError("the closed forms cover impulsive noise at one antenna only")
        return function(link)

    return checked


@register("theory", Flat, theory=True)
@_uncoded
def known_channel(link: Flat) -> Rates:
    """Deciding for the nearest point, with the gain known and the antennas combined."""
    if link.modulator.differential:
        return _coherent_dpsk(link)
    if link.modulator.square:
        return _qam(link)
    return _ring_rates(_slips(_average(link, *_phase_tails(link.modulator.order))))


@register("theory-differential", Flat, theory=True)
@_uncoded
def differential_detection(link: Flat) -> Rates:
    """Differential detection of DPSK, on Rayleigh fading or at one antenna without fading."""
    rayleigh, steady = link.steady_power == 0, link.steady_power == 1 and link.antennas == 1
    if not link.modulator.differential or link.impulse_probability or not (rayleigh or steady):
        raise InputError(
            "theory-differential needs DPSK in Gaussian noise, with Rayleigh fading or else one"
            " antenna and no fading"
        )
    order = link.modulator.order
    if steady:  # Pawula, Rice and Roberts (1982).
        (nodes, weights), angles = _quadrature(), _boundaries(order)
        spread = 1 - np.cos(angles)[:, None] * np.cos(np.pi / 2 * nodes)
        tails = np.sin(angles) / 4 * ((np.exp(-spread / link.noise_variance) / spread) @ weights)
        return _ring_rates(_slips(tails))
    # The last sample acts as a known channel, and what it fails to predict acts as noise.
    explained = abs(complex(link.correlation(2)[1])) ** 2
    snr = explained / max((1 + link.noise_variance) ** 2 - explained, 1e-15)
    exponents, weights = _phase_tails(order)
    return _ring_rates(_slips((weights * _laplace(link, snr * exponents)).sum(1)))
