"""Posteriors of the symbols that are still undecided, in memory that the lag alone sets."""

from typing import NamedTuple

import torch
from torch import Tensor

from pfcomm.inference.selection import Candidates


class Window(NamedTuple):
    """The latest steps, oldest first.

    Attributes:
        probabilities: [steps, entries, alphabet, frames].
        path: The symbols on the likeliest path, [steps, entries, frames], if it is wanted.
    """

    probabilities: Tensor
    path: Tensor | None


def smooth(
    previous: Tensor,
    history: Tensor,
    symbols: Tensor | None,
    candidates: Candidates,
    alive: Tensor | None,
) -> Tensor:
    """The probabilities [lag + 1, entries, alphabet, frames] of the `history` [lag, entries,
    parents, frames] and of this step's `symbols` [entries, children, parents or 1, frames or 1].

    A value that no particle carries any more keeps the probability it last had. Given only what
    was seen until then, that is its expectation, so soft bits stay finite and calibrated.
    `alive` [parents, frames] is false for parents that were merged into others.
    """
    lag, entries, alphabet, frames = previous.shape
    weights = candidates.parent_weights
    shape = (lag, entries, *weights.shape)
    if alive is not None:
        weights = weights * alive
    carried = torch.zeros_like(previous).scatter_add(
        2, history.expand(shape), weights.expand(shape)
    )
    older = torch.where(carried > 0, carried / candidates.total, previous)
    newest = previous.new_zeros(entries, alphabet, frames)
    if symbols is not None:
        weights = candidates.weights
        if symbols.shape[2] == 1:
            weights = weights.sum(1, keepdim=True)
        index = symbols.expand(entries, *weights.shape).flatten(1, 2)
        newest = newest.scatter_add(1, index, weights.flatten(0, 1).expand_as(index))
    return torch.cat([older, (newest / candidates.total)[None]])


def likeliest_path(history: Tensor, symbols: Tensor | None, scores: Tensor) -> Tensor:
    """The symbols [lag + 1, entries, frames] of the candidate with the highest of `scores`."""
    (lag, entries), (_, parents, frames) = history.shape[:2], scores.shape
    best = scores.flatten(0, 1).max(0).indices
    index = (best % parents).expand(lag, entries, 1, frames)
    older = history.expand(lag, entries, parents, frames).gather(2, index)[:, :, 0]
    if symbols is None:
        return torch.cat([older, older.new_zeros(1, entries, frames)])
    flat = symbols.expand(entries, *scores.shape).flatten(1, 2)
    return torch.cat([older, flat.gather(1, best.expand(entries, 1, frames)).transpose(0, 1)])
