"""Direct-sequence spread spectrum on multipath fading, with a wandering code delay."""

import math
from typing import Annotated, Any, Literal

import pyro
import pyro.distributions as dist
import torch
from pydantic import Field
from torch import Tensor

from pfcomm.errors import InputError
from pfcomm.gaussian.distributions import ComplexNormal
from pfcomm.language.helpers import record
from pfcomm.language.link import Link, Positive, Probability, State
from pfcomm.phy.constellations import Modulator
from pfcomm.phy.spreading import RESOLUTION, interpolate, maximal_code, waveform

LONGEST = 4096
"""The most chips in a code."""

LARGEST_TABLE = 2**24
"""The most values of the waveform that are tabulated."""

Chips = Annotated[float, Field(gt=0, le=4)]


class SpreadSpectrum(Link):
    """DPSK spread by a code, after paper B. A step is one period of the code, of H chips.

        y[t, i] = Σ s[t−m] · taps[t, g] · w(instants[i] + m·H − g/2 − delay[t]) + noise[t, i]

    w is the band-limited code at unit energy. The sum is over paths g, half a chip apart, and
    over the periods m that reach this one. Taps and delay are first-order autoregressions.
    Samples are [frames, time, 2·H], or [frames, time, correlators]. Times are in chips, and `snr`
    is that of one period. Records "delay" and "taps"; with `repeats`, also "edge".

    Args:
        modulation: Any DPSK. A frame starts from silence, with the reference +1.
        code: The chips, each ±1, or how many to take from a maximal-length sequence.
        profile: The relative mean power of each path.
        fading_correlation: Of each tap, from one period to the next.
        delay_correlation: Of the delay, from one period to the next.
        delay_spread: The delay's standard deviation in the long run.
        acquisition: Its standard deviation at the start.
        guard: How long before its period a step's samples begin. It should cover a negative
            delay, since a step leaves out the next period.
        correlators: Delays of code replicas. If given, the samples are what `correlate` returns.
        repeats: Periods in a symbol, whose edges are unknown. Each step still has a label, which
            is 0 except at an edge. "edge" is [frames, time, repeats]: 1 at the step of the first
            phase change modulo `repeats`, and all 0 before that change.
    """

    modulation: str = "dbpsk"
    code: (
        Annotated[int, Field(ge=1, le=LONGEST)]
        | Annotated[tuple[Literal[-1, 1], ...], Field(min_length=1, max_length=LONGEST)]
    ) = 15
    profile: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=16)] = (8, 4, 2, 1)
    fading_correlation: Probability = 0.995
    delay_correlation: Annotated[float, Field(ge=0, lt=1)] = 0.9995
    delay_spread: Chips = 1.0
    acquisition: Chips = 0.1
    guard: Annotated[float, Field(ge=0, le=16)] = 3.0
    correlators: tuple[Annotated[float, Field(ge=-16, le=16)], ...] = ()
    repeats: Annotated[int, Field(ge=1, le=1000)] = 1

    def setup(self) -> None:
        self.modulator = Modulator.named(self.modulation)
        if not self.modulator.differential:
            raise InputError(f"the carrier phase is unknown, so use DPSK, not {self.modulation!r}")
        self.uniform = dist.Categorical(logits=torch.zeros(self.modulator.order))
        self.powers = torch.tensor(self.profile, dtype=torch.float64) / sum(self.profile)
        self.delay_step = self.delay_spread * math.sqrt(1 - self.delay_correlation**2)
        self._tabulate(maximal_code(self.code) if isinstance(self.code, int) else self.code)

    def _tabulate(self, code: tuple[int, ...]) -> None:
        """Make `table` [delays, periods, samples], the response to each recent period."""
        self.instants = torch.arange(2 * len(code)) / 2 + 0.25 - self.guard
        self.paths = torch.arange(len(self.profile)) / 2
        widest = max(self.delay_spread, self.acquisition)
        self.reach = math.ceil(6 * widest + len(self.profile) / 2)
        delays = torch.arange(-self.reach * RESOLUTION, self.reach * RESOLUTION + 1) / RESOLUTION
        overlap = self.guard + 3 * widest + len(self.profile) / 2
        starts = len(code) * torch.arange(1 + math.ceil(overlap / len(code)))
        if len(delays) * len(starts) * len(self.instants) > LARGEST_TABLE:
            raise InputError("the code is too long for so wide a delay; lower delay_spread")
        self.table = waveform(code, self.instants + starts[:, None] - delays[:, None, None])
        if self.correlators:
            replicas = waveform(code, self.instants[:, None] - torch.tensor(self.correlators))
            if torch.linalg.matrix_rank(replicas, rtol=1e-4) < len(self.correlators):
                raise InputError("the correlators repeat one another; space them further apart")
            # Replicas overlap, so their noise is correlated. Their nearest orthonormal set has the
            # same information in white noise, and depends on the code only by its autocorrelation.
            left, _, right = torch.linalg.svd(replicas, full_matrices=False)
            self.basis = left @ right
            self.table = self.table @ self.basis

    def correlate(self, samples: Tensor) -> Tensor:
        """Samples [..., 2·H] taken at `instants`, as whitened outputs [..., correlators]."""
        if not self.correlators or samples.shape[-1:] != self.instants.shape:
            raise InputError(f"this needs correlators, and {len(self.instants)} samples a period")
        return samples @ self.basis.to(samples)

    def responses(self, delay: Tensor) -> Tensor:
        """What each path makes of each recent period, real [*batch, paths, periods, samples]."""
        return interpolate(self.table, (delay[..., None] + self.paths + self.reach) * RESOLUTION)

    def label(self, state: State, t: int) -> Any:
        """The phase change at step `t`."""
        order, repeats = self.modulator.order, self.repeats
        if t == 0:
            return 0
        if repeats == 1:
            return pyro.sample("symbol", self.uniform)
        # The edge is left open until a phase change shows it, so resampling cannot lose it. Each
        # place that has had one more chance to show itself is 1 / order as likely as the others.
        passed = (t - 1) % repeats
        edge = state.get("edge", torch.tensor(-1))
        at_edge = torch.where(
            edge < 0, 1 / (passed / order + repeats - passed), edge == t % repeats
        )
        chance = at_edge[..., None]
        unchanged = torch.arange(order) == 0
        logits = (chance / order + (1 - chance) * unchanged).log()
        symbol = pyro.sample("symbol", dist.Categorical(logits=logits))
        state["edge"] = torch.where((edge < 0) & (symbol > 0), t % repeats, edge)
        return symbol

    def step(self, state: State, t: int, y: Tensor | None = None) -> Any:
        delay_law = dist.Normal(0.0, self.acquisition)
        taps_law = ComplexNormal(0j, self.powers)
        if t:
            delay_law = dist.Normal(self.delay_correlation * state["delay"], self.delay_step)
            kept = self.fading_correlation
            taps_law = ComplexNormal(kept * state["taps"], (1 - kept**2) * self.powers)
        state["delay"] = delay = record("delay", pyro.sample("delay", delay_law))
        state["taps"] = taps = record("taps", pyro.sample("taps", taps_law.to_event(1)), 1)

        responses = self.responses(delay).unbind(-2)
        recent = [self.modulator.modulate(self.label(state, t), state)]
        recent += [state[f"sent {age}"] for age in range(1, min(t + 1, len(responses)))]
        state.update(
            {f"sent {age}": sent for age, sent in enumerate(recent[: len(responses) - 1], 1)}
        )
        if self.repeats > 1:
            edge = state.get("edge", torch.tensor(-1))
            record("edge", (edge[..., None] == torch.arange(self.repeats)) * 1.0, 1)

        terms = [
            sent[..., None, None] * each for sent, each in zip(recent, responses, strict=False)
        ]
        signal = (taps[..., None, :] @ sum(terms[-2::-1], terms[-1]))[..., 0, :]
        law = ComplexNormal(signal, self.noise_variance).to_event(1)
        return pyro.sample("received", law, obs=y)
