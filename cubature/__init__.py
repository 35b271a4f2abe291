"""Cubature on Wiener space: E[f(X_T)] by exact trees, recombination and QMC, with Greeks."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cubature._api import *  # noqa: F403

__version__ = "0.2.0"

# Some of the package's own schemes import these as a user would, while `_api` is still loading.
_FOR_SCHEMES = {
    "AbstractScheme": "cubature._schemes.base",
    "Fields": "cubature._schemes.base",
    "Noise": "cubature._core.noise",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import JAX at first use, so that `cubature --help` need not."""
        if name in _FOR_SCHEMES:
            return getattr(importlib.import_module(_FOR_SCHEMES[name]), name)
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("cubature._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'cubature' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
