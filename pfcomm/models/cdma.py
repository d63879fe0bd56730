"""Synchronous CDMA: several users at once, each on its own flat fading."""

from typing import Annotated, Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pydantic import Field
from torch import Tensor

from pfcomm.errors import InputError
from pfcomm.gaussian.distributions import ComplexNormal
from pfcomm.language.helpers import record
from pfcomm.language.link import Link, State
from pfcomm.phy.constellations import Modulator
from pfcomm.phy.fading import Fading


class Cdma(Link):
    """y[t] = Σₖ sₖ[t] · gainₖ[t] · signatureₖ + noise[t], over the chips of symbol t.

    Samples are [frames, time, chips], and symbols [frames, data steps, users]. A gain holds for
    a symbol. `snr` is one user's energy in a whole symbol over N0. Records "gain".

    Args:
        users: How many send at once.
        chips: The length of a signature.
        signatures: A row of chips for each user, scaled here to unit energy. None gives fixed
            pseudo-random rows of ±1.
        modulation: A name that `constellation` accepts.
        doppler: fd·T of the Butterworth fading, with T the length of a symbol.
        order: Of the Butterworth filter.
        pilots: Data symbols after each pilot, or 0 for no pilots. All users send theirs at once.
    """

    users: Annotated[int, Field(ge=1, le=64)] = 3
    chips: Annotated[int, Field(ge=2, le=4096)] = 10
    signatures: tuple[tuple[float, ...], ...] | None = None
    modulation: str = "bpsk"
    doppler: float = 0.05
    order: Annotated[int, Field(ge=1, le=32)] = 3
    pilots: Annotated[int, Field(ge=0)] = 20

    def setup(self) -> None:
        self.modulator = Modulator.named(self.modulation)
        self.process = Fading.butterworth(self.doppler, self.order)
        self.uniform = dist.Categorical(logits=torch.zeros(self.modulator.order))
        rows = self.signatures or _pseudo_random(self.users, self.chips)
        if len(rows) != self.users or any(len(row) != self.chips for row in rows):
            raise InputError(f"signatures must be users={self.users} rows of chips={self.chips}")
        spreading = torch.tensor(rows)
        self.spreading = spreading / spreading.norm(dim=1, keepdim=True)
        if not self.spreading.isfinite().all():
            raise InputError("each signature must be finite, and not all zero")
        # Written over an orthonormal basis, the signatures cost the same however long they are.
        self.basis, self.mixing = (factor.T for factor in torch.linalg.qr(self.spreading.T + 0j))

    def step(self, state: State, t: int, y: Tensor | None = None) -> Any:
        with pyro.plate("users", self.users, dim=-1):
            known = self.modulator.is_known(t, self.pilots)
            label = self.modulator.pilot if known else pyro.sample("symbol", self.uniform)
            law = self.process.distribution(state.get("channel"))
            state["channel"] = channel = pyro.sample("channel", law)
            faded = self.modulator.modulate(label, state) * record("gain", channel[..., 0])
        with pyro.plate("chips", self.chips, dim=-1):
            signal = faded @ self.mixing @ self.basis
            return pyro.sample("received", ComplexNormal(signal, self.noise_variance), obs=y)


def _pseudo_random(users: int, chips: int) -> tuple[tuple[float, ...], ...]:
    """Distinct rows of ±1. Each is the least like the earlier ones among a few random draws."""
    if users > 2 ** (chips - 1):
        raise InputError(f"{chips} chips make only {2 ** (chips - 1)} signatures, not {users}")
    random = np.random.RandomState(0)  # NumPy promises that its stream never changes.
    rows = random.choice([-1.0, 1.0], (1, chips))
    while len(rows) < users:
        draws = random.choice([-1.0, 1.0], (4, chips))
        likeness = np.abs(draws @ rows.T).max(1)
        if likeness.min() < chips:
            rows = np.vstack([rows, draws[likeness.argmin()]])
    return tuple(map(tuple, rows.tolist()))
