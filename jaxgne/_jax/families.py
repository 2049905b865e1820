"""Functions that differ only in their numbers, merged into one that ``vmap`` can run.

Functions made in a loop, such as ``lambda x: w[i] * x[i] ** 2``, trace to the same operations with
other constants and other slices. Merged, they compile once rather than once each.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .._base.checks import is_key, is_traced
from .jaxprs import opened, replaced, type_of
from .program import NotReplayable, Program, are_equal, with_literals_as_constants

LEAST_FAMILY = 8  # fewer functions run faster apart


class Family(NamedTuple):
    """Function ``members[k]`` is ``function(row k of numbers, *arguments)``."""

    members: list[int]
    numbers: dict[int, Array] | None  # None for a function on its own
    function: Callable[..., Array]


def families(
    functions: Sequence[Callable[..., Array]], labels: Sequence[Hashable], *examples: Any
) -> list[Family]:
    """Group functions with one result. Only those with equal labels can share a family."""

    def alone(index: int) -> Family:
        return Family([index], None, lambda _, *arguments: functions[index](*arguments))

    if len(functions) < LEAST_FAMILY:
        return list(map(alone, range(len(functions))))
    groups: dict[Any, dict[int, list[Any]]] = defaultdict(dict)
    for index, (function, label) in enumerate(zip(functions, labels, strict=True)):
        traced = _with_movable_slices(jax.make_jaxpr(function)(*examples))
        jaxpr, numbers = opened(with_literals_as_constants(traced, lambda *_: True))
        try:
            groups[label, Program.of(jaxpr)][index] = numbers
        except NotReplayable:
            groups[index, None][index] = numbers
    found: list[Family] = []
    for (_, program), members in groups.items():
        found += (
            [_merged(program, members)] if len(members) >= LEAST_FAMILY else map(alone, members)
        )
    return found


def _with_movable_slices(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Make the start of each slice a literal, so that it counts among the numbers."""
    whole_number = jax.core.ShapedArray((), np.int32)

    def movable(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name != "slice" or set(equation.params["strides"] or [1]) != {1}:
            return equation
        starts = [Literal(np.int32(k), whole_number) for k in equation.params["start_indices"]]
        params = {"slice_sizes": type_of(equation.outvars[0]).shape}
        operands = [*equation.invars, *starts]
        return equation.replace(primitive=lax.dynamic_slice_p, invars=operands, params=params)

    return replaced(traced, eqns=list(map(movable, traced.eqns)))


def _merged(program: Program, members: dict[int, list[Any]]) -> Family:
    """The numbers on which the members agree stay constants, and the others are stacked."""

    def stack(column: Sequence[Any]) -> Any:
        return jnp.stack(column) if is_traced(column) or is_key(column[0]) else np.stack(column)

    columns = list(zip(*members.values(), strict=True))
    differing = {
        place: stack(column)
        for place, column in enumerate(columns)
        if not all(are_equal(number, column[0]) for number in column)
    }

    def function(own: dict[int, Array], *arguments: Any) -> Array:
        numbers = [own.get(place, column[0]) for place, column in enumerate(columns)]
        return program(numbers, *jax.tree.leaves(arguments))[0]

    return Family(list(members), differing, function)
