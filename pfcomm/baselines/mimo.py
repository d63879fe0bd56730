"""Classical receivers for MIMO, OFDM and MIMO-OFDM."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pfcomm.baselines.coherent import checked_samples, hard, likeliest_streams
from pfcomm.baselines.registry import Detection, register
from pfcomm.errors import InputError
from pfcomm.models.mimo import Mimo


@register("known-channel", Mimo, told=("gain",))
def known_channel(link: Mimo, received: Any, known: Mapping[str, Tensor]) -> Detection:
    """Maximum likelihood at each step on the true channel, and then differential decoding."""
    y, modulator = checked_samples(link, received), link.modulator
    gains = known["gain"].reshape(*y.shape, link.streams).to(y)
    points = modulator.ring if modulator.differential else modulator.points
    symbols = likeliest_streams(y[:, link.known :], gains[:, link.known :], points)
    if modulator.differential:
        turns = torch.nn.functional.pad(symbols, (0, 0, 1, 0)).diff(dim=1) % modulator.order
        symbols = modulator.turns.to(turns.device).argsort()[turns]
    return hard(symbols, modulator.order)


@register("differential", Mimo)
def differential(link: Mimo, received: Any) -> Detection:
    """Compare the phases of neighbouring steps, summed over the antennas. For one stream."""
    if link.streams > 1 or not link.modulator.differential:
        raise InputError("the differential receiver needs streams=1 and a modulation such as dqpsk")
    y = checked_samples(link, received).nan_to_num()[:, link.known - 1 :]
    changes = (y[:, 1:] * y[:, :-1].conj()).sum(-1)
    symbols = (changes[..., None] * link.modulator.points.to(y).conj()).real.argmax(-1)
    return hard(symbols[..., None], link.modulator.order)
