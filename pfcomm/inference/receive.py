"""Run a receiver on whole frames."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from pfcomm.errors import InputError, unknown
from pfcomm.gaussian.layout import cast
from pfcomm.inference import compiling, samples
from pfcomm.inference.filter import Filter
from pfcomm.inference.plan import Plan
from pfcomm.inference.planning import Job, Probe, probe, replanned
from pfcomm.inference.posterior import Posterior, combine, symbol_logits
from pfcomm.inference.receiver import Receiver
from pfcomm.inference.stepper import Stepper
from pfcomm.language.context import Context
from pfcomm.language.helpers import DATA_SITE, bits_per_symbol
from pfcomm.language.link import Link

MEMORY = 2**30
"""The default budget in bytes for the work of a step."""

_CACHE_FRIENDLY = 2**26
"""On a CPU, batches that touch more bytes than this in a step get no faster."""

_CALL_COST = 256
"""Calling a compiled step costs about as much as this many more frames would."""

_WORTH_RECORDING = 32
"""Steps from which replaying saves more time than recording takes."""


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


def _batches(frames: int, largest: int, compiled: bool, device: torch.device) -> list[Tensor]:
    """Indices of each batch. A kernel serves one size, so those are powers of two, padded out."""
    if not compiled:
        return list(torch.arange(frames, device=device).tensor_split(math.ceil(frames / largest)))
    sizes = [2**power for power in range(largest.bit_length())]
    size = min(sizes, key=lambda size: math.ceil(frames / size) * (size + _CALL_COST))
    padded = torch.arange(math.ceil(frames / size) * size, device=device)
    return list((padded % frames).split(size))


def receive(
    link: Link,
    received: Any,
    receiver: Receiver | str = "smc",
    *,
    known: Mapping[str, Any] | None = None,
    prior: Any = None,
    track: Collection[str] = (),
    seed: int = 0,
    memory: float = MEMORY,
    compiled: bool | None = None,
) -> Posterior:
    """Infer the data of independent frames, on the device and in the precision of `received`.

    Args:
        link: The model.
        received: Samples [frames, time, ...], a tensor or NumPy array. NaNs count as erasures.
        receiver: Its settings, or a name that `Receiver.named` accepts.
        known: Values [frames, occurrences, ...] of sites that the receiver is told, as in
            `Transmission.sites`. The evidence is then conditional on them.
        prior: ln P(1) / P(0) of each data bit before this reception, [frames, bits].
        track: Names of records to estimate.
        seed: Fixes the result. The caller's random state is left alone.
        memory: Bytes that a step may use. Frames are taken in batches that fit.
        compiled: Whether to fuse the step with `torch.compile`. By default, long jobs are.
    """
    received = samples.as_tensor(received, "the samples")
    precision = samples.precision_of(received)
    job = Job.of(link, receiver, track)
    receiver = job.receiver
    if received.numel() == 0:
        raise InputError(f"there are no samples: their shape is {list(received.shape)}")
    if received.ndim >= 2:
        receiver = dataclasses.replace(receiver, lag=min(receiver.lag, received.shape[1]))
        job = job._replace(receiver=receiver)
    trial = probe(job, known or (), precision)
    received = samples.checked(received, trial.outline, precision)
    context = Context(seed, precision, received.device)
    size, steps = batch_size(trial, receiver, memory, received.device), received.shape[1]
    if compiled is None:
        compiled = compiling.repays(receiver.particles * steps * len(received))

    def per_frame(array: Any, what: str) -> Tensor:
        tensor = cast(samples.as_tensor(array, what), precision, received.device)
        if tensor.ndim < 2 or len(tensor) != len(received):
            raise InputError(f"{what} has shape {list(tensor.shape)}, not [{len(received)}, ...]")
        return tensor

    given = {
        name: per_frame(value, f"known site {name!r}") for name, value in (known or {}).items()
    }
    priors = {}
    if prior is not None:
        prior = per_frame(prior, "the prior").to(precision)
        priors[DATA_SITE] = _prior_logits(prior, trial)

    @functools.cache
    def stepper(plan: Plan, frames: int) -> Stepper:
        replay = compiled or steps * math.ceil(len(received) / size) >= _WORTH_RECORDING
        return job.stepper(context, plan, frames, replay, compiling.fuse if compiled else None)

    def run(plan: Plan, frames: Any, values: Tensor) -> Posterior:
        told, expected = ({k: v[frames] for k, v in part.items()} for part in (given, priors))
        with context.entered():
            state = Filter(stepper(plan, len(values)), told, expected)
            for sample, erasures in samples.by_step(values):
                state.push(sample, erasures)
            for name in {*given, *receiver.sampled} - state.scope.roles.keys():
                raise unknown("site", name, state.scope.roles)
            for name in set(job.tracked) - state.scope.shapes.keys():
                raise unknown("record", name, state.scope.records)
            return state.collect(last=True)

    def run_batches(plan: Plan, frames: Tensor, values: Tensor) -> Posterior:
        count = len(frames)
        batches = _batches(count, size, bool(compiled), frames.device)
        parts = [run(plan, frames[batch], values[batch]) for batch in batches]
        return combine(parts, lambda fields: torch.cat(fields)[:count])

    def attempt(plan: Plan) -> Posterior:
        everything = torch.arange(len(received), device=received.device)
        damaged = everything[received.isnan().flatten(1).any(1)]
        if len(damaged) in (0, len(received)):
            return run_batches(plan, everything, received)
        # Erasures change the order of the arithmetic, so whole frames are kept away from them.
        whole = run_batches(plan, everything, received.nan_to_num())
        patch = run_batches(plan, damaged, received[damaged])
        return combine([whole, patch], lambda pair: pair[0].index_copy(0, damaged, pair[1]))

    posterior = replanned(trial.plan, attempt)
    if prior is None:
        return posterior
    if prior.shape != posterior.llr.shape:
        raise InputError(
            f"the prior has shape {list(prior.shape)}, not {list(posterior.llr.shape)}"
        )
    return dataclasses.replace(posterior, extrinsic=posterior.llr - _bounded(prior))


def _bounded(prior: Tensor) -> Tensor:
    """A surer prior would drown what the samples say in rounding."""
    return prior.clamp(-30, 30)


def _prior_logits(prior: Tensor, trial: Probe) -> Tensor:
    scope = trial.filter.scope
    entries = math.prod(scope.shapes.get(DATA_SITE, ()))
    width = entries * bits_per_symbol(max(scope.alphabet, 1))
    if not width:
        raise InputError(f"a prior needs a {DATA_SITE!r} site whose alphabet is a power of two")
    if prior.ndim != 2 or prior.shape[1] % width or bool(prior.isnan().any()):
        raise InputError(f"the prior must be [frames, bits] without NaN, {width} bits a data step")
    return symbol_logits(_bounded(prior), scope.alphabet, entries)
