"""Reconstruct origin-destination matrices from their known totals.

The names in ``__all__`` are the public interface; the modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ticodm.errors import ConvergenceWarning, InputError, StorageError, TicodmError

if TYPE_CHECKING:
    from ticodm.api import reconstruct, street_graph
    from ticodm.result import Posterior, open_posterior
    from ticodm.tables.conditional import sample_tables

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "InputError",
    "Posterior",
    "StorageError",
    "TicodmError",
    "open_posterior",
    "reconstruct",
    "sample_tables",
    "street_graph",
]

# Loaded on first use, so that importing ticodm does not import Numba or pandas.
_LAZY = {
    "Posterior": "ticodm.result",
    "open_posterior": "ticodm.result",
    "reconstruct": "ticodm.api",
    "street_graph": "ticodm.api",
    "sample_tables": "ticodm.tables.conditional",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'ticodm' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
