"""A solution in its users' terms: each player's decisions and cost, and what binds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._game.formulation import BaseGame, Parts, Term
from .._game.layout import layout_of
from .._solve.solution import Solution


class Limit(NamedTuple):
    """A shared constraint at a solution. Each array has an entry for each of its rows."""

    kind: str
    shares: np.ndarray | None  # (players, rows), unless the constraint is no sum over players
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    price: np.ndarray
    size: np.ndarray  # of the players' parts in the value, against which its slack is measured
    players: tuple[int, ...] | None  # the only ones whom it binds

    @property
    def binds(self) -> np.ndarray:
        slack = np.minimum(self.upper - self.value, self.value - self.lower)
        return (self.price != 0) & (slack <= 1e-3 * self.size) | (slack <= 1e-7 * self.size)


class Outcome:
    def __init__(self, game: Any, sol: Solution) -> None:
        if not isinstance(game, BaseGame) or np.ndim(sol.status):
            raise TypeError("This needs one game and its solution, not a model or a batch.")
        self.game: Any = game
        self.sol, x = sol, jnp.asarray(sol.x)
        self.whole = game._formulate(x.dtype)
        self.parts = tuple(
            jnp.asarray(sol._strategy) if p is None else p for p in self.whole.split(x)
        )

    def names(self, role: str = "player") -> list[str]:
        layout = layout_of(self.game)
        return list(
            layout.names if layout else (f"{role} {i}" for i in range(self.whole.n_players))
        )

    def decisions(self) -> list[np.ndarray]:
        game, x = getattr(self.game, "continuous", self.game), np.asarray(self.sol.x)
        if game is None:
            return [x] * self.whole.n_players
        return list(x) if x.ndim == 2 else np.split(x, np.cumsum(game.sizes)[:-1])

    def costs(self) -> np.ndarray | None:
        if (costs := self.whole.costs_alone) is None:
            return None
        return np.asarray(costs(self.parts, self.parts) + self.whole.nonsmooth_costs(self.parts))

    def limits(self) -> list[Limit]:
        inner = getattr(getattr(self.game, "continuous", None), "shared", ())
        terms: list[Any] = [term for term in self.whole.terms if term.kind == "multipliers"]
        found = []
        for source, term, prices in zip(
            inner + self.game.shared, terms, self.sol.multipliers, strict=True
        ):
            arrays = (term.function(self.parts), term.dual.lower, term.dual.upper, prices)
            rows = [np.broadcast_to(array, np.shape(prices)).ravel() for array in arrays]
            shares = term.shares and np.reshape(
                np.asarray(term.shares(self.parts)), (self.whole.n_players, len(rows[0]))
            )
            kind, (value, lower, upper, price) = type(source).__name__, rows
            size = abs(self._slopes(term) if shares is None else shares).sum(axis=0)
            players = None if self.whole.is_common(term) else term.players
            found.append(Limit(kind, shares, value, lower, upper, price, size, players))
        return found

    def _slopes(self, term: Term) -> np.ndarray:
        """Each player's share of a constraint's linearisation, as (players, rows)."""

        def along(move: Parts) -> jax.Array:
            return jax.jvp(term.function, (self.parts,), (move,))[1].ravel()

        still = tuple(map(jnp.zeros_like, self.parts))
        return np.nan_to_num(self.whole.each_alone(along, self.parts, still), posinf=0, neginf=0)
