"""Functions that differ only in their numbers, merged into one that ``vmap`` can run.

Functions made in a loop, such as ``lambda x: w[i] * x[i] ** 2``, trace to the same operations with
other constants and other slices. Merged, they compile once rather than once each.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .checks import is_key, is_traced
from .interpreter import bind

LEAST_FAMILY = 8  # fewer functions run faster apart


class Family(NamedTuple):
    """Function ``members[k]`` is ``function(row k of numbers, *arguments)``."""

    members: list[int]
    numbers: Any
    function: Callable[..., Any]


def families(
    functions: Sequence[Callable[..., Any]], labels: Sequence[Any], *examples: Any
) -> list[Family]:
    """Group functions with one result. Only those with equal labels can share a family."""

    def alone(index: int) -> Family:
        return Family([index], None, lambda _, *arguments: functions[index](*arguments))

    if len(functions) < LEAST_FAMILY:
        return list(map(alone, range(len(functions))))
    traces, groups = [jax.make_jaxpr(f)(*examples) for f in functions], defaultdict(list)
    for index, (trace, label) in enumerate(zip(traces, labels, strict=True)):
        groups[label, _outline(trace)].append(index)
    found: list[Family] = []
    for members in groups.values():
        if len(members) < LEAST_FAMILY:
            found += map(alone, members)
        else:
            found.append(Family(members, *_merged([traces[index] for index in members])))
    return found


def _is_window(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "slice" and set(equation.params["strides"] or [1]) == {1}


def _outline(trace: ClosedJaxpr) -> Any:
    """All of a trace but its constants, its literals and where its slices start."""
    jaxpr = trace.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    number = {variable: index for index, variable in enumerate(variables)}

    def wires(atoms: Sequence[Any]) -> Any:
        return tuple(atom.aval if isinstance(atom, Literal) else number[atom] for atom in atoms)

    steps = tuple(
        (e.primitive, wires(e.invars), () if _is_window(e) else tuple(sorted(e.params.items())))
        for e in jaxpr.eqns
    )
    return tuple(variable.aval for variable in variables), steps, wires(jaxpr.outvars)


def _numbers(trace: ClosedJaxpr) -> list[Any]:
    """What ``_outline`` leaves out, in the order in which ``_merged`` reads it."""

    def literals(atoms: Sequence[Any]) -> list[Any]:
        return [np.asarray(a.val, a.aval.dtype) for a in atoms if hasattr(a, "val")]

    found = list(trace.consts)
    for equation in trace.jaxpr.eqns:
        found += literals(equation.invars)
        found += (
            [np.array(equation.params["start_indices"], np.int32)] if _is_window(equation) else []
        )
    return found + literals(trace.jaxpr.outvars)


def _merged(traces: list[ClosedJaxpr]) -> tuple[Any, Callable[..., Any]]:
    def same(a: Any, b: Any) -> bool:
        return a is b or (not (is_traced(a, b) or is_key(a)) and np.array_equal(a, b))

    def stack(column: Sequence[Any]) -> Any:
        return jnp.stack(column) if is_traced(column) or is_key(column[0]) else np.stack(column)

    columns, jaxpr = list(zip(*map(_numbers, traces), strict=True)), traces[0].jaxpr
    differing = {k: stack(c) for k, c in enumerate(columns) if not all(same(v, c[0]) for v in c)}

    def function(own: dict[int, Any], *arguments: Any) -> Any:
        numbers = (own.get(k, column[0]) for k, column in enumerate(columns))
        known = {variable: next(numbers) for variable in jaxpr.constvars}
        known.update(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [next(numbers) if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            if _is_window(equation):
                shape = np.subtract(
                    *(equation.params[f"{end}_indices"] for end in ("limit", "start"))
                )
                results = [lax.dynamic_slice(inputs[0], list(next(numbers)), shape.tolist())]
            else:
                results = bind(equation, *inputs)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)[0]

    return differing, function
