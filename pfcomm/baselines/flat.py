"""Classical receivers for one carrier on flat fading."""

from typing import Any

import torch
from torch import Tensor

from pfcomm.baselines.registry import Detection, register
from pfcomm.errors import InputError
from pfcomm.inference import samples
from pfcomm.inference.posterior import log_likelihood_ratios
from pfcomm.language.outline import outline
from pfcomm.models.flat import Flat


def _by_antenna(link: Flat, received: Any) -> Tensor:
    """Checked samples as [frames, time, antennas], with 0 for an erasure."""
    received = samples.as_tensor(received, "the samples")
    received = samples.checked(received, outline(link), samples.precision_of(received))
    return received.reshape(*received.shape[:2], link.antennas).nan_to_num()


def _detection(logits: Tensor, **estimates: Tensor) -> Detection:
    llr = log_likelihood_ratios(logits.softmax(-1))
    return Detection((llr > 0).to(torch.uint8), logits.argmax(-1), llr, estimates)


@register("differential", Flat)
def differential(link: Flat, received: Any) -> Detection:
    """Compare each sample's phase with the last one's, summed over the antennas.

    With ρ the correlation of successive gains, a phase change d has the log likelihood
    2 · Re(conj(ρ · d) · y[t] · conj(y[t−1])) / ((1 + N0)² − |ρ|²), which is exact for two samples
    on Rayleigh fading in Gaussian noise.
    """
    if not link.modulator.differential:
        raise InputError(
            f"the differential receiver needs a modulation such as dqpsk, not {link.modulation!r}"
        )
    y = _by_antenna(link, received)
    data = [t for t in range(1, y.shape[1]) if not link.is_known(t)]
    correlation = (complex(link.process.autocorrelation(2)[1]) + link.rice) / (1 + link.rice)
    determinant = max((1 + link.noise_variance) ** 2 - abs(correlation) ** 2, 1e-15)
    changes = (y[:, 1:] * y[:, :-1].conj()).sum(-1)[:, [t - 1 for t in data]]
    expected = (2 * correlation / determinant * link.modulator.points).to(y)
    return _detection((changes[..., None] * expected.conj()).real)
