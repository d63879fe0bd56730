"""Bayesian receivers for wireless links, derived from one Pyro model.

The names below are the public API; every submodule is private.
"""

import importlib
from typing import Any

# Names load on first use, so that the command line starts without torch.
_HOMES = {
    "ComplexMultivariateNormal": "gaussian.distributions",
    "ComplexNormal": "gaussian.distributions",
    "Fading": "phy.fading",
    "Flat": "models.flat",
    "InputError": "errors",
    "Link": "language.link",
    "ModelError": "errors",
    "Posterior": "inference.posterior",
    "Receiver": "inference.receiver",
    "Stream": "inference.stream",
    "Transmission": "language.simulation",
    "check": "inference.checking",
    "constellation": "phy.constellations",
    "phasor": "language.helpers",
    "receive": "inference.receive",
    "record": "language.helpers",
    "simulate": "language.simulation",
    "stack": "language.helpers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pfcomm' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"pfcomm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
