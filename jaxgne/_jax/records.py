"""The recorded functions within a game, which are part of its structure and not of its leaves.

Before a game is compiled, its functions' numbers are taken out and become arguments. So a compiled
program holds none of the user's arrays, and serves every game with the same operations.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._base.checks import is_real, is_traced
from .._base.pytree import Pytree
from .recording import Numbers, Recorded

T = TypeVar("T")


class Hoisted(NamedTuple):
    """The numbers of all the functions in a tree."""

    arrays: tuple[Any, ...]  # each once, however many functions read it
    scalars: tuple[Any, ...]  # a vector for each function


@dataclasses.dataclass(frozen=True)
class Blank:
    """A record without its numbers, and where they are among the ``Hoisted`` ones."""

    record: Recorded
    arrays: tuple[int, ...]
    scalars: int


def without_numbers(tree: T, dtype: np.dtype, kept: object = None) -> tuple[T, Hoisted]:
    """Take the numbers out of each record whose trace alone will serve, but for one ``kept``."""
    arrays: dict[int, tuple[int, Any]] = {}
    scalars: list[Any] = []

    def blank(record: Recorded) -> Recorded | Blank:
        if record is kept or not _trace_serves(record, dtype):
            return record
        numbers = record._numbers
        assert numbers is not None
        places = tuple(arrays.setdefault(id(a), (len(arrays), a))[0] for a in numbers.arrays)
        scalars.append(numbers.scalars)
        return Blank(record._with_numbers(None), places, len(scalars) - 1)

    tree = _replaced(tree, Recorded, blank)
    return tree, Hoisted(tuple(array for _, array in arrays.values()), tuple(scalars))


def with_numbers(tree: T, hoisted: Hoisted | None) -> T:
    """The inverse of ``without_numbers``."""
    if hoisted is None:
        return tree

    def filled(blank: Blank) -> Recorded:
        arrays = tuple(hoisted.arrays[place] for place in blank.arrays)
        return blank.record._with_numbers(Numbers(arrays, hoisted.scalars[blank.scalars]))

    return _replaced(tree, Blank, filled)


def records(tree: object) -> Iterator[Recorded]:
    """The records in a tree that still have their numbers."""
    if isinstance(tree, Recorded):
        yield tree
    elif isinstance(tree, (Pytree, tuple)):
        for part in vars(tree).values() if isinstance(tree, Pytree) else tree:
            yield from records(part)


def holds_tracers(tree: object) -> bool:
    """Whether a function that has kept its numbers closes over a tracer."""
    return is_traced([record._numbers for record in records(tree)])


def needs_one_trace(tree: object) -> bool:
    """Whether a function has a custom rule that works only within the trace that calls it."""
    return not all(record._trace.replayable for record in records(tree))


def uses_differences(tree: object) -> bool:
    """Whether the slopes of some function in a tree are only estimates."""
    return any(record._slopes and record._slopes.by_differences for record in records(tree))


def can_stand_for(first: Any, other: Any) -> bool:
    """Whether two tree structures agree, but for the types that their functions were traced on."""
    if first == other:
        return True
    if isinstance(first, Recorded) and isinstance(other, Recorded):
        shapes = [[np.shape(v) for v in jax.tree.leaves(r._examples)] for r in (first, other)]
        if shapes[0] != shapes[1] or other.__wrapped__ is None or other._has_changed():
            return False
        return first == Recorded(other.__wrapped__, first._examples, other._role, other._moving)
    ours, theirs = _parts(first), _parts(other)
    return 0 < len(ours) == len(theirs) and all(map(can_stand_for, ours, theirs))


def _parts(value: object) -> tuple[Any, ...]:
    """What a tree structure holds, or a tuple within one."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    return value if isinstance(value, tuple) else ()


def _trace_serves(record: Recorded, dtype: np.dtype) -> bool:
    trace = record._trace
    same_types = all(like.dtype == dtype for like in filter(is_real, trace.argument_types))
    return trace.replayable and same_types and trace.wide == jax.config.read("jax_enable_x64")


def _replaced(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, Pytree):
        return value._replace(**{k: _replaced(v, kind, change) for k, v in vars(value).items()})
    return tuple(_replaced(v, kind, change) for v in value) if type(value) is tuple else value
