"""Whether a traced function's slopes are all finite wherever its value is.

Forward mode needs that, since it multiplies the slopes that it does not follow by 0. A root fails
at 0. So does 1 / (1 + exp(x)), which hides an infinite intermediate value from its result.
"""

from jax.extend.core import JaxprEqn

from .closure import Closure
from .structure import MOVES, PRODUCTS

_CONSTANT, _FINITE, _MAY_BE_INFINITE, _MAY_HIDE = range(4)  # a value's marks, in rising doubt

# An infinite operand makes the result of these infinite or NaN, or is dropped with its slope.
_TRANSPARENT = MOVES | PRODUCTS | {"abs", "neg", "square", "stop_gradient", "sub"}
_BOUNDED_SLOPE = frozenset(
    {"cos", "eq", "ge", "gt", "le", "logistic", "lt", "max", "min", "ne", "sin", "tanh"}
)
_WITH_POLES = frozenset({"div", "exp", "expm1", "integer_pow", "log", "log1p"})


def has_finite_slopes(function: Closure) -> bool:
    """It is False for any operation that is not known."""
    marks = function.interpret([_FINITE] * len(function.argument_types), lambda _: _CONSTANT, _mark)
    return max(marks) < _MAY_HIDE


def _mark(equation: JaxprEqn, marks: list[int]) -> list[int]:
    name, worst = equation.primitive.name, max(marks, default=_CONSTANT)
    is_product = name == "integer_pow" and equation.params["y"] > 0
    is_product |= name == "div" and marks[1] == _CONSTANT
    if worst == _CONSTANT or name in _TRANSPARENT or is_product:
        mark = worst
    elif name == "div" and marks[1] == _FINITE:
        mark = max(marks[0], _MAY_BE_INFINITE)
    elif name in _BOUNDED_SLOPE | _WITH_POLES and worst == _FINITE:
        mark = _MAY_BE_INFINITE if name in _WITH_POLES else _FINITE
    else:
        mark = _MAY_HIDE
    return [mark] * len(equation.outvars)
