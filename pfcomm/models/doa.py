"""Sources that come, go and wander before a linear array."""

import dataclasses
import math
from typing import Annotated, Any

import pyro
import pyro.distributions as dist
import torch
from pydantic import Field
from torch import Tensor
from torch.distributions import constraints

from pfcomm.errors import InputError
from pfcomm.gaussian.distributions import ComplexNormal
from pfcomm.language.helpers import record
from pfcomm.language.link import Decibels, Link, Positive, State
from pfcomm.language.target import Target
from pfcomm.phy.array import Array, Separation, energy, reflect

MOST_SENSORS = 256

Step = Annotated[int, Field(ge=0)]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Doa(Link):
    """y[t] = Σ a[k, t] · s(θ[k, t]) + noise[t], with s(θ)[m] = exp(−2jπ · spacing · m · sin θ).

    Amplitudes are complex Gaussian and drawn afresh at each step. Samples are
    [frames, time, sensors]. Records "angles" in degrees, [sources], with NaN for an absent source.
    `snr` is one source's power over the noise at one sensor.

    Args:
        sensors: In a row.
        spacing: Between sensors, in wavelengths.
        power: Of each source at one sensor.
        angles: Where each source starts.
        enter: The first step of each source, counted from 0; empty for all at 0.
        leave: The first step without each source; empty if all stay.
        drift: Degrees that each source moves in a step, besides its walk; empty for none.
        walk_variance: Of an angle's step, in square degrees.
        limit: Angles are reflected at ±limit.
    """

    snr: Decibels = 10 * math.log10(7.07)
    sensors: Annotated[int, Field(ge=2, le=MOST_SENSORS)] = 8
    spacing: Annotated[float, Field(ge=0.01, le=100)] = 0.5
    power: Positive = 0.0707
    angles: tuple[Finite, ...] = (-20.0, 40.0)
    enter: tuple[Step, ...] = ()
    leave: tuple[Step, ...] = ()
    drift: tuple[Finite, ...] = ()
    walk_variance: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 5.0
    limit: Annotated[float, Field(gt=0, le=90)] = 60.0

    @property
    def noise_variance(self) -> float:
        return self.power * super().noise_variance

    @property
    def assumed_variance(self) -> float:
        """The walk that a receiver allows for. It knows no drift, so the largest is added in."""
        return self.walk_variance + 4 * max((drift**2 for drift in self.drift), default=0.0)

    def setup(self) -> None:
        count = len(self.angles)
        for name in ("enter", "leave", "drift"):
            if len(getattr(self, name)) not in (0, count):
                raise InputError(f"{name} needs one value for each of the {count} angles")
        if any(abs(angle) > self.limit for angle in self.angles):
            raise InputError(f"angles must lie within the limit of ±{self.limit:g}°")
        self.array = Array(self.sensors, self.spacing, self.limit)
        self.start = torch.tensor(self.angles)
        self.first = torch.tensor(self.enter or (0,) * count)
        self.end = torch.tensor(self.leave or (math.inf,) * count)
        self.velocity = torch.tensor(self.drift or (0.0,) * count)

    def step(self, state: State, t: int, y: Tensor | None = None) -> Any:
        zeros = torch.zeros_like(self.start)
        walk = pyro.sample("walk", dist.Normal(zeros, 1.0).to_event(1))
        move = (self.velocity + self.walk_variance**0.5 * walk) * (t > self.first)
        state["angles"] = angles = reflect(state.get("angles", self.start) + move, self.limit)
        present = (self.first <= t) & (t < self.end)
        record("angles", torch.where(present, angles, math.nan), event_dim=1)
        amplitudes = pyro.sample("amplitudes", ComplexNormal(zeros, self.power).to_event(1))
        signal = ((amplitudes * present)[..., None] * self.array.steering(angles)).sum(-2)
        law = ComplexNormal(signal, self.noise_variance).to_event(1)
        return pyro.sample("received", law, obs=y)


