"""Running a traced function with other rules for its operations."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import Jaxpr, JaxprEqn, Literal

Value = TypeVar("Value")


def bind(equation: JaxprEqn, *arrays: Any) -> list[Any]:
    """Apply an equation's operation as JAX would."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def interpret(
    jaxpr: Jaxpr,
    constants: Sequence[Any],
    inputs: Sequence[Value],
    lift: Callable[[Any], Value],
    rule: Callable[[JaxprEqn, list[Value]], list[Value]],
) -> list[Value]:
    """Interpret a jaxpr with one rule for its operations. ``lift`` wraps the constants."""
    known = dict(zip(jaxpr.constvars, map(lift, constants), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Value]:
        return [lift(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = interpret(inner.jaxpr, inner.consts, read(equation.invars), lift, rule)
        else:
            results = rule(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
