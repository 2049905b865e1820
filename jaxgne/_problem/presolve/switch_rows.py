"""The pattern of a mixed game's local rows: which switch bounds which quantity, and what is left.

It is read from the rows' Jacobian at made-up data, so it is only a guess. ``Elimination`` checks it
against each game's own numbers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.checks import is_real, is_traced
from ..._base.pytree import Pytree, static
from ..._jax.compiling import compiled
from ..._jax.program import Program
from ..._jax.recording import Numbers, Recorded
from ..._jax.structure import is_affine_in


class Pattern(NamedTuple):
    """The rows are those of ``local``, then a ≤ 1 for each switch, then Σa ≤ k if there is a k."""

    defining: np.ndarray  # for each switch, the one row that bounds it from below
    quantity: np.ndarray  # and the entry of x in that row
    bounds: np.ndarray  # for each entry of x, the rows that hold only it and its switch
    sums: np.ndarray  # the rows that weigh all of x alike, once the switches are replaced
    others: np.ndarray


def find_pattern(local: Recorded, limited: bool, summable: bool) -> Pattern | None:
    """None, unless each switch has one defining row. Only ``summable`` sets take sums."""
    if not local._reads(is_affine_in, 0, 1):
        return None
    by_switch, by_quantity = _sample_jacobians(local)
    switches, size = by_switch.shape[1], by_quantity.shape[1]
    added = np.eye(switches + limited, switches)
    added[switches:] = 1
    by_switch = np.vstack([by_switch, added])
    by_quantity = np.vstack([by_quantity, np.zeros((len(added), size))])

    defining = np.argmax(by_switch < 0, axis=0)
    entries = np.count_nonzero(by_switch, axis=1), np.count_nonzero(by_quantity, axis=1)
    if np.any((by_switch < 0).sum(axis=0) != 1) or np.any(np.array(entries)[:, defining] != 1):
        return None
    gains = -by_quantity[defining] / by_switch[defining, np.arange(switches)][:, None]
    held = (abs(by_switch) @ abs(gains) + abs(by_quantity)) > 0
    single, reduced = held.sum(axis=1) == 1, by_switch @ gains + by_quantity
    alike = ~single & np.all(np.isclose(reduced, reduced[:, :1], 1e-5, 0), axis=1) & summable
    lists = [np.flatnonzero(single & column) for column in held.T]
    longest = max(map(len, lists))
    bounds = [np.pad(rows, (0, longest - len(rows)), constant_values=-1) for rows in lists]
    return Pattern(
        defining,
        np.argmax(gains != 0, axis=1),
        np.array(bounds).T,
        np.flatnonzero(alike),
        np.flatnonzero(~single & ~alike),
    )


def _sample_jacobians(local: Recorded) -> list[np.ndarray]:
    """In the switches and in x, at positive data."""
    generator = np.random.default_rng(0)

    def sample(like: Any) -> np.ndarray:
        values = generator.uniform(1, 2, like.shape) if is_real(like) else np.ones(like.shape)
        return values.astype(like.dtype)

    numbers = jax.tree.map(lambda v: sample(v) if is_traced(v) else v, local._numbers)
    arguments = list(map(sample, local._trace.argument_types))
    with jax.core.eval_context():
        found = compiled(_jacobians, quick=True)(_Rows(local._trace.program, numbers), arguments)
    return [np.asarray(matrix, float) for matrix in found]


class _Rows(Pytree):
    program: Program = static()
    numbers: Numbers


def _jacobians(local: _Rows, arguments: list[Array]) -> tuple[Array, Array]:
    def rows(switches: Array, x: Array) -> Array:
        numbers = [*local.numbers.arrays, *local.numbers.scalars]
        return jnp.ravel(local.program(numbers, switches, x, *arguments[2:])[0])

    return jax.jacfwd(rows, (0, 1))(*arguments[:2])
