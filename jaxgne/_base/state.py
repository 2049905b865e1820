"""A digest of all the Python data that a function can read.

While the digest stays the same, so does the function's trace, and tracing again can be skipped.
There is no digest for whatever is unknown or large, which costs only that trace.
"""

import dis
import functools
import hashlib
import marshal
import pickle
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from .checks import is_key

# Beyond these, a trace is the quicker way to learn what a function computes.
MOST_OBJECTS = 500
MOST_BYTES = 2**16  # of Python numbers and strings
MOST_ARRAY_BYTES = 2**24

# Packages whose functions depend only on their arguments, but for the names after them.
_LIBRARIES = frozenset(
    {"jax", "jaxlib", "jaxgne", "numpy", "scipy", "math", "builtins", "operator", "_operator"}
    | {"abc", "collections", "copyreg", "dataclasses", "enum", "functools", "itertools", "typing"}
    | {"reprlib", "_collections", "_functools", "_thread"}
)
_IMPURE = frozenset(
    {"open", "input", "eval", "exec", "globals", "__import__", "id", "random", "rvs", "io"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "memmap"}
)
_OWN_PICKLING = frozenset({"__getstate__", "__reduce__", "__reduce_ex__"})
_JITTED = type(jax.jit(abs))


class _Unknown(Exception):
    """The function may read something that no digest covers."""


def digest(value: Any, of_array: Callable[[Any], Any]) -> bytes | None:
    """The digest of a value and of all that it refers to, given one for arrays."""
    sink = _Sink()
    try:
        _Walker(sink, of_array).dump(value)
    except Exception:  # an object may refuse to be pickled in any way
        return None
    return sink.hash.digest()


class _Sink:
    def __init__(self) -> None:
        self.hash, self.size = hashlib.sha256(), 0

    def write(self, data: Any) -> None:
        self.size += len(data)
        if self.size > MOST_BYTES:
            raise _Unknown
        self.hash.update(data)


class _Walker(pickle.Pickler):
    """Pickle walks the data. Functions and classes, which it would only name, are opened here."""

    def __init__(self, sink: _Sink, of_array: Callable[[Any], Any]) -> None:
        super().__init__(sink, protocol=4)
        self.of_array, self.count = of_array, 0

    def reducer_override(self, value: Any) -> Any:
        self.count += 1
        if self.count > MOST_OBJECTS or isinstance(value, jax.core.Tracer):
            raise _Unknown
        parts = self._parts(value)
        return NotImplemented if parts is None else (list, (), None, iter(parts))

    def _parts(self, value: Any) -> list[Any] | None:
        if isinstance(value, np.ndarray | jax.Array):
            plain = isinstance(value, jax.Array) or type(value) is np.ndarray
            if not plain or value.dtype == object or value.nbytes > MOST_ARRAY_BYTES:
                raise _Unknown
            weak = getattr(value, "weak_type", False)
            data = jax.random.key_data(value) if is_key(value) else value
            return [isinstance(value, np.ndarray), weak, str(value.dtype), self.of_array(data)]
        if isinstance(value, jax.ShapeDtypeStruct):
            return [value.shape, str(value.dtype)]
        if isinstance(value, ModuleType):
            if not _is_library(value.__name__):
                raise _Unknown
            return [value.__name__]
        if isinstance(value, type):
            return None if _is_library(value.__module__) else _class_parts(value)
        if isinstance(value, BuiltinFunctionType) and isinstance(value.__self__, ModuleType):
            return [value.__self__, value.__name__]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [type(value), value.__func__]
        if callable(value) and (name := _library_name(value)):
            return [name]
        if isinstance(value, _JITTED):
            return ["jit", value.__wrapped__]  # type: ignore[attr-defined]
        if isinstance(value, FunctionType):
            return _function_parts(value)
        own = [cls for cls in type(value).__mro__ if not _is_library(cls.__module__)]
        own += [type(value)] if hasattr(value, "__wrapped__") else []
        if any(vars(cls).keys() & _OWN_PICKLING for cls in own):
            raise _Unknown  # pickle would not see all of its state
        return None


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES and "numpy.random" not in module


def _library_name(value: Any) -> str | None:
    module, name = getattr(value, "__module__", ""), getattr(value, "__name__", "")
    if not _is_library(module) or getattr(sys.modules.get(module), name, None) is not value:
        return None
    if name in _IMPURE:
        raise _Unknown
    return f"{module}.{name}"


def _class_parts(cls: type) -> list[Any]:
    def matters(name: str, value: Any) -> bool:
        if name.startswith("__") and name.endswith("__"):
            return isinstance(value, FunctionType | staticmethod | classmethod)
        return name != "_abc_impl"

    members = [pair for pair in vars(cls).items() if matters(*pair)]
    return [cls.__qualname__, cls.__bases__, members]


def _function_parts(function: FunctionType) -> list[Any]:
    code, names, pure = _summary(function.__code__)
    scope, cells = function.__globals__, [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [code, cells, function.__defaults__, function.__kwdefaults__, vars(function)]
    if _is_library(scope.get("__name__", "")):
        return parts
    if not pure:
        raise _Unknown
    return [*parts, [(name, scope[name]) for name in names if name in scope]]


@functools.lru_cache(maxsize=4096)
def _summary(code: CodeType) -> tuple[bytes, tuple[str, ...], bool]:
    """The digest of some code, the globals that it reads, and whether it reads only those."""
    steps = list(dis.get_instructions(code))
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    pure = _IMPURE.isdisjoint(code.co_names) and all(s.opname != "IMPORT_NAME" for s in steps)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            _, more, also_pure = _summary(inner)
            names, pure = [*names, *more], pure and also_pure
    return hashlib.sha256(marshal.dumps(code)).digest(), tuple(dict.fromkeys(names)), pure
