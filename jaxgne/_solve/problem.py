"""The translation from a user's game to an inclusion, and from a point back to a solution."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._base.closure import Closure
from .._base.vectors import Point, Vector
from .._game.formulation import BaseGame
from .._inclusion.inclusion import Inclusion
from .history import History
from .solution import Solution
from .start import Start, starting_point


class Problem:
    def __init__(self, game: BaseGame, dtype: Any, on_means: bool = False) -> None:
        self.game, solved = game, game._on_means(dtype) if on_means else game
        self.levels = None if solved is game else solved._action_set()
        self.formulation = solved._formulate(dtype)
        self.inclusion = Inclusion.of(self.formulation, dtype)

    def start(self, given: Start | None) -> Point:
        if self.levels and given and given.strategy is not None:
            if given.strategy.shape != self.levels.values.shape:
                raise ValueError("init solves a game with other strategies. Pass init.x instead.")
            given = given._replace(strategy=(given.strategy * self.levels.values).sum(1)[:, None])
        return starting_point(self.inclusion, self.formulation, self.game._profile_shape(), given)

    def of_profile(self, function: Callable[[Array], Any]) -> Closure:
        """A user's function of x, as a function of the inclusion's decisions."""
        return Closure(lambda x: function(self._profile(x)), self.inclusion.shapes.primal)

    def solution(
        self, point: Point, status: Array, residual: Array, count: Array, history: History | None
    ) -> Solution:
        actions = self.game._action_set()
        strategy = point.primal.parts[0] if actions else None
        if self.levels:
            strategy = self.levels._probabilities(strategy)
        return Solution(
            x=self._profile(point.primal),
            multipliers=self._of_kind("multipliers", point),
            status=status,
            residual=residual,
            iterations=count,
            history=history,
            expected_actions=actions and actions._mean(strategy),
            _private=self._of_kind("private", point),
            _strategy=strategy,
            _actions=actions,
        )

    def _profile(self, x: Vector) -> Array:
        return self.formulation.join(x.parts)

    def _of_kind(self, kind: str, blocks: Point) -> tuple[Array, ...]:
        pairs = zip(self.inclusion.kinds, jax.tree.leaves(blocks), strict=True)
        return tuple(part for found, part in pairs if found == kind)
