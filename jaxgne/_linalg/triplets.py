"""The sparse matrix of a linear function, read from its operations.

Every number that the function computes is a node of a graph, and a triplet (row, column, value)
says that node ``row`` gains ``value`` times node ``column``. Node 0 is the number zero. The inputs
come next, and the outputs come last.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree, static
from .._jax.closure import Closure
from .._jax.tape import Nodes, NoRule, Tape, as_nodes

Shape = tuple[int, ...]


class Triplets(Pytree):
    """Groups of triplets, laid end to end. A group's three arrays broadcast against each other."""

    rows: Array
    columns: Array
    values: Array
    shapes: tuple[tuple[Shape, ...], ...] = static()  # of each group's rows, columns and values
    size: int = static()  # of the matrix
    nodes: int = static()

    @classmethod
    def of(cls, linear: Callable[[Array], Array], like: Array) -> "Triplets | None":
        """The triplets of a square map, or ``None`` if one of its operations has no rule."""
        function = Closure(linear, like)

        def record(constants: list[Array]) -> "Triplets":
            tape = Tape(first=1)
            (result,) = tape.call(function.jaxpr, [*constants, Nodes(tape.new(like.shape))])
            tape.add(tape.new(like.shape), as_nodes(result), 1)
            if tape.count >= jnp.iinfo(jnp.int32).max:
                raise NoRule("There are too many nodes to number.")
            types: tuple[Any, ...] = jnp.int32, jnp.int32, like.dtype
            rows, columns, values = (
                jnp.concatenate([array.ravel() for array in arrays], dtype=dtype)
                for arrays, dtype in zip(zip(*tape.groups, strict=True), types, strict=True)
            )
            shapes = tuple(tuple(array.shape for array in group) for group in tape.groups)
            return cls(rows, columns, values, shapes, len(like), 1 + tape.count)

        try:
            return jax.jit(record)(function.constants)
        except NoRule:
            return None

    @property
    def entries(self) -> int:
        """The number of triplets, zeros included."""
        return sum(math.prod(jnp.broadcast_shapes(*group)) for group in self.shapes)

    @property
    def stored(self) -> int:
        """The numbers held. A matrix that multiplies many vectors is held once."""
        return sum(math.prod(shape) for group in self.shapes for shape in group)
