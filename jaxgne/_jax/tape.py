"""Recording a linear function as triplets, with a rule for each operation.

An array that depends on the input is replaced by the numbers of its nodes. An operation that only
moves entries then runs on those numbers, and one that computes makes new nodes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._base.pytree import Pytree
from .jaxprs import bind, called, interpret, scan_carry

# Operations that only move entries, and which of their operands they move. The rest are indices.
_MOVES = {
    **dict.fromkeys(
        ["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"],
        slice(None),
    ),
    **dict.fromkeys(["stack", "tile", "transpose", "unstack"], slice(None)),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
_COPIES = frozenset(
    {"convert_element_type", "copy", "device_put", "name", "optimization_barrier"}
    | {"reduce_precision", "sharding_constraint"}
)
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}


class NoRule(Exception):
    """The function cannot be recorded."""


class Nodes(Pytree):
    """An array that depends on the input, as the node number of each entry."""

    numbers: Array


def as_nodes(value: Any) -> Array:
    """Node numbers. What a linear function adds to its input, or joins to it, can only be zero."""
    return value.numbers if _varies(value) else jnp.zeros(jnp.shape(value), jnp.int32)


def _varies(value: Any) -> bool:
    return isinstance(value, Nodes)


class Tape:
    """The triplets recorded so far. Its nodes are numbered from ``first``, which may be traced."""

    def __init__(self, first: Any) -> None:
        self.first, self.count = first, 0
        self.groups: list[tuple[Array, ...]] = []

    def new(self, shape: Sequence[int]) -> Array:
        start, size = self.first + self.count, math.prod(shape)
        self.count += size
        return (start + lax.iota(jnp.int32, size)).reshape(shape)

    def add(self, rows: Array, columns: Array, values: Any) -> None:
        arrays = rows, columns, jnp.asarray(values)
        rank = max(array.ndim for array in arrays)
        self.groups.append(tuple(lax.broadcast_to_rank(array, rank) for array in arrays))

    def call(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        return interpret(jaxpr, inputs, lambda constant: constant, self._apply)

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if not any(map(_varies, inputs)):
            return bind(equation, *inputs)
        if (jaxpr := called(equation)) is not None:
            return self.call(jaxpr, inputs)
        if name == "cond":
            return _cond(self, *inputs, **params)
        if name == "scan":
            return _scan(self, inputs, scan_carry(equation), **params)
        outputs: list[Any] = [variable.aval for variable in equation.outvars]
        if not all(jnp.issubdtype(output.dtype, jnp.floating) for output in outputs):
            raise NoRule(name)
        if name in _COPIES:
            return inputs
        if name in _MOVES:
            inputs[_MOVES[name]] = map(as_nodes, inputs[_MOVES[name]])
            if name == "gather":
                equation = equation.replace(params=params | {"fill_value": 0})
            return list(map(Nodes, bind(equation, *inputs)))
        if name not in _ARITHMETIC:
            raise NoRule(name)
        out = self.new(outputs[0].shape)
        _ARITHMETIC[name](self, out, *inputs, **params)
        return [Nodes(out)]


def _factors(left: Any, right: Any) -> tuple[Array, Array]:
    """The nodes and the coefficients of a product."""
    if _varies(left) and _varies(right):
        raise NoRule("The function is not linear.")
    return (left.numbers, right) if _varies(left) else (right.numbers, left)


def _sum(signs: Sequence[int], tape: Tape, out: Array, *terms: Any, **_: Any) -> None:
    for sign, term in zip(signs, terms, strict=True):
        if _varies(term):
            tape.add(out, term.numbers, sign)


def _mul(tape: Tape, out: Array, left: Any, right: Any, **_: Any) -> None:
    tape.add(out, *_factors(left, right))


def _div(tape: Tape, out: Array, top: Any, bottom: Any, **_: Any) -> None:
    if _varies(bottom):
        raise NoRule("The function is not linear.")
    tape.add(out, top.numbers, jnp.reciprocal(bottom))


def _reduce_sum(tape: Tape, out: Array, terms: Nodes, *, axes: Any, **_: Any) -> None:
    tape.add(jnp.expand_dims(out, axes), terms.numbers, 1)


def _cumsum(tape: Tape, out: Array, terms: Nodes, *, axis: int, reverse: bool) -> None:
    tape.add(out, terms.numbers, 1)
    sums = jnp.moveaxis(out, axis, 0)
    tape.add(*((sums[:-1], sums[1:]) if reverse else (sums[1:], sums[:-1])), 1)


def _scatter_add(
    sign: int, tape: Tape, out: Array, base: Any, indices: Array, updates: Any, **params: Any
) -> None:
    """The matching gather tells where each update lands. One that is dropped lands on node 0."""
    _sum([1], tape, out, base)
    if not _varies(updates) or not out.size:
        return
    axes = params["dimension_numbers"]
    window = iter(updates.numbers.shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = [1 if axis in single else next(window) for axis in range(out.ndim)]
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    rows = lax.gather(
        out, indices, lax.GatherDimensionNumbers(*axes), sizes, mode=mode, fill_value=0
    )
    tape.add(rows, updates.numbers, sign)


def _free(rank: int, *taken: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in axes for axes in taken)]


def _grouped(array: Array, *groups: Sequence[int]) -> Array:
    """The array with one axis for each group of its axes."""
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return jnp.transpose(array, [axis for group in groups for axis in group]).reshape(shape)


def _dot(tape: Tape, out: Array, left: Any, right: Any, **params: Any) -> None:
    """All arrays get the axes (batch, left's own, right's own, contracted)."""
    (left_sum, right_sum), (left_batch, right_batch) = params["dimension_numbers"]
    a, b = (jnp.asarray(v.numbers if _varies(v) else v) for v in (left, right))
    a = _grouped(a, left_batch, _free(a.ndim, left_batch, left_sum), (), left_sum)
    b = _grouped(b, right_batch, (), _free(b.ndim, right_batch, right_sum), right_sum)
    factors = (Nodes(new) if _varies(old) else new for old, new in ((left, a), (right, b)))
    tape.add(out.reshape(*a.shape[:2], b.shape[2], 1), *_factors(*factors))


def _sparse_dot(tape: Tape, out: Array, data: Any, indices: Any, right: Any, **params: Any) -> None:
    """All arrays get the axes of the BCOO's data, and then the dense factor's own as one."""
    (left_sum, right_sum), (left_batch, right_batch) = params["dimension_numbers"]
    shape, (*batch, stored, n_sparse) = params["lhs_spinfo"].shape, indices.shape
    n_batch = len(batch)
    grid = jnp.indices((*shape[:n_batch], stored, *shape[n_batch + n_sparse :]), sparse=True)
    dense = grid[n_batch + 1 :]
    sparse = [indices[(..., axis, *[None] * len(dense))] for axis in range(n_sparse)]
    coordinates = [*grid[:n_batch], *sparse, *dense]

    def at_entries(array: Array, axes: Sequence[int]) -> Array:
        array = array.reshape(*array.shape[: len(axes)], math.prod(array.shape[len(axes) :]))
        return array.at[tuple(coordinates[axis] for axis in axes)].get(mode="fill", fill_value=0)

    a, b = (jnp.asarray(v.numbers if _varies(v) else v) for v in (data, right))
    b = b.transpose(*right_batch, *right_sum, *_free(b.ndim, right_batch, right_sum))
    a, b = a[..., None], at_entries(b, [*left_batch, *left_sum])
    rows = at_entries(out, [*left_batch, *_free(len(shape), left_batch, left_sum)])
    factors = (Nodes(new) if _varies(old) else new for old, new in ((data, a), (right, b)))
    tape.add(rows, *_factors(*factors))


def _cond(tape: Tape, index: Array, *inputs: Any, branches: Any, **params: Any) -> list[Any]:
    """Every branch is recorded, and the outputs lead to the nodes of one."""
    if params.get("branches_platforms"):
        raise NoRule("A branch may not compile for this platform.")

    def choose(*cases: Any) -> Any:
        if any(map(_varies, cases)):
            return Nodes(lax.select_n(index, *map(as_nodes, cases)))
        return lax.select_n(index, *cases)

    return list(map(choose, *(tape.call(branch, inputs) for branch in branches)))


def _scan(tape: Tape, inputs: list, carried: slice, jaxpr: Any, length: int, **params: Any) -> list:
    """A scan that carries node numbers, and stacks the triplets of its steps."""
    fixed, carry, slices = inputs[: carried.start], inputs[carried], inputs[carried.stop :]
    n_carried, tapes = len(carry), []

    def matched(values: Sequence[Any], others: Sequence[Any]) -> list[Any]:
        pairs = zip(values, others, strict=True)
        return [Nodes(as_nodes(value)) if _varies(other) else value for value, other in pairs]

    def step(state: tuple[Array, list[Any]], pieces: Any) -> tuple[Any, Any]:
        tapes.append(inner := Tape(state[0]))
        results = inner.call(jaxpr, [*fixed, *state[1], *pieces])
        state = inner.first + inner.count, matched(results[:n_carried], state[1])
        return state, (results[n_carried:], inner.groups)

    first = jnp.asarray(tape.first + tape.count, jnp.int32)
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), slices)
    while True:  # a carry that starts as a constant may come to depend on the input
        (_, after), _ = jax.eval_shape(step, (first, carry), one)
        if list(map(_varies, after)) == list(map(_varies, carry)):
            break
        carry = matched(carry, after)
    (_, carry), (stacked, groups) = lax.scan(
        step, (first, carry), slices, length, params["reverse"]
    )
    tape.count += length * tapes[-1].count
    tape.groups += groups
    return [*carry, *stacked]


_ARITHMETIC: dict[str, Callable[..., None]] = {
    **{name: functools.partial(_sum, signs) for name, signs in _SIGNS.items()},
    "bcoo_dot_general": _sparse_dot,
    "cumsum": _cumsum,
    "div": _div,
    "dot_general": _dot,
    "mul": _mul,
    "reduce_sum": _reduce_sum,
    "scatter-add": functools.partial(_scatter_add, 1),
    "scatter-sub": functools.partial(_scatter_add, -1),
}
