"""Interval arithmetic on a traced function (Moore, 1966), which bounds its values over a box.

An operation that has no rule here may take any value. Rounding is not directed, and values
beyond 1e123, or 1e15 in float32, count as that large.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from .._base.checks import is_real
from .closure import Closure
from .jaxprs import bind, called, interpret, type_of
from .structure import MOVES, PRODUCTS

LARGEST = 0.4  # a power of the largest number. It stands for infinity, and can be multiplied.
# Functions that are monotone on each side of 0.
_MONOTONE = frozenset(
    {"asinh", "atan", "cbrt", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "integer_pow", "log"}
    | {"log1p", "logistic", "pow", "rsqrt", "sinh", "sqrt", "square", "tanh"}
)


class Interval(NamedTuple):
    lower: Array
    upper: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Interval":
        """With finite ends. NaN means that nothing is known."""
        most = float(jnp.finfo(lower.dtype).max) ** LARGEST
        return cls(
            jnp.where(jnp.isnan(lower), -most, jnp.clip(lower, -most, most)),
            jnp.where(jnp.isnan(upper), most, jnp.clip(upper, -most, most)),
        )


Value = Interval | Array  # a constant stays as it is


def enclose(function: Closure, box: Interval) -> Interval:
    """Bounds on a function from one array to one array."""
    arguments: list[Value] = [Interval.of(*box)]
    (result,) = function.interpret(arguments, lambda constant: constant, _apply)
    return _ends(result)


def _ends(value: Value) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _apply(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, varying = equation.primitive.name, [v for v in inputs if isinstance(v, Interval)]
    if not varying:
        return bind(equation, *inputs)
    if (body := called(equation)) is not None:
        return interpret(body, inputs, lambda constant: constant, _apply)
    results = [type_of(variable) for variable in equation.outvars]
    if not all(map(is_real, [*results, *(value.lower for value in varying)])):
        return list(map(_unknown, results))

    def operation(*arrays: Array) -> Array:
        return bind(equation, *arrays)[0]

    lowers, uppers = zip(*map(_ends, inputs), strict=True)
    if name in MOVES:
        return list(map(Interval.of, bind(equation, *lowers), bind(equation, *uppers)))
    if name == "neg":
        return [Interval(-uppers[0], -lowers[0])]
    if name == "sub":
        return [Interval.of(operation(lowers[0], uppers[1]), operation(uppers[0], lowers[1]))]
    if name in PRODUCTS and len(inputs) == 2:
        return [_product(operation, *map(_ends, inputs))]
    if name == "div":
        return [_product(jnp.multiply, _ends(inputs[0]), _image(jnp.reciprocal, _ends(inputs[1])))]
    if name in _MONOTONE and len(varying) == 1:
        return [_image(functools.partial(_with_operand, operation, inputs), varying[0])]
    return list(map(_unknown, results))


def _with_operand(operation: Callable[..., Array], inputs: list[Value], operand: Array) -> Array:
    return operation(*(operand if isinstance(value, Interval) else value for value in inputs))


def _unknown(like: jax.core.ShapedArray) -> Interval:
    """For whole numbers the ends mean nothing: whatever reads them is unknown too."""
    if not is_real(like):
        return Interval(*[jnp.zeros(like.shape, like.dtype)] * 2)
    return Interval.of(*[jnp.full(like.shape, jnp.nan, like.dtype)] * 2)


def _image(function: Callable[[Array], Array], x: Interval) -> Interval:
    """The extremes lie at the ends or at 0, unless there is a pole between."""
    nearest_zero = jnp.clip(0, x.lower, x.upper)
    values = jnp.stack([function(x.lower), function(nearest_zero), function(x.upper)])
    has_pole = (x.lower < 0) & jnp.isinf(values[1])
    is_unknown = has_pole | jnp.isnan(values).any(axis=0)
    return Interval.of(*(jnp.where(is_unknown, jnp.nan, v) for v in (values.min(0), values.max(0))))


def _product(times: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    """For any bilinear operation, from the positive and the negative parts of its factors."""

    def least(a: Interval) -> Array:
        (a_low, a_high), (b_low, b_high) = a, b
        plus, minus = functools.partial(jnp.maximum, 0), functools.partial(jnp.minimum, 0)
        by_positive_b = times(plus(a_low), plus(b_low)) + times(minus(a_low), plus(b_high))
        by_negative_b = times(plus(a_high), minus(b_low)) + times(minus(a_high), minus(b_high))
        return by_positive_b + by_negative_b

    return Interval.of(least(a), -least(Interval(-a.upper, -a.lower)))
