"""Orthogonal space-time block codes, from their dispersion matrices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfcomm.errors import InputError, unknown
from pfcomm.phy.constellations import Modulator

TOLERANCE = 1e-3
"""How far from orthogonal a code may be, which allows for entries typed as 0.7071."""

TABLE_LIMIT = 4096
"""The most codewords that are listed in a table."""


def _alamouti(a: complex, b: complex) -> list[list[complex]]:
    return [[a, b], [-b.conjugate(), a.conjugate()]]


def _three_quarters(a: complex, b: complex, c: complex) -> list[list[complex]]:
    x, y, z = a.conjugate(), b.conjugate(), c.conjugate()
    return [[a, b, c, 0], [-y, x, 0, c], [-z, 0, x, -b], [0, -z, y, a]]


_NAMED: dict[str, tuple[Callable[..., list[list[complex]]], int, int]] = {
    "alamouti": (_alamouti, 2, 2),
    "three-quarters-3": (_three_quarters, 3, 3),
    "three-quarters-4": (_three_quarters, 3, 4),
}


def dispersion(code: Any) -> Tensor:
    """The matrices of a code, complex128 [2 · symbols, slots, transmit antennas].

    A codeword is X = Σₖ Re(s[k]) · A[k] + Im(s[k]) · A[symbols + k]. The matrices are checked,
    and scaled so that XᴴX = ‖s‖² · I.

    Args:
        code: "alamouti", "three-quarters-3" or "three-quarters-4"; or the matrices, as an array
            or as nested lists of numbers and of strings such as "-1j".
    """
    if isinstance(code, str):
        if code not in _NAMED:
            raise unknown("code", code, _NAMED)
        word, symbols, antennas = _NAMED[code]
        units = np.vstack([np.eye(symbols), 1j * np.eye(symbols)])
        code = np.array([word(*unit) for unit in units])[..., :antennas]
    matrices = _as_matrices(code)
    products = matrices.mH[:, None] @ matrices
    energy = float(matrices.abs().square().sum(1).mean())
    if not 0 < energy < math.inf:
        raise InputError("the dispersion matrices must be finite and not all zero")
    identity = torch.eye(matrices.shape[-1]) * torch.eye(len(matrices))[..., None, None]
    deviation = ((products + products.mH) / (2 * energy) - identity).abs().amax((-2, -1))
    if deviation.max() > TOLERANCE:
        i, j = divmod(int(deviation.argmax()), len(matrices))
        rule = f"A[{i}]ᴴA[{j}] + A[{j}]ᴴA[{i}] must be 0"
        if i == j:
            rule = f"A[{i}]ᴴA[{i}] must be a multiple of the identity, the same for all matrices"
        raise InputError(f"the code is not orthogonal: {rule}")
    return matrices / energy**0.5


def _as_matrices(code: Any) -> Tensor:
    def number(entry: Any) -> complex:
        return complex(entry.replace(" ", "") if isinstance(entry, str) else entry)

    try:
        entries = np.array(code.tolist() if hasattr(code, "tolist") else code, dtype=object)
        matrices = np.vectorize(number, otypes=[complex])(entries)
    except (TypeError, ValueError):
        raise InputError(
            'the dispersion matrices must be of one size, with entries such as 1, -0.5 or "-1j"'
        ) from None
    if matrices.ndim != 3 or len(matrices) % 2 or not matrices.size:
        raise InputError(
            f"the dispersion matrices have shape {list(matrices.shape)},"
            " not [2 · symbols, slots, transmit antennas]"
        )
    return torch.from_numpy(matrices)


@dataclasses.dataclass(frozen=True)
class SpaceTimeCode:
    """A code with its constellation. A received block is codeword @ gains + noise.

    Attributes:
        matrices: As `dispersion` gives them.
        points: The constellation.
        pilot: The label that known codewords repeat, the one nearest to unit energy.
        table: Every codeword, unless there are too many. The engine finds their orthogonality here.
        places: What each label of a codeword counts for in the table's index.
    """

    matrices: Tensor
    points: Tensor
    pilot: int
    table: Tensor | None
    places: Tensor

    @classmethod
    def of(cls, code: Any, modulation: str) -> "SpaceTimeCode":
        """From what `dispersion` and `constellation` accept."""
        matrices, modulator = dispersion(code), Modulator.named(modulation)
        if modulator.differential:
            raise InputError(f"a space-time code carries PSK or QAM, not {modulation!r}")
        order, symbols = modulator.order, len(matrices) // 2
        pilot = int((modulator.points.abs().square() - 1).abs().round(decimals=9).argmin())
        places = order ** torch.arange(symbols)
        untabled = cls(matrices, modulator.points, pilot, None, places)
        if order**symbols > TABLE_LIMIT:
            return untabled
        labels = torch.arange(order**symbols)[:, None] // places % order
        return dataclasses.replace(untabled, table=untabled.encode(labels))

    @property
    def symbols(self) -> int:
        """Symbols in a codeword."""
        return len(self.matrices) // 2

    @property
    def slots(self) -> int:
        """Channel uses in a codeword."""
        return self.matrices.shape[1]

    @property
    def antennas(self) -> int:
        """Transmit antennas."""
        return self.matrices.shape[2]

    def encode(self, labels: Tensor) -> Tensor:
        """Labels [..., symbols] as codewords [..., slots, transmit antennas]."""
        if self.table is not None:
            return self.table[(labels * self.places).sum(-1)]
        points = self.points[labels]
        parts = torch.cat([points.real, points.imag], -1).to(points.dtype)
        return torch.tensordot(parts, self.matrices, 1)

    def detect(self, received: Tensor, gains: Tensor) -> Tensor:
        """The likeliest labels [..., tones, symbols], which orthogonality lets one find singly.

        Args:
            received: [..., antennas, tones, slots]. NaNs are left out.
            gains: [..., antennas, tones, transmit antennas].
        """
        gains = gains * ~received.isnan().all(-1, keepdim=True)
        matched = torch.einsum("...akt,...akn->...ktn", received.nan_to_num(), gains.conj())
        parts = (matched.flatten(-2) @ self.matrices.to(matched).flatten(1).mH).real
        energy = torch.view_as_real(gains.resolve_conj()).square().sum((-4, -2, -1))
        planes = torch.view_as_real(self.points).to(parts)
        correlation = parts.unflatten(-1, (2, -1)).mT @ planes.T
        return (correlation - energy[..., None, None] * planes.square().sum(-1) / 2).argmax(-1)
