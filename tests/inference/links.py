"""Small links that reach the corners of the model language."""

import pyro
import pyro.distributions as dist
import torch

import pfcomm
from pfcomm import ComplexMultivariateNormal, ComplexNormal, Link


def uniform(*shape):
    return dist.Categorical(logits=torch.zeros(shape)).to_event(len(shape) - 1)


def fourier(rows, columns):
    return torch.fft.fft(torch.eye(rows))[:, :columns]


class Streams(Link):
    """Two streams in a plate, mixed at antennas in a plate outside it."""

    length = 3

    def init(self, state):
        with pyro.plate("antennas", 2, dim=-2), pyro.plate("streams", 2, dim=-1):
            state["gains"] = pyro.sample("gains", ComplexNormal(0.3, 1.0))

    def step(self, state, t, y=None):
        with pyro.plate("streams", 2, dim=-1):
            sent = 1 - 2 * pyro.sample("symbol", uniform(2))
        with pyro.plate("antennas", 2, dim=-2):
            signal = (state["gains"] * sent).sum(-1, keepdim=True)
            return pyro.sample("received", ComplexNormal(signal, self.noise_variance), obs=y)


class Alamouti(Link):
    """Orthogonal codewords on orthogonal tones."""

    length = 2
    modulation: str = "bpsk"
    tones: int = 2

    def setup(self):
        points = pfcomm.constellation(self.modulation)
        a, b = torch.cartesian_prod(*[torch.arange(len(points))] * 2).T
        a, b = points[a], points[b]
        self.words = torch.stack([a, b, -b.conj(), a.conj()], -1).view(-1, 2, 2)
        self.transform = fourier(self.tones, 1)

    def step(self, state, t, y=None):
        words = self.words[pyro.sample("symbol", uniform(self.tones, len(self.words)))]
        with pyro.plate("antennas", 2):
            previous = state.get("taps", torch.ones(1, 2) * 0.4j)
            state["taps"] = pyro.sample("taps", ComplexNormal(0.9 * previous, 0.2).to_event(2))
            signal = (words @ (self.transform @ state["taps"])[..., None])[..., 0]
            return pyro.sample("received", ComplexNormal(signal, 0.3).to_event(2), obs=y)


class Taps(Link):
    """Taps that switch on and off, seen through pilots."""

    length = 2
    orthogonal: bool = True

    def setup(self):
        self.pilots = fourier(3, 2).T + (0 if self.orthogonal else 0.3)

    def step(self, state, t, y=None):
        with pyro.plate("antennas", 2, dim=-2):
            with pyro.plate("taps", 2, dim=-1):
                active = pyro.sample("active", dist.Bernoulli(0.3 + 0.4 * state.get("active", 0)))
                law = ComplexNormal(active * 0.8 * state.get("gain", 0), active * 0.5)
                state["gain"], state["active"] = pyro.sample("gain", law), active
                pfcomm.record("active", active)
                pfcomm.record("gain", state["gain"])
            with pyro.plate("pilots", 3, dim=-1):
                signal = state["gain"] @ self.pilots
                return pyro.sample("received", ComplexNormal(signal, 0.2), obs=y)


class Mirrored(Link):
    """A conjugate, improper noise and a static offset beside a moving gain."""

    length = 3

    def setup(self):
        self.points = pfcomm.constellation("qpsk")

    def init(self, state):
        state["offset"] = pyro.sample("offset", ComplexNormal(0.1j, 0.2, 0.1 + 0.05j))

    def step(self, state, t, y=None):
        sent = self.points[pyro.sample("symbol", uniform(4))]
        state["gain"] = pyro.sample("gain", ComplexNormal(0.9 * state.get("gain", 1.0), 0.1))
        clean = sent * state["gain"]
        signal = clean + 0.2j * clean.conj() + state["offset"] - 0.1 * state["offset"].imag
        return pyro.sample("received", ComplexNormal(signal, 0.2, 0.1j), obs=y)


class Echo(Link):
    """Two observations a step, correlated noise, and an expression kept as state."""

    length = 3

    def setup(self):
        self.points = pfcomm.constellation("16qam")[:4]
        self.covariance = torch.tensor([[0.3, 0.1j], [-0.1j, 0.2]])

    def step(self, state, t, y=None):
        sent = self.points[pyro.sample("symbol", uniform(4))]
        gain = pyro.sample("gain", ComplexNormal(state.get("next", 0.5), 0.3))
        first = pyro.sample(
            "first", ComplexNormal(2 * gain, 0.2), obs=None if y is None else y[..., 0]
        )
        late = pyro.sample("late", ComplexNormal(gain / 2, 0.1))
        pair = pfcomm.stack([sent * late, gain - late])
        law = ComplexMultivariateNormal(pair, self.covariance)
        second = pyro.sample("second", law, obs=None if y is None else y[..., 1:])
        state["next"] = 0.5 * gain + sent * late / 4 + 0.1
        return torch.cat([first[..., None], second], -1)
