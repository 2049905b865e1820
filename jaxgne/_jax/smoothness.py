"""Whether a traced function can kink or jump, as its operations show.

Only operations that depend on the function's arguments count. So ``maximum(x, 0)`` has a kink, and
``maximum(params, 0) * x`` has none.
"""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .closure import Closure
from .jaxprs import AnyJaxpr, called, inputs_of, interpret, opened, scan_carry, type_of
from .structure import PRODUCTS


class Operations(enum.IntFlag):
    """The kinds of operation that keep a function from being smooth everywhere."""

    NONE = 0
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()
    ABS = enum.auto()
    SORT = enum.auto()
    NORM = enum.auto()  # a root of squares or products, which has a kink where they vanish
    COMPARISON = enum.auto()
    ROUNDING = enum.auto()
    OPAQUE = enum.auto()  # whose own operations cannot be read
    LOGARITHM = enum.auto()  # smooth, but with a finite slope where it is not defined
    STOP = enum.auto()  # stop_gradient: smooth, but its slope is not that of its value

    KINKS = MAXIMUM | MINIMUM | ABS | SORT | NORM
    JUMPS = COMPARISON | ROUNDING | OPAQUE
    NONSMOOTH = KINKS | JUMPS


_KINDS = {
    **dict.fromkeys(["cummax", "max", "reduce_max", "reduce_window_max"], Operations.MAXIMUM),
    **dict.fromkeys(["cummin", "min", "reduce_min", "reduce_window_min"], Operations.MINIMUM),
    "scatter-max": Operations.MAXIMUM,
    "scatter-min": Operations.MINIMUM,
    "clamp": Operations.MAXIMUM | Operations.MINIMUM,
    "abs": Operations.ABS,
    "stop_gradient": Operations.STOP,
    **dict.fromkeys(["approx_top_k", "sort", "top_k"], Operations.SORT),
    **dict.fromkeys(
        ["argmax", "argmin", "eq", "ge", "gt", "le", "lt", "ne"], Operations.COMPARISON
    ),
    **dict.fromkeys(["atan2", "ceil", "floor", "rem", "round", "sign"], Operations.ROUNDING),
    **dict.fromkeys(["call_hi_primitive", "ffi_call"], Operations.OPAQUE),
    **dict.fromkeys(["atanh", "log", "log1p"], Operations.LOGARITHM),
}
_ROOTS, _POWERS = frozenset({"cbrt", "pow", "sqrt"}), frozenset({"integer_pow", "pow", "square"})
_CONSTANT, _VARIES, _HAS_PRODUCT = range(3)


def nonsmooth_operations(function: Closure) -> Operations:
    """The kinds of operation, at any depth, that act on what depends on the arguments."""
    search = _Search()
    function.interpret([_VARIES] * len(function.argument_types), lambda _: _CONSTANT, search.apply)
    return search.found


class _Search:
    """Runs a jaxpr on marks, each of which says how a value depends on the arguments."""

    def __init__(self) -> None:
        self.found = Operations.NONE

    def apply(self, equation: JaxprEqn, marks: list[int]) -> list[int]:
        name, params, mark = equation.primitive.name, equation.params, max(marks, default=_CONSTANT)
        if mark == _CONSTANT or _only_guards_against_nan(equation):
            return [_CONSTANT] * len(equation.outvars)
        if (body := called(equation)) is not None:
            return self._call(body, marks)
        if name == "scan":
            return self._scan(equation, marks)
        if name == "cond":
            cases = [self._call(branch, marks[1:]) for branch in params["branches"]]
            return [max(marks[0], *each) for each in zip(*cases, strict=True)]
        for inner in jaxprs_in_params(params):  # as in a while loop; any of its inputs may vary
            body, constants = opened(inner)
            self._call(inner, [mark] * (len(inputs_of(body)) - len(constants)))
        is_norm = name in _ROOTS and marks[0] == _HAS_PRODUCT
        self.found |= Operations.NORM if is_norm else _kind(equation)
        multiplies = name in _POWERS or (name in PRODUCTS and marks.count(_CONSTANT) == 0)
        return [_HAS_PRODUCT if multiplies else mark] * len(equation.outvars)

    def _call(self, jaxpr: AnyJaxpr, marks: Sequence[int]) -> list[int]:
        return interpret(jaxpr, marks, lambda _: _CONSTANT, self.apply)

    def _scan(self, equation: JaxprEqn, marks: list[int]) -> list[int]:
        """Raise the marks of the carry until a step leaves them as they are."""
        carried, marks = scan_carry(equation), list(marks)
        while True:
            results, before = self._call(equation.params["jaxpr"], marks), marks[carried]
            marks[carried] = map(max, before, results)
            if marks[carried] == before:
                return before + results[len(before) :]


def _kind(equation: JaxprEqn) -> Operations:
    """An operation that is not listed jumps if it turns real numbers into whole ones."""
    name = equation.primitive.name
    reads_reals, gives_reals = (
        any(jnp.issubdtype(type_of(atom).dtype, jnp.inexact) for atom in side)
        for side in (equation.invars, equation.outvars)
    )
    if "callback" in name:
        return Operations.OPAQUE if gives_reals else Operations.NONE
    if not reads_reals:
        return Operations.NONE
    return _KINDS.get(name, Operations.NONE if gives_reals else Operations.ROUNDING)


def _only_guards_against_nan(equation: JaxprEqn) -> bool:
    """``isfinite`` and ``isnan``, which is x != x, are constant within a function's domain."""
    name, operands = equation.primitive.name, equation.invars
    return name == "is_finite" or (name == "ne" and operands[0] is operands[1])
