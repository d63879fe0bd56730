"""Take frames through the filter in batches that fit."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pfcomm.errors import InputError, unknown
from pfcomm.inference import compiling, samples
from pfcomm.inference.filter import Filter
from pfcomm.inference.plan import Plan
from pfcomm.inference.planning import Job, Probe
from pfcomm.inference.posterior import Posterior, along_time, combine
from pfcomm.inference.receiver import Receiver
from pfcomm.inference.stepper import Stepper
from pfcomm.language.context import Context

MEMORY = 2**30
"""The default budget in bytes for the work of a step."""

_CACHE_FRIENDLY = 2**26
"""On a CPU, batches that touch more bytes than this in a step get no faster."""

_CALL_COST = 256
"""Calling a compiled step costs about as much as this many more frames would."""

_WORTH_RECORDING = 32
"""Steps from which replaying saves more time than recording takes."""

_STRETCH = 256
"""Steps between packing the output, whose small tensors would otherwise outweigh their data."""


def batch_size(trial: Probe, receiver: Receiver, memory: float, device: torch.device) -> int:
    """The frames to take at once. Refuses a receiver whose single frame is over the budget."""
    if trial.frame_bytes > memory:
        raise InputError(
            f"one frame with {receiver.particles:,} particles needs {trial.frame_bytes / 1e6:,.0f}"
            f" MB a step, over the memory budget of {memory / 1e6:,.0f} MB; use fewer particles"
        )
    fitting = int(memory // max(trial.frame_bytes, 1))
    if device.type != "cpu":
        return fitting
    # Operations run along frames, and need a few dozen of them to be efficient.
    return min(fitting, max(_CACHE_FRIENDLY // max(trial.frame_bytes, 1), 64))


class Batches:
    """Runs a job under one plan, on at most `largest` frames at once."""

    def __init__(
        self, job: Job, context: Context, plan: Plan, largest: int, compiled: bool
    ) -> None:
        self.job, self.context, self.plan = job, context, plan
        self.largest, self.compiled = largest, compiled
        self._steppers: dict[int, Stepper] = {}

    def run(
        self,
        received: Tensor,
        known: Mapping[str, Tensor],
        priors: Mapping[str, Tensor],
        skip: int = 0,
        last: bool = True,
    ) -> Posterior:
        """What is decided after the first `skip` steps, and if `last` what is left at the end."""

        def over(frames: Tensor, erase: bool) -> Posterior:
            parts = []
            batches = self._split(frames)
            replay = self.compiled or received.shape[1] * len(batches) >= _WORTH_RECORDING
            for batch in batches:
                told, expected = ({k: v[batch] for k, v in d.items()} for d in (known, priors))
                values = received[batch] if erase else received[batch].nan_to_num()
                with self.context.entered():
                    state = Filter(self._stepper(len(batch), replay), told, expected)
                    parts.append(self._filter(state, values, skip, last))
            return combine(parts, lambda fields: torch.cat(fields)[: len(frames)])

        everything = torch.arange(len(received), device=received.device)
        damaged = everything[received.isnan().flatten(1).any(1)]
        if len(damaged) in (0, len(received)):
            return over(everything, erase=True)
        # Erasures change the order of the arithmetic, so whole frames are kept away from them.
        both = over(everything, erase=False), over(damaged, erase=True)
        return combine(both, lambda pair: pair[0].index_copy(0, damaged, pair[1]))

    def _split(self, frames: Tensor) -> tuple[Tensor, ...]:
        count = len(frames)
        if not self.compiled:
            return frames.tensor_split(math.ceil(count / self.largest))
        # A kernel serves one size of batch, so there are few sizes and the last batch is padded.
        # Rows of exactly a large power of two would all compete for the same cache lines.
        sizes = [2**power + 16 * (power >= 8) for power in range(self.largest.bit_length())]
        size = min(sizes, key=lambda size: math.ceil(count / size) * (size + _CALL_COST))
        padded = torch.arange(math.ceil(count / size) * size, device=frames.device)
        return frames[padded % count].split(size)

    def _stepper(self, frames: int, replay: bool) -> Stepper:
        if frames not in self._steppers:
            optimise = compiling.fuse if self.compiled else None
            stepper = self.job.stepper(self.context, self.plan, frames, replay, optimise)
            self._steppers[frames] = stepper
        return self._steppers[frames]

    def _filter(self, state: Filter, received: Tensor, skip: int, last: bool) -> Posterior:
        parts: list[Posterior] = []
        for sample, erasures in samples.by_step(received):
            state.push(sample, erasures)
            if state.time == skip:
                state.collect(last=False)
                parts.clear()
            elif state.time % _STRETCH == 0:
                parts.append(state.collect(last=False))
        scope = state.scope
        for name in {*scope.known.values, *scope.sampled} - scope.roles.keys():
            raise unknown("site", name, scope.roles)
        for name in set(scope.tracked) - scope.shapes.keys():
            raise unknown("record", name, scope.records)
        return along_time([*parts, state.collect(last)])
