"""Generalized Nash equilibria on JAX: batched, differentiable, and truthful about failure."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:  # JAX is imported with the first name that is used, so that the command starts at once

    def __getattr__(name: str) -> object:
        if name in ("games", "methods", "plot"):
            return _importlib.import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("._public", __name__)
            globals().update({each: getattr(public, each) for each in ["__all__", *public.__all__]})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
