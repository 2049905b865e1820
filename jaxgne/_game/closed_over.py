"""Large whole numbers in the NumPy data that a game's functions close over.

With float64 off, JAX wraps them round to 32 bits before a trace records them. So they are sought
among the function's own variables, and the trace tells whether they went in wrapped.
"""

import contextlib
import functools
import itertools
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._base.checks import is_key, is_traced
from .._base.labels import is_pandas
from .._base.whole import beyond_range, check_range, held_as
from .._jax.jaxprs import equations, is_jaxpr, opened
from .._jax.recording import Recorded
from .._jax.records import records

DEEPEST = 5  # steps from a function to its data; further on lie whole libraries
LONGEST = 1000  # entries of a list or dict that are looked at, so that a build stays quick

Named = tuple[str, object]


def check_closed_over(game: object) -> None:
    if jax.config.read("jax_enable_x64"):
        return
    suspects = _suspects([("", record.__wrapped__) for record in records(game)])
    if not suspects:
        return
    traced = [numbers for record in records(game) for numbers in _numbers_in(record)]
    for name, data in suspects:
        if _went_in_wrapped(data, traced):
            check_range(f"{name}, which a function of the game closes over,", data)


def _suspects(level: list[Named]) -> list[tuple[str, np.ndarray]]:
    """The NumPy data within reach that does not fit, found level by level."""
    seen: dict[int, object] = {}
    found = []
    for _ in range(DEEPEST + 1):
        fresh = {id(value): (name, value) for name, value in level if id(value) not in seen}
        seen |= fresh
        found += [
            (name, np.asarray(value))
            for name, value in fresh.values()
            if isinstance(value, np.ndarray | np.generic) and beyond_range(value)
        ]
        level = [part for name, value in fresh.values() for part in _parts(name, value)]
    return found


def _parts(name: str, value: Any) -> list[Named]:
    """What a function, a container or an object refers to."""
    if isinstance(value, types.FunctionType):
        return list(_variables(value))
    if isinstance(value, types.MethodType):
        return [("self", value.__self__), (name, value.__func__)]
    if isinstance(value, functools.partial):
        arguments = [("An argument of a partial", argument) for argument in value.args]
        return [(name, value.func), *arguments, *value.keywords.items()]
    if is_pandas(value) and value.ndim == 1:
        return [(name, np.asarray(value))]
    if isinstance(value, Mapping | list | tuple) or is_pandas(value):
        items = value.items() if hasattr(value, "items") else enumerate(value)
        return [(f"{name}[{key!r}]", part) for key, part in itertools.islice(items, LONGEST)]
    if isinstance(value, types.ModuleType | type | jax.Array):
        return []
    return [(f"{name}.{key}", part) for key, part in getattr(value, "__dict__", {}).items()]


def _variables(function: types.FunctionType) -> Iterator[Named]:
    """A function's enclosed variables, the globals that it names, and its default arguments."""
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            yield name, cell.cell_contents
    for name in _names(code) & function.__globals__.keys():
        yield name, function.__globals__[name]
    arguments = code.co_varnames[: code.co_argcount]
    yield from zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _numbers_in(record: Recorded) -> list[np.ndarray]:
    """The concrete numbers that a trace holds, at every depth."""
    values = jax.tree.leaves(record._numbers)
    for equation in equations(record._trace.program.jaxpr):
        values += [atom.val for atom in equation.invars if isinstance(atom, Literal)]
        for inner in filter(is_jaxpr, equation.params.values()):
            values += opened(inner)[1]
    return [np.asarray(value) for value in values if not is_traced(value) and not is_key(value)]


def _went_in_wrapped(data: np.ndarray, traced: list[np.ndarray]) -> bool:
    """Whether the trace has the wrapped form of some number, and not the number itself."""
    wrapped = data.astype(held_as(data))
    changed = wrapped != data
    real = [values.astype(np.float32).ravel() for values in traced if values.dtype.kind in "iuf"]
    known = np.concatenate([np.empty(0, np.float32), *real])
    has_wrong, has_right = (np.isin(v[changed].astype(np.float32), known) for v in (wrapped, data))
    return bool(np.any(has_wrong & ~has_right))
