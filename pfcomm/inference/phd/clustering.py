"""Clusters of particles, and their means.

The update itself splits the intensity: into one part for each detection and the undetected rest.
A detection's part joins the track that it continues, and the rest stays with the track it had.
This needs no distance between states and no count fixed beforehand, as k-means would.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from pfcomm.inference.phd.intensity import Cloud, Terms, choose, take
from pfcomm.inference.phd.labels import Association, Roster, associate, renew
from pfcomm.language.target import Target

_LEAST_SHARE = 0.02
_DOUBT = 0.02


def totals(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Sums [..., count] of values [..., items] by their group, which is broadcast."""
    sums = values.new_zeros(*values.shape[:-1], count)
    return sums.scatter_add_(-1, groups.expand_as(values), values)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top / bottom.clamp(min=torch.finfo(bottom.dtype).tiny)


def _hidden(target: Target, means: Tensor, existence: Tensor) -> Tensor:
    """The probability that a likelier track hides each track, [runs, tracks]."""
    overlap = target.overlap(means[:, :, None], means[:, None])
    hides = (existence[:, None] * overlap).expand(-1, existence.shape[1], -1).tril(-1)
    return 1 - (1 - hides).prod(2)


def cluster(target: Target, terms: Terms, roster: Roster) -> tuple[Cloud, Roster, Tensor]:
    """The updated intensity in clusters, their tracks, and their means [runs, tracks, m].

    Each predicted particle appears twice in the weights and clusters, undetected and detected;
    the newborn follow. The states hold each once.
    """
    states, weights, clusters = terms.predicted
    groups = roster.existence.shape[1] + 1
    features = target.features(states).mT.contiguous()
    mass, missed_mass = (totals(each, clusters, groups)[:, 1:] for each in (weights, terms.missed))
    predicted_means = _means(features, weights, clusters, groups)
    explained = totals(terms.detected, clusters[:, None], groups)

    existence = roster.existence * target.survival_probability * (mass > 0)
    visible = 1 - _hidden(target, predicted_means, existence)
    fresh = explained[..., 0] + terms.newborn.sum(2)
    miss = 1 - visible * (1 - _ratio(missed_mass, mass))
    fit = _ratio(explained[..., 1:] * visible[:, None], mass[:, None])
    outcome = associate(existence, miss, fit, fresh, terms.clutter)
    roster, kept = renew(roster, outcome.existence)

    means = _estimates(target, terms, outcome, features, predicted_means, fresh)
    cloud = _regrouped(terms, outcome, kept, roster.existence > 0)
    return cloud, roster, means.take_along_dim(kept[..., None], 1)


def _means(features: Tensor, weights: Tensor, clusters: Tensor, groups: int) -> Tensor:
    """Each track's mean [runs, tracks, m] of features [runs, m, particles]."""
    moments = totals(features * weights[:, None], clusters[:, None], groups)
    return _ratio(moments, totals(weights, clusters, groups)[:, None]).mT[:, 1:]


def _estimates(
    target: Target,
    terms: Terms,
    outcome: Association,
    features: Tensor,
    predicted_means: Tensor,
    fresh: Tensor,
) -> Tensor:
    """The mean of each candidate, [runs, tracks + slots, m].

    It blends three cases: the track was missed, it gave its likeliest detection, or a detection
    that joins it was of a new target. Averaging over detections would draw close tracks together.
    """
    clusters, tracks = terms.predicted.clusters, predicted_means.shape[1]
    chance, likeliest = outcome.pairs.max(1)
    rows = pad(likeliest, (1, 0)).gather(1, clusters)
    weights = terms.detected.gather(1, rows[:, None])[:, 0]
    old = chance[..., None] * _means(features, weights, clusters, tracks + 1)
    old += outcome.missed[..., None] * predicted_means

    moments = terms.detected @ (features * (clusters == 0).to(features)[:, None]).mT
    moments += (terms.newborn[:, :, None] @ target.features(terms.newborn_states))[:, :, 0]
    new = _ratio(moments, fresh[..., None]) * outcome.new[..., None]

    padding = (0, fresh.shape[1])
    sums = pad(old.mT, padding).scatter_add(2, outcome.owners[:, None].expand_as(new.mT), new.mT)
    shares = pad(chance + outcome.missed, padding).scatter_add(1, outcome.owners, outcome.new)
    return _ratio(sums.mT, shares[..., None])


def _regrouped(terms: Terms, outcome: Association, kept: Tensor, alive: Tensor) -> Cloud:
    """The updated particles, in the clusters of the candidates that were kept."""
    states, _, clusters = terms.predicted
    (runs, tracks), owners = kept.shape, outcome.owners
    numbers = kept.new_zeros(runs, 1 + tracks + owners.shape[1])
    numbers.scatter_(1, kept + 1, torch.arange(1, tracks + 1) * alive)
    stays, joins = numbers.gather(1, clusters), numbers.gather(1, owners + 1)
    # Pooling over an image whose channels are the particles is a vectorised argmax.
    image = terms.detected[:, :, None].permute(0, 3, 1, 2)
    cause = max_pool2d(image, image.shape[2:], return_indices=True)[1].flatten(1)
    # A track keeps the particles whose detection may yet be its own, or is probably clutter.
    # Otherwise two targets would mix their particles, and so their velocities, where they cross.
    keeps = (outcome.pairs > _DOUBT) | (terms.clutter > 0.5)[..., None]
    moves = ~pad(keeps, (1, 0)).flatten(1).gather(1, cause * (tracks + 1) + clusters) | (stays == 0)
    detected = torch.where(moves, joins.gather(1, cause), stays)
    return Cloud(
        torch.cat([states, terms.newborn_states.flatten(1, 2)], 1),
        torch.cat([terms.missed, terms.detected.sum(1), terms.newborn.flatten(1)], 1),
        torch.cat([stays, detected, joins.repeat_interleave(terms.newborn.shape[2], 1)], 1),
    )


def resample(cloud: Cloud, roster: Roster, predicted: int, count: int) -> Cloud:
    """`count` particles from what `cluster` made of `predicted` ones, with the same intensity.

    A track gets particles by its existence, not its mass, so that a miss does not starve it.
    """
    mass = totals(cloud.weights, cloud.clusters, roster.existence.shape[1] + 1)
    wanted = torch.cat([mass[:, :1], roster.existence], 1)
    wanted = wanted.clamp(min=_LEAST_SHARE) * (mass > 1e-20)
    scores = cloud.weights * _ratio(wanted, mass).gather(1, cloud.clusters)
    chosen = choose(scores, count)
    clusters = cloud.clusters.gather(1, chosen)
    drawn = totals(scores.new_ones(chosen.shape), clusters, mass.shape[1])
    # A cluster keeps its mass exactly, unless it may get no particle; then it does on average.
    expected = count * _ratio(wanted, wanted.sum(1, keepdim=True))
    weights = _ratio(mass, torch.where(expected < 1, expected, drawn)).gather(1, clusters)
    return Cloud(take(cloud.states, chosen - predicted * (chosen >= predicted)), weights, clusters)
