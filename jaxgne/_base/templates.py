"""Functions without the real numbers that they close over, so that new ones compile nothing.

A template is a record's trace with blanks in place of those numbers. They reach the compiled
program as arguments, and are put back there.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .canonical import Canon
from .checks import is_traced
from .interpreter import bind
from .pytree import Pytree
from .recording import Recorded
from .slopes import may_lack_slopes

T = TypeVar("T")

MOST_PACKED = 256  # numbers of an array that travels in one vector with the scalars


class Numbers(NamedTuple):
    packed: Any
    arrays: tuple[Any, ...]  # the large ones, each once however many functions read it


@dataclasses.dataclass(frozen=True)
class Template:
    record: Recorded  # of the blank trace
    start: int  # of its numbers among the packed ones
    stop: int
    arrays: tuple[int, ...]


def without_numbers(tree: T, dtype: Any, kept: tuple[Any, ...] = ()) -> tuple[T, Numbers]:
    """Turn the records in a tree into templates, except for those that are ``kept``."""
    arrays: dict[int, tuple[int, Any]] = {}
    packed, length = [np.zeros(0, dtype)], 0

    def blank(record: Recorded) -> Any:
        nonlocal length
        if any(record is other for other in kept) or not _is_plain(record, dtype):
            return record
        jaxpr, small, large = _blanked(record._trace.jaxpr, dtype)
        places = tuple(arrays.setdefault(id(a), (len(arrays), a))[0] for a in large)
        packed.append(small)
        length += len(small)
        return Template(_with_trace(record, jaxpr), length - len(small), length, places)

    tree = _replaced(tree, Recorded, blank)
    return tree, Numbers(np.concatenate(packed), tuple(array for _, array in arrays.values()))


def with_numbers(tree: T, numbers: Numbers | None) -> T:
    """The inverse, under a trace."""
    if numbers is None:
        return tree

    def fill(template: Template) -> Recorded:
        record, small = template.record, numbers.packed[template.start : template.stop]
        large, jaxpr = [numbers.arrays[place] for place in template.arrays], record._trace.jaxpr
        inputs = (jax.ShapeDtypeStruct(v.shape, v.dtype) for v in jaxpr.in_avals)
        filled = functools.partial(_evaluate, jaxpr, small, large)
        return _with_trace(record, jax.make_jaxpr(filled)(*inputs))

    return _replaced(tree, Template, fill)


def _replaced(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, Pytree):
        return value._replace(**{k: _replaced(v, kind, change) for k, v in vars(value).items()})
    return tuple(_replaced(v, kind, change) for v in value) if type(value) is tuple else value


def _is_plain(record: Recorded, dtype: Any) -> bool:
    """Whether the trace alone will serve, so that the function itself never has to run."""
    trace = record._trace
    fits = all(
        v.dtype == dtype for v in trace.jaxpr.in_avals if jnp.issubdtype(v.dtype, np.inexact)
    )
    fits &= record._wide == jax.config.read("jax_enable_x64")
    return fits and not trace.has_rules and _is_closed(trace.jaxpr)


@functools.lru_cache(maxsize=4096)
def _has_slopes(jaxpr: Any) -> bool:
    return not may_lack_slopes(jaxpr)


def _is_closed(jaxpr: Any) -> bool:
    return not is_traced(jaxpr.consts) and _has_slopes(jaxpr)


def _with_trace(record: Recorded, jaxpr: Any) -> Recorded:
    new = object.__new__(Recorded)
    vars(new).update(vars(record), _slopes=None, _detached=True)
    vars(new).pop("_key", None)
    new._reading = None, record._trace._replace(jaxpr=jaxpr)
    return new


def _is_blank(equation: JaxprEqn, index: int, dtype: Any) -> bool:
    """An exponent stays, since the compiler has faster code for many of them."""
    atom, is_exponent = equation.invars[index], equation.primitive.name == "pow" and index == 1
    return isinstance(atom, Literal) and atom.aval.dtype == dtype and not is_exponent  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=4096)
def _blanked(jaxpr: Any, dtype: Any) -> tuple[Any, np.ndarray, list[Any]]:
    """The canonical trace with blanks, its small numbers in one vector, and its large arrays."""
    small, large = [np.zeros(0, dtype)], []

    def taken(value: Any) -> np.ndarray:
        if np.size(value) > MOST_PACKED:
            large.append(value)
        else:
            small.append(np.ravel(np.asarray(value, dtype)))
        return np.zeros(np.shape(value), dtype)

    def step(equation: JaxprEqn) -> JaxprEqn:
        atoms = [
            Literal(taken(atom.val), atom.aval) if _is_blank(equation, index, dtype) else atom  # type: ignore[union-attr]
            for index, atom in enumerate(equation.invars)
        ]
        return equation.replace(invars=atoms)

    pairs = zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True)
    constants = [taken(value) if v.aval.dtype == dtype else value for v, value in pairs]
    blank = ClosedJaxpr(jaxpr.jaxpr.replace(eqns=list(map(step, jaxpr.eqns))), constants)
    return Canon().jaxpr(blank, None), np.concatenate(small), large


def _evaluate(jaxpr: Any, small: Any, large: list[Any], *inputs: Any) -> list[Any]:
    """Run a blank trace, and take its numbers in the order in which ``_blanked`` gave them."""
    arrays, used = iter(large), 0

    def take(like: Any) -> Any:
        nonlocal used
        if like.size > MOST_PACKED:
            return next(arrays)
        used += like.size
        return jax.lax.slice_in_dim(small, used - like.size, used).reshape(like.shape)

    pairs = zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True)
    known = {v: take(v.aval) if v.aval.dtype == small.dtype else value for v, value in pairs}
    known.update(zip(jaxpr.jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        values = [
            take(atom.aval) if _is_blank(equation, index, small.dtype) else read(atom)
            for index, atom in enumerate(equation.invars)
        ]
        known.update(zip(equation.outvars, bind(equation, *values), strict=True))
    return list(map(read, jaxpr.jaxpr.outvars))
