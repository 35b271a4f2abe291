"""Cubature on Wiener space: E[f(X_T)] by exact trees, recombination and QMC, with Greeks."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cubature._api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Import JAX at first use, so that `cubature --help` need not."""
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module("cubature._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'cubature' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
