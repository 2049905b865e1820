"""Games with an affine pseudogradient."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_count, require
from .._base.pytree import static
from .._game.constraints import LinearEquality, LinearInequality
from .._game.game import Game
from .._sets.box import Box
from ._model import Model, uniform_fields


class Affine(Model):
    """The pseudogradient Q @ x + c, with lower ≤ x ≤ upper, A @ x ≤ b and E @ x == h.

    ``sizes`` are the players' numbers of variables, by default 1 each. The game is monotone if
    Q + Qᵀ is positive semidefinite. Benenati, Ananduta and Grammatico (2023), section V.
    """

    Q: Array
    c: Array
    lower: Any = -math.inf
    upper: Any = math.inf
    A: Any = None
    b: Any = None
    E: Any = None
    h: Any = None
    sizes: Any = static(default=None)

    _axes: ClassVar = {
        "Q": "nn",
        "c": "n",
        "lower": "n",
        "upper": "n",
        "A": "mn",
        "b": "m",
        "E": "pn",
        "h": "p",
    }
    _unbounded = ("lower", "upper", "b")
    _optional = ("A", "b", "E", "h")

    def __post_init__(self) -> None:
        if (self.A is None) != (self.b is None) or (self.E is None) != (self.h is None):
            raise ValueError("Give A together with b, and E together with h.")
        super().__post_init__()
        count = self.c.shape[-1]
        sizes = [1] * count if self.sizes is None else np.ravel(self.sizes)
        self._set(sizes=tuple(as_count("Each of sizes", size) for size in sizes))
        if sum(self.sizes) != count:
            raise ValueError(f"sizes adds up to {sum(self.sizes)}, but Q has {count} rows.")

    @classmethod
    def random(
        cls, key: Array, n_agents: int = 10, n_variables: int = 5, rank_share: float = 0.5
    ) -> "Affine":
        """Draw a game on [−1, 1] with Σx_i ≤ N/5, around an equilibrium inside the box.

        Q is monotone and not symmetric. It has ``rank_share`` of full rank, and below 1 that gives
        a continuum of equilibria. Every second shared constraint binds.
        """
        agents, own = as_count("n_agents", n_agents), as_count("n_variables", n_variables)
        require(lambda s: (s > 0) & (s <= 1), "rank_share must lie in (0, 1]", rank_share)
        size = agents * own
        rank = math.ceil(rank_share * size)
        drawn = uniform_fields(
            key,
            basis=(-1, 1, (size, rank)),
            turn=(-1, 1, (rank, rank)),
            x=(-0.35, 0.35, (agents, own)),
            prices=(0.1, 1, (own,)),
        )
        turn = (drawn["turn"] - drawn["turn"].T) / math.sqrt(4 * rank)
        Q = drawn["basis"] @ (jnp.eye(rank) + turn) @ drawn["basis"].T * (3 / size)
        binds, A = np.arange(own) % 2 == 0, jnp.tile(jnp.eye(own), agents)
        x = drawn["x"] - drawn["x"].mean(axis=0) + 0.2 * binds
        c = -Q @ x.ravel() - (drawn["prices"] * binds) @ A
        return cls(Q, c, -1.0, 1.0, A, agents / 5, sizes=(own,) * agents)

    def game(self) -> "Game":
        """The game, whose ``sol.x`` is flat. Inequalities come first in ``sol.multipliers``."""
        self._check_single()
        shared: list[Any] = [] if self.A is None else [LinearInequality(self.A, self.b)]
        shared += [] if self.E is None else [LinearEquality(self.E, self.h)]
        box = Box(self.lower, self.upper)
        return Game.from_pseudogradient(_gradient, self.sizes, (self.Q, self.c), box, shared)

    def _costs(self, x: np.ndarray) -> np.ndarray:
        """Each player's x_i·(½Q_ii x_i + Σ_j≠i Q_ij x_j + c_i), for a report."""
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        halved = np.where(owners[:, None] == owners, self.Q / 2, self.Q)
        return np.bincount(owners, x * (halved @ x + self.c))


def _gradient(x: Array, params: Any) -> Array:
    return params[0] @ x + params[1]
