"""A user's model file: BPSK in white noise, whose error rate has a closed form."""

from __future__ import annotations

import dataclasses
from typing import Literal

import pyro
import pyro.distributions as dist
import torch

import pfcomm


@dataclasses.dataclass(frozen=True)
class Alphabet:
    points: torch.Tensor


class Awgn(pfcomm.Link):
    length: int = 4
    amplitude: float = 1.0
    polarity: Literal["plain", "inverted"] = "plain"

    def setup(self):
        sign = 1 if self.polarity == "plain" else -1
        self.alphabet = Alphabet(sign * self.amplitude * pfcomm.constellation("bpsk"))

    def step(self, state, t, y=None):
        symbol = pyro.sample("symbol", dist.Categorical(logits=torch.zeros(2)))
        law = pfcomm.ComplexNormal(self.alphabet.points[symbol], self.noise_variance)
        return pyro.sample("received", law, obs=y)
