"""What a traced function's operations reveal: whether it is affine, and how large its slopes are.

The analyses treat an operation that they do not know with caution, so that it costs speed only.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .closure import Closure
from .jaxprs import (
    AnyJaxpr,
    bind,
    called,
    equations,
    inputs_of,
    interpret,
    opened,
    scan_carry,
    type_of,
)

T = TypeVar("T")

# Operations that only move or add up entries.
MOVES = frozenset(
    {"add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "pad", "reduce_sum", "reshape", "rev"}
    | {"scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "tile"}
    | {"transpose", "unstack", "bcoo_extract", "bcoo_todense", "bcsr_extract", "bcsr_todense"}
)
_SIGNED = frozenset({"neg", "scatter-sub", "sub"})
PRODUCTS = frozenset(
    {"mul", "dot_general", "conv_general_dilated"}
    | {"bcoo_dot_general", "bcoo_dot_general_sampled", "bcsr_dot_general"}
)
# Operations from sparse matrices to the data and the indices of another.
_SPARSE_RESULTS = frozenset({"bcoo_sort_indices", "bcoo_spdot_general", "bcoo_transpose"})
_COMPLEX = frozenset({"complex", "conj", "fft", "imag", "real"})
_CONSTANT, _AFFINE, _NONLINEAR = range(3)


def is_affine(function: Closure) -> bool:
    """Whether the function is provably affine in its arguments."""
    arguments = [_AFFINE] * len(function.argument_types)
    degrees = function.interpret(arguments, lambda _: _CONSTANT, _degree)
    return all(degree <= _AFFINE for degree in degrees)


def largest_array(function: Closure) -> int:
    """The entries of the largest array that a function reads or computes."""
    steps = equations(function.jaxpr)
    types = (type_of(atom) for step in steps for atom in (*step.invars, *step.outvars))
    return max((getattr(like, "size", 0) for like in types), default=0)


def is_affine_in(jaxpr: AnyJaxpr, *indices: int) -> bool:
    """Whether a jaxpr is provably affine in some of its inputs, when the others are fixed."""
    return _degree_in(jaxpr, indices) <= _AFFINE


def reads(jaxpr: AnyJaxpr, *indices: int) -> bool:
    """Whether the results of a jaxpr may depend on some of its inputs."""
    return _degree_in(jaxpr, indices) > _CONSTANT


def _degree_in(jaxpr: AnyJaxpr, indices: tuple[int, ...]) -> int:
    body, constants = opened(jaxpr)
    count = len(inputs_of(body)) - len(constants)
    inputs = [_AFFINE if k in indices else _CONSTANT for k in range(count)]
    return max(_call_degrees(jaxpr, inputs), default=_CONSTANT)


def _degree(equation: JaxprEqn, degrees: list[int]) -> list[int]:
    name, highest = equation.primitive.name, max(degrees, default=_CONSTANT)
    if highest == _CONSTANT:
        degree = _CONSTANT
    elif name == "scan":
        return _scan_degrees(equation, degrees)
    elif name == "cond" and degrees[0] == _CONSTANT:
        cases = (_call_degrees(branch, degrees[1:]) for branch in equation.params["branches"])
        return [max(each) for each in zip(*cases, strict=True)]
    elif called(equation) is not None and not name.startswith("custom"):  # may have other slopes
        return _call_degrees(called(equation), degrees)
    elif name in _SPARSE_RESULTS:
        return [min(sum(degrees), _NONLINEAR), max(degrees[1::2])]
    elif not all(jnp.issubdtype(type_of(out).dtype, jnp.floating) for out in equation.outvars):
        degree = _NONLINEAR
    elif name in MOVES or name in _SIGNED or (name == "div" and degrees[1] == _CONSTANT):
        degree = highest
    elif name in PRODUCTS:
        degree = sum(degrees)
    elif name == "integer_pow" and equation.params["y"] >= 0:
        degree = highest * equation.params["y"]
    else:
        degree = _NONLINEAR
    return [min(degree, _NONLINEAR)] * len(equation.outvars)


def _call_degrees(jaxpr: Any, degrees: list[int]) -> list[int]:
    return interpret(jaxpr, degrees, lambda _: _CONSTANT, _degree)


def _scan_degrees(equation: JaxprEqn, degrees: list[int]) -> list[int]:
    """Raise the degrees of the carry until a step leaves them as they are."""
    carried, degrees = scan_carry(equation), list(degrees)
    while True:
        results, before = _call_degrees(equation.params["jaxpr"], degrees), degrees[carried]
        degrees[carried] = map(max, before, results)
        if degrees[carried] == before:
            return before + results[len(before) :]


def absolute(linear: Callable[[Any], T], example: Any) -> Callable[[Any], T]:
    """Turn the map v ↦ Mv into v ↦ |M|v, for v ≥ 0, without forming M.

    The map runs with every coefficient made positive. Where its terms cancel, the result is an
    upper bound. A loop or an unknown operation keeps its signs inside, as a rotation must if its
    powers are not to grow. The result can then be too small, which makes a relative test stricter.
    """
    function = Closure(linear, example)

    def apply(vector: Any) -> T:
        inputs = [(leaf, True) for leaf in jax.tree.leaves(vector)]
        outputs = function.interpret(inputs, lambda constant: (constant, False), _unsigned)
        return jax.tree.unflatten(function.result, [jnp.asarray(value) for value, _ in outputs])

    return apply


def _unsigned(equation: JaxprEqn, inputs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    """Apply one operation without its signs. Each value comes with whether it depends on v."""
    name, varies = equation.primitive.name, any(flag for _, flag in inputs)
    values = [value for value, _ in inputs]
    if varies and (body := called(equation)) is not None:
        return interpret(body, inputs, lambda constant: (constant, False), _unsigned)
    if varies and name in ("sub", "neg"):
        return [(sum(values[1:], values[0]), True)]
    if varies and name in _COMPLEX:
        return [(_complex_bound(equation, inputs), True)]
    scales = name in PRODUCTS or name == "div"
    if varies and scales:
        values = [value if flag else _magnitude(value) for value, flag in inputs]
    results = bind(equation, *values)
    if varies and not scales and name not in MOVES:
        results = list(map(_magnitude, results))
    return [(value, varies) for value in results]


def _magnitude(value: Any) -> Any:
    """The absolute value, which keeps a complex type."""
    return jnp.abs(value).astype(jnp.result_type(value))


def _complex_bound(equation: JaxprEqn, inputs: list[tuple[Any, bool]]) -> Any:
    """A bound on the moduli of an operation's result, from bounds on those of its inputs."""
    result: Any = equation.outvars[0].aval
    bound: Any = sum(jnp.abs(value) for value, varies in inputs if varies)
    if equation.primitive.name == "fft":  # whose coefficients all have one modulus
        lengths, kind = equation.params["fft_lengths"], equation.params["fft_type"].name
        bound = bound.sum(tuple(range(-len(lengths), 0)), keepdims=True)
        bound *= {"IFFT": 1 / math.prod(lengths), "IRFFT": 2 / math.prod(lengths)}.get(kind, 1)
    return jnp.broadcast_to(bound, result.shape).astype(result.dtype)
