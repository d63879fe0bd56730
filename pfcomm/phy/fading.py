"""Fading processes as whitened state-space models."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from pfcomm.errors import InputError
from pfcomm.gaussian.distributions import ComplexMultivariateNormal, ComplexNormal

JAKES_FLOOR = 1e-6
"""White power added before fitting Jakes's band-limited spectrum, which no AR process has."""


@dataclasses.dataclass(frozen=True)
class Fading:
    """Rayleigh fading of unit power: x[t] = transition · x[t−1] + drive · w[t], w ~ CN(0, 1).

    The gain is x[..., 0]. The stationary covariance of x is the identity, which keeps the filter
    well conditioned however slow the fading.

    Attributes:
        transition: [n, n].
        drive: [n, 1].
    """

    transition: Tensor
    drive: Tensor

    @property
    def size(self) -> int:
        """n, the number of entries in the state."""
        return len(self.drive)

    @property
    def memory(self) -> int:
        """The steps in which the slowest mode dies down to 1e-4."""
        slowest = float(torch.linalg.eigvals(self.transition.cpu()).abs().max())
        return int(np.log(1e-4) / np.log(max(slowest, 0.5))) + 1

    def distribution(self, previous: Any = None) -> Any:
        """The law of x[t] given x[t−1] [..., n], or the stationary law if that is None."""
        if previous is None:
            return ComplexNormal(torch.zeros_like(self.drive[:, 0]), 1.0).to_event(1)
        if self.size == 1:
            loc = previous * self.transition[0]
            return ComplexNormal(loc, self.drive[0].abs().square()).to_event(1)
        transition = self.transition.T
        if isinstance(previous, Tensor):
            transition = transition.to(previous.dtype)
        return ComplexMultivariateNormal(previous @ transition, factor=self.drive)

    def autocorrelation(self, lags: int) -> Tensor:
        """E[gain[t+k] · conj(gain[t])] for k = 0 … lags − 1, complex [lags]."""
        column, values = torch.eye(self.size, dtype=self.transition.dtype, device="cpu")[0], []
        for _ in range(lags):
            values.append(column[0])
            column = self.transition.cpu() @ column
        return torch.stack(values) + 0j

    @classmethod
    def butterworth(cls, doppler: float, order: int = 3) -> "Fading":
        """White noise through `scipy.signal.butter(order, 2 · doppler)`; doppler is fd·T."""
        _check_doppler(doppler)
        # Digital polynomials lose all precision at slow fading; the analog prototype's do not.
        # It is written out because importing scipy.signal would add a second to every command.
        poles = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
        half_step = np.tan(np.pi * doppler)
        analog = half_step * np.vstack([-np.poly(poles).real[1:], np.eye(order - 1, order)])
        backward = np.eye(order) - analog
        transition = scipy.linalg.solve(backward, np.eye(order) + analog)
        drive = scipy.linalg.solve(backward, 2 * half_step * np.eye(order, 1))
        output = np.append(scipy.linalg.solve(backward.T, np.eye(order)[:, -1:]), drive[-1] / 2)
        with_input = np.block([[transition, drive], [np.zeros((1, order + 1))]])
        return cls._whitened(with_input, np.eye(order + 1)[:, -1:], output)

    @classmethod
    def arma(cls, autoregressive: Sequence[complex], moving: Sequence[complex] = (1,)) -> "Fading":
        """gain[t] = Σₖ autoregressive[k] · gain[t−1−k] + Σₖ moving[k] · w[t−k], at unit power."""
        size = max(len(autoregressive), len(moving))
        if not np.any(moving):
            raise InputError("the moving-average coefficients are all zero")
        transition = np.vstack([_padded(autoregressive, size), np.eye(size - 1, size)])
        if not np.abs(np.linalg.eigvals(transition)).max() < 1:
            raise InputError(f"the AR coefficients {list(autoregressive)} are not stable")
        return cls._whitened(transition, np.eye(size, 1), _padded(moving, size))

    @classmethod
    def jakes(cls, doppler: float, order: int = 4) -> "Fading":
        """The AR process that matches the autocorrelation J0(2π · doppler · k) up to `order`."""
        _check_doppler(doppler)
        lags = jakes_autocorrelation(doppler, order + 1).real.numpy()
        lags[0] += JAKES_FLOOR
        return cls.arma(list(scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])))

    @classmethod
    @np.errstate(all="ignore")
    def _whitened(
        cls, transition: NDArray[Any], drive: NDArray[Any], output: NDArray[Any]
    ) -> "Fading":
        # Doubling on the square root of the stationary covariance never squares its condition.
        root, power = drive, transition
        for _ in range(64):
            root = np.linalg.qr(np.hstack([root, power @ root]).conj().T).R.conj().T
            power = power @ power
        direction = (output @ root).conj()
        rotation, triangle = np.linalg.qr(direction[:, None], mode="complete")
        basis = root @ rotation * (triangle[0, 0] / abs(triangle[0, 0]))
        whitened = np.linalg.solve(basis, transition @ basis), np.linalg.solve(basis, drive)
        # A stationary covariance that is not the identity shows that precision ran out.
        if not np.abs(np.square(np.abs(np.hstack(whitened))).sum(1) - 1).max() < 0.1:
            raise InputError("a fading filter of so high an order cannot be computed; lower it")
        return cls(*map(torch.from_numpy, whitened))


def _padded(coefficients: Sequence[complex], size: int) -> NDArray[Any]:
    padded = np.pad(np.asarray(coefficients) + 0.0, (0, size - len(coefficients)))
    return padded if padded.imag.any() else padded.real


def _check_doppler(doppler: float) -> None:
    if not 1e-6 <= doppler < 0.5:
        raise InputError(f"doppler is fd·T and must be from 1e-6 to below 0.5, not {doppler}")


def jakes_autocorrelation(doppler: float, lags: int) -> Tensor:
    """J0(2π · doppler · k) for k = 0 … lags − 1, complex128 [lags]."""
    return torch.from_numpy(scipy.special.j0(2 * np.pi * doppler * np.arange(lags)) + 0j)


def jakes_gains(doppler: float, shape: Sequence[int], steps: int, paths: int = 64) -> Tensor:
    """Gains [*shape, steps] with autocorrelation J0(2π · doppler · k).

    Gaussian amplitudes on randomly rotated arrival angles keep each sample exactly Rayleigh.
    """
    arrivals = torch.pi * (torch.arange(paths) + torch.rand(*shape, 1)) / paths
    shifts = (2 * torch.pi * doppler * arrivals.cos()).double()
    amplitudes = torch.randn(*shape, paths, dtype=torch.complex128) / paths**0.5
    turn, gains = torch.polar(torch.ones_like(shifts), shifts), []
    for _ in range(steps):
        gains.append(amplitudes.sum(-1))
        amplitudes = amplitudes * turn
    return torch.stack(gains, -1)
