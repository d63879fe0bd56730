"""I/Q imbalance: a mixer whose two branches differ in gain and are not at right angles."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pfcomm.gaussian.matrices import squared_modulus


class Imbalance(NamedTuple):
    """The map z → direct · z + image · conj(z). Both factors are complex, [*batch]."""

    direct: Tensor
    image: Tensor

    @classmethod
    def of(cls, errors: Tensor) -> "Imbalance":
        """From [*batch, 2] pairs (ε, φ): the branches have gains 1 ± ε and phases ∓φ radians."""
        amplitude, phase = errors.unbind(-1)
        cosine, sine = phase.cos(), phase.sin()
        return cls(
            torch.complex(cosine, amplitude * sine), torch.complex(amplitude * cosine, -sine)
        )

    def __call__(self, signal: Any) -> Any:
        return self.direct * signal + self.image * signal.conj()

    def noise(self, variance: float) -> tuple[Tensor, Tensor]:
        """The variance and pseudo-variance that proper noise has after the mixer."""
        gain = squared_modulus(self.direct) + squared_modulus(self.image)
        return variance * gain, 2 * variance * self.direct * self.image


def errors_for(rejection: float) -> Tensor:
    """The (ε, φ) with ε = tan φ that make |direct|² / |image|² equal `rejection` dB, [2]."""
    # The ratio is (1 + ε⁴) / 2ε², a quadratic in ε².
    ratio = 10 ** (rejection / 10)
    amplitude = torch.tensor((ratio + (ratio**2 - 1) ** 0.5) ** -0.5)
    return torch.stack([amplitude, amplitude.atan()])
