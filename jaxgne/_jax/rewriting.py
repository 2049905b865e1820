"""Changing one kind of operation in a traced function, within its calls and loops too."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import JaxprEqn

from .closure import Closure
from .jaxprs import bind, equations, is_jaxpr, replaced

J = TypeVar("J")  # a jaxpr, open or closed


def see_through(function: Closure) -> Closure:
    """The same values, with derivatives that no ``stop_gradient`` holds back.

    In a cost, a ``stop_gradient`` marks what a player takes as given. Once the gradient is taken it
    has done its work. The library's own code uses ``frozen``, which this leaves alone.
    """
    jaxpr = _rewritten(function.jaxpr, "stop_gradient", lambda e: e.replace(primitive=lax.copy_p))
    return function._replace(jaxpr=jaxpr)


def with_stops_held(function: Closure, reference: Any) -> Callable[[Any], Any]:
    """A function of one argument, in which each ``stop_gradient`` keeps its value at a reference.

    That is the cost as a price taker sees it. A stop within a call, a loop or a branch is left
    alone: JAX has its own in functions such as ``solve``, and they mark nothing as given.
    """
    stops = {id(step) for step in function.jaxpr.eqns if step.primitive.name == "stop_gradient"}

    def apply(equation: JaxprEqn, pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        held, moved = ([pair[side] for pair in pairs] for side in (0, 1))
        if id(equation) in stops:
            moved = held
        return list(zip(bind(equation, *held), bind(equation, *moved), strict=True))

    def held(argument: Any) -> Any:
        pairs = list(zip(jax.tree.leaves(reference), jax.tree.leaves(argument), strict=True))
        results = function.interpret(pairs, lambda constant: (constant, constant), apply)
        return jax.tree.unflatten(function.result, [moved for _, moved in results])

    return held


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
