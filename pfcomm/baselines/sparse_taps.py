"""Receivers for taps that come and go: estimate the channel from the pilots, then detect."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pfcomm.baselines.coherent import checked_samples, hard, likeliest_streams
from pfcomm.baselines.registry import Detection, register
from pfcomm.inference.receive import receive
from pfcomm.inference.receiver import Receiver
from pfcomm.models.sparse_taps import SparseTaps


def _pilots(link: SparseTaps, y: Tensor) -> Tensor:
    return y[..., link.pilot_tones] if link.data else y


def _detect(link: SparseTaps, y: Tensor, taps: Tensor, **estimates: Tensor) -> Detection:
    shape = (*y.shape[:3], link.paths)
    estimates = {name: value.reshape(shape) for name, value in {"taps": taps, **estimates}.items()}
    if not link.data:
        nothing = torch.zeros(len(y), 0, dtype=torch.int64, device=y.device)
        return hard(nothing, link.modulator.order, **estimates)
    gains = (estimates["taps"] @ link.to_data.to(y)).unflatten(-1, (-1, link.streams))
    symbols = likeliest_streams(y[..., link.data_tones], gains, link.modulator.points)
    return hard(symbols, link.modulator.order, gain=gains, **estimates)


@register("smc", SparseTaps)
def random_set(
    link: SparseTaps, received: Any, particles: int = 50, selection: Any = "resample", seed: int = 0
) -> Detection:
    """The random-set estimator: the engine on the pilots, with the taps' gains marginalised.

    The estimate "active" is the probability that each tap is present.
    """
    y, receiver = (
        checked_samples(link, received),
        Receiver(particles=particles, selection=selection),
    )
    sounding, track = link.replace(data=False), ("taps", "active")
    posterior = receive(sounding, _pilots(link, y), receiver, track=track, seed=seed)
    return _detect(link, y, **posterior.estimates)


@register("kalman", SparseTaps)
def kalman(link: SparseTaps, received: Any) -> Detection:
    """A Kalman filter that takes every tap as present.

    It is given the taps' true power and autocorrelation, (λ · (1 − death))^lag, which makes it the
    best linear filter.
    """
    y, correlation = checked_samples(link, received), link.correlation * (1 - link.death)
    steady = link.replace(data=False, birth=1, death=0, correlation=correlation)
    present = {"active": y.real.new_ones(*y.shape[:3], link.paths)}
    posterior = receive(
        steady, _pilots(link, y), Receiver(particles=1), known=present, track="taps"
    )
    return _detect(link, y, **posterior.estimates)


@register("ls", SparseTaps)
def least_squares(link: SparseTaps, received: Any) -> Detection:
    """Least squares on each symbol's own pilots."""
    y = checked_samples(link, received)
    return _detect(link, y, _pilots(link, y).nan_to_num() @ link.sounding.pinverse().to(y))


@register("known-channel", SparseTaps, told=("taps",))
def known_channel(link: SparseTaps, received: Any, known: Mapping[str, Tensor]) -> Detection:
    """Maximum likelihood on the true channel."""
    y = checked_samples(link, received)
    return _detect(link, y, known["taps"].to(y))._replace(estimates={})
