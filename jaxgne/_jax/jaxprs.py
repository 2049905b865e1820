"""Reading a jaxpr, JAX's record of a traced function, and running it with rules of our own.

An *open* jaxpr takes its constants as its first inputs. A *closed* one has their values attached.
Releases of JAX differ in how they store the two, and only this module knows how.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

Value = TypeVar("Value")
Rule = Callable[[JaxprEqn, list[Value]], list[Value]]
AnyJaxpr = Jaxpr | ClosedJaxpr

_ONE_CLASS = Jaxpr is ClosedJaxpr  # type: ignore[comparison-overlap, unused-ignore]
_CALLS = frozenset({"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[Jaxpr, list[Any]]:
    """The open form of any jaxpr, and the constants that were attached to it."""
    if _ONE_CLASS:
        return (jaxpr.with_consts([]) if jaxpr.consts else jaxpr), list(jaxpr.consts)
    return (jaxpr.jaxpr, list(jaxpr.consts)) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, [])


def replaced(jaxpr: Any, constants: Sequence[Any] | None = None, **changes: Any) -> Any:
    """A jaxpr, open or closed as it was, with other ``eqns``, ``constvars`` or constants."""
    if not isinstance(jaxpr, ClosedJaxpr):
        return jaxpr.replace(**changes)
    constants = jaxpr.consts if constants is None else list(constants)
    if _ONE_CLASS:
        return jaxpr.replace(**changes, consts=constants)
    return ClosedJaxpr(jaxpr.jaxpr.replace(**changes), constants)


def inputs_of(jaxpr: Jaxpr) -> list[Var]:
    """An open jaxpr's constants, and then its arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """The operations of a jaxpr at every depth: within its calls, loops and branches too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def bind(equation: JaxprEqn, *arrays: Any) -> list[Any]:
    """Apply an equation's operation as JAX would."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def interpret(
    jaxpr: AnyJaxpr, inputs: Sequence[Value], lift: Callable[[Any], Value], rule: Rule[Value]
) -> list[Value]:
    """Run a jaxpr on values of any kind, with one rule for all of its operations.

    ``lift`` turns a literal, or a constant that is attached, into such a value.
    """
    jaxpr, constants = opened(jaxpr)
    known = dict(zip(inputs_of(jaxpr), [*map(lift, constants), *inputs], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Value]:
        return [lift(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = interpret(equation.params["jaxpr"], read(equation.invars), lift, rule)
        else:
            results = rule(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def called(equation: JaxprEqn) -> AnyJaxpr | None:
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


def type_of(atom: Var | Literal) -> Any:
    """The shape and number type of a variable, which JAX's annotations leave abstract."""
    return atom.aval
