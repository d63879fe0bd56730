"""The loop over time."""

import collections
import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pfcomm.errors import InputError
from pfcomm.gaussian.belief import Belief
from pfcomm.gaussian.layout import Shape
from pfcomm.inference import auxiliary, guides, tracing
from pfcomm.inference.guides import Proposal
from pfcomm.inference.handler import Scope
from pfcomm.inference.particles import Particles
from pfcomm.inference.plan import Replan
from pfcomm.inference.posterior import Posterior, log_likelihood_ratios
from pfcomm.inference.receiver import Receiver
from pfcomm.inference.selection import Rule
from pfcomm.inference.smoothing import Window
from pfcomm.inference.step import Outcome, Settings, advance
from pfcomm.inference.trace import Trace
from pfcomm.language.helpers import DATA_SITE, bits_of
from pfcomm.language.link import Link, State
from pfcomm.language.sites import without_unit_plates

MERGE_LIMIT = 65536
"""The most groups that hypotheses may be merged into."""

Advance = Callable[[Particles, Window | None, Trace, Settings], Outcome]


class Filter:
    """A batch of frames part way through. Use it inside the `Context` that prepared the link."""

    def __init__(
        self, link: Link, receiver: Receiver, scope: Scope, advance: Advance = advance
    ) -> None:
        self.link, self.receiver, self.scope, self._advance = link, receiver, scope, advance
        plan, layout = scope.plan, scope.layout
        self.time = 0
        self._plates = plan.sizes if plan.independent else (1,) * len(plan.split)
        count = receiver.particles if plan.copies else 1
        shape = (*[1] * (plan.enumerations + 1), count, *self._plates, scope.frames)
        equal = torch.full(shape, -math.log(count), dtype=layout.precision, device=layout.device)
        belief = Belief.empty(layout, receiver.savings, plan.real)
        path_scores = torch.zeros_like(equal) if receiver.decision == "path" else None
        self.particles = Particles(equal, {}, belief, None, path_scores)
        self.carry = tracing.BEFORE_INIT
        self.children = 1
        self._window: Window | None = None
        self._has_data = collections.deque([False] * (receiver.lag + 1), receiver.lag + 1)
        wide = torch.float32 if layout.device.type == "mps" else torch.float64
        self._log_evidence = equal.new_zeros(math.prod(self._plates) * scope.frames, dtype=wide)
        self._decided: list[Window] = []
        self._sizes: list[Tensor] = []
        self._estimates: dict[str, list[Tensor]] = defaultdict(list)
        self._take(link.init, getattr(receiver.guide, "init", None))

    def push(self, sample: Tensor, erasures: bool = False) -> None:
        """Take one step. `sample` is [frames, *plates, *event]; `erasures` says it has NaNs."""
        self.scope.erasures = erasures
        arguments = self.time, sample[(None,) * (self.scope.layout.engine_rank - 1)]
        guide = getattr(self.receiver.guide, "step", None)
        outcome = self._take(
            lambda state: self.link.step(state, *arguments),
            guide and (lambda state: guide(state, *arguments)),
        )
        self._sizes.append(outcome.effective_size)
        self.time += 1

    def _rule(self) -> Rule:
        receiver = self.receiver
        threshold = receiver.threshold
        if receiver.interval is not None:
            threshold = 2.0 if (self.time + 1) % receiver.interval == 0 else 0.0
        elif threshold == 1:
            threshold = 2.0
        return Rule(receiver.selection, receiver.particles, receiver.resampling, threshold)

    def _take(self, call: Callable[[State], Any], guide: Callable[[State], Any] | None) -> Outcome:
        receiver, scope, rule = self.receiver, self.scope, self._rule()
        proposal = Proposal(call, self.particles, self.carry, scope)
        if self.carry is not tracing.BEFORE_INIT:
            if receiver.auxiliary:
                auxiliary.look_ahead(proposal, rule, receiver.kernel)
                rule = rule._replace(threshold=0.0)
            elif receiver.kernel is not None:
                auxiliary.jitter(proposal, receiver.kernel)
        if guide is not None:
            run = guides.custom(proposal, guide)
        elif receiver.guide in ("prior", "sequential"):
            run = getattr(guides, receiver.guide)(proposal, receiver)
        else:
            run = proposal.run()
        scope.known.end_step()
        scope.priors.end_step()
        particles, trace, self.carry = proposal.particles, run.trace, run.carry
        # Local sites are drawn, so they need many particles; but copies would crowd out the best.
        if trace.local_axes and not scope.plan.copies and rule.name in ("resample", "stratified"):
            raise Replan(copies=True)
        self.children = max(self.children, run.children)
        if trace.symbols is not None and self._window is None:
            particles = self._open_window(particles, len(trace.symbols))
        settings = Settings(scope.plan, rule, receiver.lag, receiver.discount, receiver.merge)
        outcome = self._advance(particles, self._window, trace, settings)
        self.particles, self._window = outcome.particles, outcome.window
        self._log_evidence = self._log_evidence + outcome.log_increment
        self._has_data.append(trace.symbols is not None)
        if self._has_data[0]:
            self._decide(0)
        for name, estimate in outcome.estimates.items():
            self._estimates[name].append(estimate)
        return outcome

    def _open_window(self, particles: Particles, entries: int) -> Particles:
        receiver, alphabet = self.receiver, self.scope.alphabet
        if alphabet ** (entries * receiver.merge) > MERGE_LIMIT:
            raise InputError(f"merge={receiver.merge} makes over {MERGE_LIMIT:,} groups; lower it")
        shape: Shape = (receiver.lag + 1, entries, alphabet, len(self._log_evidence))
        self._window = Window(particles.log_weights.new_zeros(shape), None)
        shape = (max(receiver.lag, receiver.merge - 1), entries, *[1] * self.scope.layout.rank)
        return particles._replace(history=particles.log_weights.new_zeros(shape, dtype=torch.int64))

    def _decide(self, slot: int) -> None:
        assert self._window is not None
        # Copies, so that the output does not keep every whole window alive.
        probabilities, path = self._window
        self._decided.append(
            Window(probabilities[slot].clone(), None if path is None else path[slot].clone())
        )

    def _by_frame(self, steps: list[Tensor], shape: Shape) -> Tensor:
        """Tensors [*lead, plates… · frames], one a step, as [frames, steps, *shape]."""
        stacked = torch.stack(steps).unflatten(-1, (-1, self.scope.frames))
        return stacked.movedim((-1, -2), (0, 2)).reshape(self.scope.frames, len(steps), *shape)

    def _user_shape(self, name: str) -> Shape:
        return without_unit_plates(self.scope.shapes[name], self.scope.plan.nesting)

    def _estimate(self, name: str, steps: list[Tensor]) -> Tensor:
        layout, frames = self.scope.layout, self.scope.frames
        shape = (*[1] * (layout.engine_rank - 1), frames, *self.scope.shapes[name])
        arranged = [layout.to_model(step).expand(shape).reshape(frames, -1) for step in steps]
        dtype = functools.reduce(torch.promote_types, {step.dtype for step in steps})
        return torch.stack(arranged, 1).to(dtype).view(frames, len(steps), *self._user_shape(name))

    def collect(self, last: bool) -> Posterior:
        """What was decided since the previous call, and if `last` everything still open."""
        if last:
            for slot, has_data in enumerate(self._has_data):
                if slot and has_data:
                    self._decide(slot)
        frames, alphabet = self.scope.frames, max(self.scope.alphabet, 1)
        shape = self._user_shape(DATA_SITE) if self.scope.alphabet else ()
        probabilities = self.particles.log_weights.new_zeros(frames, 0, *shape, alphabet)
        if self._decided:
            steps = [window.probabilities for window in self._decided]
            probabilities = self._by_frame(steps, (*shape, alphabet))
            probabilities = probabilities / probabilities.sum(-1, keepdim=True)
        llr = log_likelihood_ratios(probabilities)
        symbols, bits = probabilities.argmax(-1), (llr > 0).to(torch.uint8)
        if paths := [window.path for window in self._decided if window.path is not None]:
            symbols = self._by_frame(paths, shape)
            bits = bits_of(symbols, alphabet)
        sizes = llr.new_zeros(frames, 0)
        if self._sizes:
            sizes = self._by_frame(self._sizes, (-1,)).mean(-1)
        estimates = {name: self._estimate(name, steps) for name, steps in self._estimates.items()}
        self._decided, self._sizes, self._estimates = [], [], defaultdict(list)
        evidence = self._log_evidence.view(-1, frames).sum(0)
        return Posterior(probabilities, symbols, llr, llr, bits, evidence, sizes, estimates)
