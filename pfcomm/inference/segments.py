"""A few long frames as a batch of overlapping segments, for a link that forgets its past."""

import math

import torch
from torch import Tensor

from pfcomm.inference.batches import Batches
from pfcomm.inference.posterior import Posterior, along_time, combine

SHORTEST = 8192
"""Frames of fewer steps are filtered whole."""

_HOP = 6
"""A segment adds this many warm-ups of new samples."""


def warm_up(batches: Batches, received: Tensor) -> int | None:
    """The steps by which segments overlap, or None if these frames are better taken whole."""
    link, receiver = batches.job.link, batches.job.receiver
    frames, steps = received.shape[:2]
    if not (link.overlap and receiver.savings) or steps < SHORTEST or 4 * frames > batches.largest:
        return None
    overlap = link.overlap * (1 + math.ceil(receiver.lag / link.overlap))
    return overlap if steps >= 4 * _HOP * overlap else None


def in_segments(batches: Batches, received: Tensor, overlap: int) -> Posterior:
    """Each segment starts afresh, and counts only what it decides after `overlap` steps."""
    hop = _HOP * overlap
    segments = received.unfold(1, overlap + hop, hop).movedim(-1, 2)
    frames, count = segments.shape[:2]
    body = batches.run(segments.flatten(0, 1), {}, {}, overlap, last=False)

    def rejoined(fields: list[Tensor]) -> Tensor:
        field = fields[0].unflatten(0, (frames, count))
        return field.flatten(1, 2) if field.ndim > 2 else torch.sum(field, 1)

    # The two ends are short, and not worth a kernel of their own.
    ends = batches.plain()
    head = ends.run(received[:, :overlap], {}, {}, last=False)
    tail = ends.run(received[:, count * hop :], {}, {}, overlap)
    return along_time([head, combine([body], rejoined), tail])
