"""Running a traced function with other rules for its operations."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import Jaxpr, JaxprEqn, Literal

Value = TypeVar("Value")

_CALLS = frozenset({"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})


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
            results = interpret_call(equation.params["jaxpr"], read(equation.invars), lift, rule)
        else:
            results = rule(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def interpret_call(
    jaxpr: Any,
    inputs: Sequence[Value],
    lift: Callable[[Any], Value],
    rule: Callable[[JaxprEqn, list[Value]], list[Value]],
) -> list[Value]:
    """Interpret a jaxpr, open or closed, that is a parameter of an operation."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    return interpret(inner, getattr(jaxpr, "consts", ()), inputs, lift, rule)


def called(equation: JaxprEqn) -> Any:
    """The jaxpr that an operation merely calls, if its rules for derivatives are set aside."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("call_jaxpr") or equation.params["jaxpr"]


def scan_carry(equation: JaxprEqn) -> slice:
    """Which inputs of a scan are carried. Fixed ones come before them, and sliced ones after.

    Releases of JAX differ in the parameters that say so, but the ranks tell.
    """
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    end = unstacked(equation.invars, body.in_avals)
    return slice(end - unstacked(equation.outvars, body.out_avals), end)
