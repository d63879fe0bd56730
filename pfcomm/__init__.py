"""Bayesian receivers for wireless links, derived from one Pyro model.

The names in `__init__.pyi` are the public API; every submodule is private.
"""

import lazy_loader

# Names load on first use, so that the command line starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
