"""The public import path of `Bootstrap`, which lives with the curve results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfda_py.curves.results.bootstrap import Bootstrap

__all__ = ["Bootstrap"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("pfda_py.curves.results.bootstrap"), name)