class SourceInNoise(dist.TorchDistribution):
    """a · s + w with the amplitude a marginalised: complex normal of covariance snr · s sᴴ + I.

    Args:
        steering: s, with entries of unit modulus, [*batch, sensors].
        snr: The variance of a.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real_vector

    def __init__(self, steering: Tensor, snr: float) -> None:
        self.steering, self.snr = steering, snr
        super().__init__(steering.shape[:-1], steering.shape[-1:])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn_like(self.steering.expand(self.shape(sample_shape)))
        return self.snr**0.5 * torch.randn_like(noise[..., :1]) * self.steering + noise

    def log_prob(self, value: Tensor) -> Tensor:
        sensors = self.event_shape[0]
        beam = torch.einsum("...m,...m->...", value.conj(), self.steering)
        gain = 1 + sensors * self.snr
        noise_alone = -energy(value) - sensors * math.log(math.pi)
        return (noise_alone - math.log(gain)) + self.snr / gain * energy(beam[..., None])


@dataclasses.dataclass
class Source(Target):
    """One source, as the PHD filter sees it.

    The state is its angle and the deviation of that angle's step, in degrees. A detection is a
    snapshot with the other sources subtracted, scaled to unit noise variance.

    Args:
        array: The sensors.
        power: The source's, at one sensor.
        noise_variance: At one sensor.
        walk_variance: In square degrees a step, or None for each source to learn its own.
        mismatch: The variance of a sensor's complex gain about 1. It adds noise in proportion to
            a snapshot's power, without which a strong source would leave ghosts behind. The
            default covers the error of fitting alone.
    """

    array: Array
    power: float
    noise_variance: float
    walk_variance: float | None = None
    mismatch: float = 1e-3

    initial_count = 0.2
    birth_rate = 0.005
    survival_probability = 0.995
    # The residual is a detection too, so a source is missed only when two compete for one.
    detection_probability = 0.98

    @property
    def snr(self) -> float:
        """The source's power over the noise and the mismatch, as a ratio."""
        return self.power / (self.noise_variance + self.mismatch * self.power)

    def separate(self, snapshots: Tensor) -> tuple[Separation, Tensor]:
        """The sources in snapshots [..., sensors] scaled to unit noise, and the variance [...]."""
        variance = self.noise_variance + self.mismatch * energy(snapshots) / self.array.sensors
        scaled = snapshots / variance[..., None].sqrt()
        return self.array.separate(scaled, self.array.threshold), variance

    def detections(self, snapshots: Tensor) -> Tensor:
        """The detections [..., slots, sensors] in snapshots [..., sensors].

        Each source found gives one, with the others subtracted. The residual is the last, so that
        a source too faint to be found alone is still followed.
        """
        found, _ = self.separate(snapshots)
        residual = found.residual[..., None, :]
        # Only the part of a source that its nearest neighbour cannot mimic is evidence for it.
        steering = self.array.steering(found.angles).nan_to_num(0.0)
        likeness = (steering @ steering.mH).abs() / self.array.sensors
        likeness.diagonal(0, -2, -1).zero_()
        trust = (1 - likeness.amax(-1, keepdim=True).square()).clamp(min=0).sqrt()
        return torch.cat([trust * (found.signals + residual), residual], -2)

    def pace(self) -> Tensor:
        """The deviation of a new source's steps: if unknown, anything from steady to fast."""
        if self.walk_variance is not None:
            return torch.tensor(self.walk_variance**0.5).clamp(min=0.02)
        return pyro.sample("log_pace", dist.Uniform(math.log(0.02), math.log(4.0))).exp()

    def birth(self) -> Tensor:
        angle = pyro.sample("angle", dist.Uniform(-self.array.sector, self.array.sector))
        return torch.stack(torch.broadcast_tensors(angle, self.pace()), -1)

    def move(self, state: Tensor) -> Tensor:
        angle, pace = state.unbind(-1)
        if self.walk_variance is None:
            change = pyro.sample("change", dist.Bernoulli(0.01))
            pace = torch.lerp(pace, self.pace(), change)
        angle = reflect(pyro.sample("angle", dist.Normal(angle, pace)), self.array.limit)
        return torch.stack([self.array.angle(self.array.phase(angle)), pace], -1)

    def observe(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        law = SourceInNoise(self.array.steering(state[..., 0]), self.snr)
        return pyro.sample("snapshot", law, obs=y)

    def propose(self, y: Tensor) -> None:
        peak, signal = self.array.fit(y)
        # Half as wide again as the Cramér–Rao bound, so that the weights stay bounded.
        spread = 1.5 * (6 / (energy(signal).clamp(min=0.5) * (self.array.sensors**2 - 1))).sqrt()
        slope = 2 * math.pi * self.array.spacing * peak.deg2rad().cos().clamp(min=0.2)
        pyro.sample("angle", dist.Normal(peak, (spread / slope).rad2deg()))

    def log_clutter(self, y: Tensor) -> Tensor:
        # Without any source there is one detection a step: the noise.
        return -energy(y) - self.array.sensors * math.log(math.pi)

    def features(self, state: Tensor) -> Tensor:
        # The two ends of the unambiguous sector are neighbours, so phases are averaged.
        phase = self.array.phase(state[..., 0])
        return torch.stack([phase.cos(), phase.sin()], -1)

    def angles(self, features: Tensor) -> Tensor:
        """The angles [...] that mean features [..., 2] stand for."""
        return self.array.angle(torch.atan2(features[..., 1], features[..., 0]))

    def overlap(self, first: Tensor, second: Tensor) -> Tensor:
        beamwidths = (first - second).norm(dim=-1) * self.array.sensors / (2 * math.pi)
        return 0.9 * torch.exp(-0.5 * (beamwidths / 0.25).square())
