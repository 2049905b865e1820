"""Finite games in strategic form."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_real
from .._base.dtypes import common_dtype
from .._base.labels import check_same_order, labelled_axes
from .._base.pytree import static
from .._jax.recording import Reader
from .._sets.base import Shape
from .actions import Listed
from .aggregative import row_numbers
from .constraints import Constraint, as_constraints
from .formulation import BaseGame, Formulation, Parts, as_rows_of, from_rows


class FiniteGame(BaseGame):
    """N players who mix over finite strategies. Player i pays ``costs[i, s_1, ..., s_N]``.

    ``sol.probabilities[i]`` is player i's mixed strategy, and ``sol.x`` holds them end to end.
    ``shared`` constrains that x. Two-player constant-sum games are monotone; most others are not,
    and are either solved truly or not called solved.

    >>> rows = [[1, -1], [-1, 5]]
    >>> game = gne.FiniteGame([rows, [[-cost for cost in row] for row in rows]])
    >>> gne.solve(game).probabilities[0].round(4).tolist()
    [0.75, 0.25]
    """

    costs: Any
    shared: tuple[Constraint, ...]
    sizes: Shape = static()

    def __init__(self, costs: Any, shared: Sequence[Constraint] = ()) -> None:
        costs = as_real("costs", costs)
        check_same_order(labelled_axes({"shared": shared}))
        shape = np.shape(costs)
        if len(shape) < 2 or shape[0] != len(shape) - 1 or 0 in shape:
            raise ValueError(
                f"costs has shape {shape}, but needs (N, m_1, ..., m_N): a table for each of N "
                "players, with an axis for each player's strategies."
            )
        sizes = shape[1:]
        total = sizes[:1] if len(set(sizes)) == 1 else None
        reader = Reader(common_dtype((costs, shared)), None)
        shared = as_constraints(shared, len(sizes), (sum(sizes),), total, reader)
        self._set(costs=costs, shared=shared, sizes=sizes)

    def __repr__(self) -> str:
        strategies = " × ".join(map(str, self.sizes))
        return f"FiniteGame({strategies} strategies, {len(self.shared)} shared constraints)"

    def _profile_shape(self) -> Shape:
        return (sum(self.sizes),)

    def _action_set(self) -> Listed:
        return Listed.of([np.arange(size) for size in self.sizes])

    def _rows(self, x: Array) -> Array:
        return as_rows_of(x, self.sizes)

    def _formulate(self, dtype: Any) -> Formulation:
        block, table = self._action_set()._block(dtype), centred(self.costs)

        def join(parts: Parts) -> Array:
            return from_rows(parts[0], self.sizes)

        return Formulation(
            [block],
            lambda parts: (action_values(table, parts[0]),),
            [c._term(self._rows, self._rows, None).after(join) for c in self.shared],
            join,
            split=lambda x: (self._rows(x),),
            owners=(row_numbers(block.shape),),
            n_players=len(self.sizes),
            costs_alone=lambda y, x: jnp.sum(y[0] * action_values(self.costs, x[0]), axis=-1),
            largest=0,
        )


def centred(table: Array) -> list[Array]:
    """Take from each player's costs what it cannot affect, which would only cost digits."""
    return [costs - costs.mean(axis=player, keepdims=True) for player, costs in enumerate(table)]


def action_values(table: Any, strategies: Array) -> Array:
    """Each player's expected cost of each of its actions, as rows padded with zeros."""
    rows = []
    for player, costs in enumerate(table):
        for other in reversed(range(len(table))):
            if other != player:
                costs = jnp.tensordot(costs, strategies[other, : costs.shape[other]], (other, 0))
        rows.append(jnp.pad(costs, (0, strategies.shape[1] - len(costs))))
    return jnp.stack(rows)
