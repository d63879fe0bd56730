"""256-QAM on a drifting gain. A guide draws one likely symbol, in place of trying all 256."""

import pyro
import pyro.distributions as dist
import torch

import pfcomm

POINTS = pfcomm.constellation("256qam")


class Dense(pfcomm.Link):
    def setup(self):
        self.points = POINTS

    def step(self, state, t, y=None):
        symbol = pyro.sample("symbol", dist.Categorical(torch.ones(256))) if t else 255
        law = pfcomm.ComplexNormal(state.get("gain", 1.0), 2e-5 if t else 0.1)
        state["gain"] = gain = pyro.sample("gain", law)
        signal = self.points[symbol] * gain
        return pyro.sample("received", pfcomm.ComplexNormal(signal, self.noise_variance), obs=y)


class Nearby:
    def __init__(self, width):
        self.points, self.width = POINTS, width

    def step(self, state, t, y):
        if t:  # state["gain"] is each particle's estimate of the marginalised gain
            distance = (y[..., None] - state["gain"][..., None] * self.points).abs()
            pyro.sample("symbol", dist.Categorical(logits=-distance.square() / self.width))


if __name__ == "__main__":
    link = Dense(snr=32)
    sent = pfcomm.simulate(link, frames=20)
    for name, guide in {"own": Nearby(2 * link.noise_variance), "optimal": "optimal"}.items():
        posterior = pfcomm.receive(link, sent.received, pfcomm.Receiver(guide=guide, particles=20))
        print(f"{name}: BER {(posterior.bits != sent.bits).float().mean():.1e}")
