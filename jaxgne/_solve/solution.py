"""What a solve returns."""

from collections import Counter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_traced
from .._base.pytree import Pytree, brief
from .._game.actions import Listed
from .history import History
from .status import Status


class Solution(Pytree):
    """A point and the verdict on it. In a batch, every array has a leading axis of games.

    Attributes:
        x: The continuous decisions.
        multipliers: One array per shared constraint, with F + Aᵀm = 0 off the bounds.
        status: A ``Status`` code.
        residual: The KKT residual at this point.
        iterations: The steps that were taken.
        history: A ``History``, if one was asked for.
        expected_actions: In a mixed game, each agent's mean action.
    """

    x: Array
    multipliers: tuple[Array, ...]
    status: Array
    residual: Array
    iterations: Array
    history: History | None
    expected_actions: Array | None
    _private: tuple[Array, ...]  # the multipliers of local constraints and nonsmooth costs
    _strategy: Array | None
    _actions: Any

    @property
    def success(self) -> Array:
        """Whether the status is ``SOLVED``."""
        return self.status == Status.SOLVED

    @property
    def message(self) -> str:
        """What happened and what to do next: in a batch, a line for each status that occurs."""
        if np.ndim(self.status) == 0:
            return Status(int(self.status)).message
        return "\n".join(f"{n} {s.name}: {s.message}" for s, n in self._counts().items())

    @property
    def actions(self) -> tuple[Array, ...]:
        """In a mixed game, the actions that ``probabilities`` refers to, agent by agent."""
        return self._by_agent(0)

    @property
    def probabilities(self) -> tuple[Array, ...]:
        """In a mixed game, each agent's distribution over its ``actions``.

        For ``Switches`` it is one on M + 1 actions that has the mean ``expected_actions``.
        """
        return self._by_agent(1)

    def _by_agent(self, which: int) -> tuple[Array, ...]:
        if self._actions is None:
            raise AttributeError("Only the solution of a mixed game has actions and probabilities.")
        table = self._actions._distribution(self._strategy)[which]
        rows = jnp.moveaxis(table, jnp.ndim(self.status), 0)
        if not isinstance(self._actions, Listed):
            return tuple(rows)
        games = (slice(None),) * jnp.ndim(self.status)
        counts = self._actions.counts
        return tuple(row[(*games, slice(n))] for row, n in zip(rows, counts, strict=True))

    def _counts(self) -> dict[Status, int]:
        found = Counter(np.ravel(self.status).tolist())
        return {status: found[status] for status in Status if found[status]}

    def __repr__(self) -> str:
        if is_traced(self.status) or not jnp.issubdtype(
            getattr(self.status, "dtype", bool), jnp.integer
        ):
            return f"Solution(x={brief(self.x)})"
        if np.ndim(self.status) > 0:
            counts = ", ".join(f"{n} {status.name}" for status, n in self._counts().items())
            return f"Solution({self.status.size} games: {counts}; x={brief(self.x)})"
        return (
            f"Solution({Status(int(self.status)).name}, residual={float(self.residual):.1e}, "
            f"iterations={int(self.iterations)}, x={brief(self.x)})"
        )
