"""Searching and changing a traced function, within its calls, loops and branches too."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .closure import Closure

# The programs of a solve. Within a cost, one keeps derivatives out of its iterations on purpose.
_SOLVES = frozenset({"solve_one", "retraced", "run_traced", "_select", "_unroll"})


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def map_inner(change: Callable[[Any], Any], value: Any) -> Any:
    """Change the jaxprs in a parameter of an operation. If none changes, return it as it is."""
    if not isinstance(value, tuple):
        return change(value) if is_jaxpr(value) else value
    items = [map_inner(change, item) for item in value]
    if all(new is old for new, old in zip(items, value, strict=True)):
        return value
    return getattr(value, "_make", tuple)(items)


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """The operations of a jaxpr, open or closed, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def see_through(function: Closure) -> Closure:
    """The same values, with derivatives that no ``stop_gradient`` holds back."""
    jaxpr = _rewritten(function.jaxpr, "stop_gradient", lambda e: e.replace(primitive=lax.copy_p))
    return function._replace(jaxpr=jaxpr)


def batchable(jaxpr: Any) -> Any:
    """Let ``vmap``, which solvers use, run callbacks one by one unless they name another way."""

    def change(equation: JaxprEqn) -> JaxprEqn:
        method = equation.params["vmap_method"] or "sequential"
        return equation.replace(params=equation.params | {"vmap_method": method})

    return _rewritten(jaxpr, "pure_callback", change)


def _rewritten(jaxpr: Any, name: str, change: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """Change each operation of one name."""
    if all(equation.primitive.name != name for equation in equations(jaxpr)):
        return jaxpr
    within = functools.partial(_rewritten, name=name, change=change)
    if isinstance(jaxpr, ClosedJaxpr) and jaxpr.jaxpr is not jaxpr:
        return jaxpr.replace(jaxpr=within(jaxpr.jaxpr))

    def changed(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name == name:
            return change(equation)
        if equation.params.get("name") in _SOLVES:
            return equation
        params = {key: map_inner(within, value) for key, value in equation.params.items()}
        return equation.replace(params=params)

    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))
