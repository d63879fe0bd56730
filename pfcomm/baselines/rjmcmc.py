"""A particle filter over whole sets of sources, with reversible-jump moves.

After Larocque, Reilly and Ng, the filter that paper C compares its PHD filter with. A particle is
a set of up to `max_sources` angles, weighed by the exact likelihood of the whole snapshot with the
amplitudes marginalised. After resampling, Metropolis–Hastings moves add, remove or shift a source.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pfcomm.baselines.registry import Detection, register
from pfcomm.errors import InputError
from pfcomm.inference.resampling import exponentiate, systematic
from pfcomm.language.context import Context
from pfcomm.models.doa import Doa, Source
from pfcomm.phy.array import energy, reflect


class _Sets(NamedTuple):
    """Sets of sources, [particles, frames, slots]. An absent slot's angle means nothing."""

    angles: Tensor
    present: Tensor

    def take(self, index: Tensor) -> "_Sets":
        return _Sets(*(each.take_along_dim(index[..., None], 0) for each in self))

    def where(self, keep: Tensor, other: "_Sets") -> "_Sets":
        return _Sets(*(torch.where(keep, *pair) for pair in zip(self, other, strict=True)))


def log_likelihood_ratio(snr: float, steering: Tensor, y: Tensor) -> Tensor:
    """ln CN(y; 0, I + snr · S Sᴴ) − ln CN(y; 0, I), for S [..., slots, sensors].

    Gaussian elimination on the few sources is far quicker than a batch of tiny factorisations.
    """
    rows = steering.unbind(-2)
    beams = [(row.conj() * y).sum(-1) for row in rows]
    gram = [[(row.conj() * other).sum(-1) for other in rows[: i + 1]] for i, row in enumerate(rows)]
    total = torch.zeros_like(beams[0].real)
    for k in range(len(rows)):
        pivot = gram[k][k].real.clamp(min=0) + 1 / snr
        total += energy(beams[k][..., None]) / pivot - (snr * pivot).log()
        for i in range(k + 1, len(rows)):
            ratio = gram[i][k] / pivot
            beams[i] = beams[i] - ratio * beams[k]
            for j in range(k + 1, i + 1):
                gram[i][j] = gram[i][j] - ratio * gram[j][k].conj()
    return total


class _Filter:
    def __init__(self, link: Doa, slots: int) -> None:
        self.array, self.slots = link.array, slots
        self.snr, self.pace = link.power / link.noise_variance, link.assumed_variance**0.5

    def score(self, sets: _Sets, y: Tensor) -> Tensor:
        steering = self.array.steering(sets.angles) * sets.present[..., None]
        return log_likelihood_ratio(self.snr, steering, y).nan_to_num(0.0)

    def chance(self, parents: _Sets, t: int) -> Tensor:
        """The prior probability that each slot holds a source."""
        births = Source.birth_rate if t else Source.initial_count
        return torch.where(parents.present, Source.survival_probability, births / (self.slots + 1))

    def walk(self, parents: _Sets) -> Tensor:
        moved = parents.angles + self.pace * torch.randn_like(parents.angles)
        born = self.array.sector * (2 * torch.rand_like(moved) - 1)
        return torch.where(parents.present, reflect(moved, self.array.limit), born)

    def jump(
        self, sets: _Sets, scores: Tensor, parents: _Sets, y: Tensor, t: int
    ) -> tuple[_Sets, Tensor]:
        """One move that leaves p(sources | parent, y) as it is.

        A slot is switched on or off, or given a new angle. Angles come from their prior, so the
        acceptance ratio holds just the likelihoods and the prior odds of the slot.
        """
        slot = torch.randint(self.slots, (*scores.shape, 1)) == torch.arange(self.slots)
        switch = slot & (torch.rand(*scores.shape, 1) < 0.5)
        proposed = _Sets(torch.where(slot, self.walk(parents), sets.angles), sets.present ^ switch)
        odds = self.chance(parents, t).logit() * torch.where(sets.present, -1, 1)
        new_scores = self.score(proposed, y)
        accept = torch.rand_like(scores).log() < new_scores - scores + (odds * switch).sum(-1)
        return proposed.where(accept[..., None], sets), torch.where(accept, new_scores, scores)


def _estimate(sets: _Sets) -> Tensor:
    """The mean sorted angles [frames, slots] of the particles that have the commonest count."""
    counts = sets.present.sum(-1)
    typical = (counts == counts.mode(0).values)[..., None]
    ordered = torch.where(sets.present, sets.angles, math.inf).sort(-1).values
    means = torch.where(typical, ordered, 0).sum(0) / typical.sum(0)
    return torch.where(means.isfinite(), means, math.nan)


@register("rjmcmc", Doa)
def rjmcmc(
    link: Doa,
    received: Tensor,
    particles: int = 100,
    moves: int = 2,
    max_sources: int = 4,
    seed: int = 0,
) -> Detection:
    """Track the sources in snapshots [frames, time, sensors], with `moves` moves in each step."""
    if particles < 1 or moves < 0 or max_sources < 1:
        raise InputError("particles and max_sources must be at least 1, and moves at least 0")
    model, estimates = _Filter(link, max_sources), []
    snapshots = received / link.noise_variance**0.5
    with Context(seed, snapshots.real.dtype, snapshots.device).entered():
        shape = (particles, len(snapshots), max_sources)
        sets = _Sets(torch.zeros(shape), torch.zeros(shape, dtype=torch.bool))
        for t, y in enumerate(snapshots.unbind(1)):
            parents = sets
            sets = _Sets(model.walk(parents), torch.rand(shape) < model.chance(parents, t))
            scores = model.score(sets, y)
            chosen = systematic(exponentiate(scores - scores.amax(0)), particles)
            sets, parents, scores = (
                sets.take(chosen),
                parents.take(chosen),
                scores.gather(0, chosen),
            )
            for _ in range(moves):
                sets, scores = model.jump(sets, scores, parents, y, t)
            estimates.append(_estimate(sets))
    return Detection(estimates={"angles": torch.stack(estimates, 1)})
