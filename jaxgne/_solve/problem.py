"""The translation from a user's game to an inclusion, and from a point back to a solution."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from .._base.closure import Closure
from .._base.vectors import Point, Vector
from .._game.elimination import eliminate_switches
from .._game.formulation import BaseGame
from .._game.layout import layout_of
from .._game.lift import without_lift
from .._game.network import Network
from .._inclusion.inclusion import Inclusion
from .._inclusion.topology import Coordinator, Peers
from .._methods.base import Method
from .._solvers.auto import Auto
from .._solvers.history import History
from .._solvers.interior.solver import InteriorPoint
from .solution import Solution
from .start import Start, given_point, starting_point


class Problem:
    def __init__(
        self, game: BaseGame, dtype: Any, on_means: bool = False, eliminates: bool = False
    ) -> None:
        self.game, solved = game, game._on_means(dtype) if on_means else game
        self.levels = None if solved is game else solved._action_set()
        self.switches = eliminate_switches(game, dtype) if eliminates else None
        if self.switches:
            self.formulation = self.switches.formulation
        else:
            self.formulation = (
                without_lift(solved, dtype) if eliminates else solved._formulate(dtype)
            )
        self.inclusion = Inclusion.of(self.formulation, dtype)

    def topology(self, method: Method | InteriorPoint, network: Network | None) -> Coordinator:
        if isinstance(method, InteriorPoint):
            if network is not None:
                raise ValueError("InteriorPoint needs a coordinator. On a network, use Auto().")
            return Coordinator(self.inclusion)
        if method._selects and self.inclusion.objective is None:
            raise ValueError(f"{type(method).__name__} needs an objective: pass it to select.")
        if network is not None or not isinstance(method, Auto):
            self.require_jointly_convex("A network" if network else type(method).__name__)
        method._check(self.inclusion)
        if network is None:
            return Coordinator(self.inclusion)
        return Peers.of(self.inclusion, self.formulation, network, method._core._consensus)

    def require_jointly_convex(self, name: str) -> None:
        if not self.inclusion.jointly_convex:
            raise ValueError(
                f"{name} needs convex constraints that bind all players alike. This game has one "
                "with players=, or a nonlinear Inequality or Equality. Use solve with the default "
                "method, or ConvexInequality where g is convex."
            )

    def start(self, given: Start | None, defined: bool = True) -> Point:
        """With ``defined``, the default start avoids a point at which B is not finite."""
        shape = self.game._profile_shape()
        point = starting_point(self.inclusion, self.formulation, shape, given and self._own(given))
        cold = given is None or (given.cold is not None and given.cold)
        return self.inclusion.defined(point, defined and cold)

    def point(self, given: Start) -> Point:
        """A solution's point, with no projection."""
        shape = self.game._profile_shape()
        return given_point(self.inclusion, self.formulation, shape, self._own(given))

    def _own(self, given: Start) -> Start:
        """A start for the game as stated, in the terms of its reduction."""
        if self.levels and given.strategy is not None:
            if given.strategy.shape != self.levels.values.shape:
                raise ValueError("init solves a game with other strategies. Pass init.x instead.")
            given = given._replace(strategy=(given.strategy * self.levels.values).sum(1)[:, None])
        if given.strategy is None or not given.private:
            return given
        count = self.inclusion.kinds.count("private")
        private = self.switches.kept(given.private) if self.switches else given.private[:count]
        return given._replace(private=private if len(private) == count else None)

    def start_on(self, topology: Coordinator, given: Start | None, defined: bool = True) -> Point:
        """The start, with each agent's own state if it comes from a network of the same shape."""
        point = topology.scatter(self.start(given, defined))
        if given is None or given.local is None or not isinstance(topology, Peers):
            return point
        inclusion, own = topology.inclusion, len(self.inclusion.sets)
        wanted = (point.primal.parts[own:], inclusion.duals_of("multipliers", point.dual).parts)
        shapes = jax.tree.map(lambda part: part.shape, (wanted, given.local))
        if shapes[0] != shapes[1]:
            return point
        flows, prices = given.local
        multipliers = inclusion.with_duals("multipliers", Vector(prices), point.dual)
        return Point(Vector(point.primal.parts[:own] + flows), multipliers)

    def of_profile(self, function: Callable[[Array], Any]) -> Closure:
        """A user's function of x, as a function of the inclusion's decisions."""
        return Closure(
            lambda x: function(self.formulation.join(x.parts)), self.inclusion.shapes.primal
        )

    def watcher(self, watch: Callable[[Array], Any] | str, topology: Coordinator) -> Closure:
        """What a history records of a point: a function of x, or else x and the multipliers."""

        def values(point: Point) -> Any:
            x = self.formulation.join(topology.gather(point).primal.parts)
            if callable(watch):
                return watch(x)
            return {"x": x, "multipliers": self.inclusion.duals_of("multipliers", point.dual).parts}

        return Closure(values, topology.inclusion.shapes)

    def solution(
        self,
        point: Point,
        status: Array,
        residual: Array,
        counts: tuple[Array, Array, Array],
        history: History | None = None,
        spread: Point | None = None,
    ) -> Solution:
        """``counts`` are iterations, evaluations and rounds. ``spread`` is a network's point."""
        actions = self.game._action_set()
        strategy = point.primal.parts[0] if actions else None
        if self.levels:
            strategy = self.levels._probabilities(strategy)
        private = self.inclusion.duals_of("private", point.dual).parts
        if self.switches:
            strategy = self.switches.strategy(point.primal.parts)
            private = self.switches.stated(private)
        shared, local, flows = self.inclusion.duals_of("multipliers", point.dual), None, None
        if spread is not None:  # the local multipliers take the derivative of their mean
            copies = self.inclusion.duals_of("multipliers", spread.dual)
            local = (copies + (shared - lax.stop_gradient(shared))).parts
            flows = spread.primal.parts[len(self.inclusion.sets) :]
        return Solution(
            x=self.formulation.join(point.primal.parts),
            multipliers=shared.parts,
            status=status,
            residual=residual,
            iterations=counts[0],
            evaluations=counts[1],
            rounds=counts[2],
            history=history,
            local_multipliers=local,
            expected_actions=actions and actions._mean(strategy),
            _private=private,
            _flows=flows,
            _strategy=strategy,
            _actions=actions,
            _layout=layout_of(self.game),
            states=self.game._states(self.formulation.join(point.primal.parts)),
        )
