"""The classical tracker of a spread-spectrum link."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pfcomm.baselines.registry import Detection, register
from pfcomm.errors import InputError
from pfcomm.gaussian.matrices import squared_modulus
from pfcomm.inference import samples
from pfcomm.language.helpers import bits_of
from pfcomm.language.outline import outline
from pfcomm.models.dsss import SpreadSpectrum
from pfcomm.phy.spreading import RESOLUTION


class _Filters(NamedTuple):
    """Gaussians over (Re taps, Im taps, delay), each with its recent points and log likelihood."""

    mean: Tensor
    covariance: Tensor
    recent: Tensor
    score: Tensor


def _taps(mean: Tensor) -> Tensor:
    return torch.complex(*mean[..., :-1].chunk(2, -1))


def _update(link: SpreadSpectrum, filters: _Filters, y: Tensor) -> _Filters:
    """Linearise around each mean and weigh in `y`, in the information form."""
    mean, covariance, recent, score = filters
    nearby = mean[..., -1:] + torch.tensor([-1, 0, 1], device="cpu") / RESOLUTION
    responses = (link.responses(nearby) * recent[..., None, None, :, None]).sum(-2)
    early, prompt, late = (responses * y.isfinite()[..., None, None, :]).unbind(-3)
    taps = _taps(mean)[..., None, :]
    error = y.nan_to_num() - (taps @ prompt)[..., 0, :]
    jacobian = torch.cat([prompt, 1j * prompt, taps @ (late - early) * RESOLUTION / 2], -2)
    precision = 2 / link.noise_variance
    information = precision * (jacobian.conj() @ jacobian.mT).real
    gradient = precision * (jacobian.conj() @ error[..., None]).real
    growth = torch.eye(mean.shape[-1], device="cpu") + covariance @ information
    covariance = torch.linalg.solve(growth, covariance)
    covariance = (covariance + covariance.mT) / 2
    move = covariance @ gradient
    surprise = precision * squared_modulus(error).sum(-1) - (gradient * move).sum((-2, -1))
    score = score - (surprise + torch.linalg.slogdet(growth).logabsdet) / 2
    return _Filters(mean + move[..., 0], covariance, recent, score)


@register("ekf", SpreadSpectrum)
def extended_kalman(link: SpreadSpectrum, received: Any) -> Detection:
    """An extended Kalman filter of the taps and the delay, directed by its own decisions.

    A symbol spills into the next step, so each is decided one step late, by the likelihood of
    both steps. It runs on the CPU in double precision.
    """
    if link.repeats > 1:
        raise InputError("the extended Kalman filter finds no symbol edges, so it needs repeats=1")
    received = samples.as_tensor(received, "the samples")
    if received.numel() == 0:
        raise InputError(f"there are no samples: their shape is {list(received.shape)}")
    steps = samples.checked(received.cpu(), outline(link), torch.float64).unbind(1)

    def stacked(taps: Tensor, delay: float) -> Tensor:
        return torch.cat([taps, taps, taps.new_tensor([delay])])

    halves, kept = link.powers / 2, link.fading_correlation
    poles = stacked(torch.full_like(halves, kept), link.delay_correlation)
    drive = stacked((1 - kept**2) * halves, link.delay_step**2).diag()
    changes, frames = link.modulator.points, torch.arange(len(received), device="cpu")
    reference = changes.new_zeros(len(frames), 1, link.table.shape[1])
    reference[..., 0] = 1
    initial = stacked(halves, link.acquisition**2).diag()
    zeros = poles.new_zeros(len(frames), 1, len(poles))
    filters = _update(link, _Filters(zeros, initial, reference, zeros[..., 0]), steps[0][:, None])

    labels, means = [], [filters.mean[:, 0]]
    for y in steps[1:]:
        # Axis 1 is the last step's label, still open, and axis 2 is this step's.
        mean, covariance, recent, score = (part.unsqueeze(2) for part in filters)
        older = recent[..., :-1].expand(-1, -1, len(changes), -1)
        recent = torch.cat([recent[..., :1] * changes[:, None], older], -1)
        covariance = covariance * poles * poles[:, None] + drive
        tried = _update(link, _Filters(mean * poles, covariance, recent, score), y[:, None, None])
        labels.append(tried.score.logsumexp(2).argmax(1))
        filters = _Filters(*(part[frames, labels[-1]] for part in tried))
        means.append((filters.score.softmax(1)[..., None] * filters.mean).sum(1))
    symbols = torch.stack([*labels, filters.score.argmax(1)], 1)[:, 1:].to(received.device)
    track = torch.stack(means, 1).to(received.device, samples.precision_of(received))
    estimates = {"delay": track[..., -1], "taps": _taps(track)}
    return Detection(bits_of(symbols, len(changes)), symbols, None, estimates)
