"""Changing one kind of operation in a traced function, within its calls and loops too."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax
from jax.extend.core import JaxprEqn

from .closure import Closure
from .jaxprs import equations, is_jaxpr, replaced

J = TypeVar("J")  # a jaxpr, open or closed


def see_through(function: Closure) -> Closure:
    """The same values, with derivatives that no ``stop_gradient`` holds back.

    In a cost, a ``stop_gradient`` marks what a player takes as given. Once the gradient is taken it
    has done its work. The library's own code uses ``frozen``, which this leaves alone.
    """
    jaxpr = _rewritten(function.jaxpr, "stop_gradient", lambda e: e.replace(primitive=lax.copy_p))
    return function._replace(jaxpr=jaxpr)


def batchable(jaxpr: J) -> J:
    """Let ``vmap``, which solvers use, run callbacks one by one unless they name another way."""

    def change(equation: JaxprEqn) -> JaxprEqn:
        method = equation.params["vmap_method"] or "sequential"
        return equation.replace(params=equation.params | {"vmap_method": method})

    return _rewritten(jaxpr, "pure_callback", change)


def with_inner(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """The operation with each jaxpr among its parameters changed, or itself if none changes."""

    def changed(value: Any) -> Any:
        if not isinstance(value, tuple):
            return change(value) if is_jaxpr(value) else value
        items = list(map(changed, value))
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(value, "_make", tuple)(items)

    params = {name: changed(value) for name, value in equation.params.items()}
    if all(params[name] is value for name, value in equation.params.items()):
        return equation
    return equation.replace(params=params)


def _rewritten(jaxpr: Any, name: str, change: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """Change each operation of one primitive."""
    if all(equation.primitive.name != name for equation in equations(jaxpr)):
        return jaxpr
    within = functools.partial(_rewritten, name=name, change=change)
    steps = [change(e) if e.primitive.name == name else with_inner(e, within) for e in jaxpr.eqns]
    return replaced(jaxpr, eqns=steps)
