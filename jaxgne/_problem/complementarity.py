"""The inclusion as a mixed complementarity problem on one flat vector ω.

Each entry pairs a *quantity*, which lies between two bounds, with the *multiplier* of those bounds,
which is positive only at the upper one and negative only at the lower one:

    for a decision,    the quantity is ω     and the multiplier is −B(ω);
    for a constraint,  the quantity is −B(ω) and the multiplier is ω.

The methods here run on either back end. Those that need the user's functions call compiled code.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import FALSE, Array, positive_or
from .._base.dtypes import on_host
from .._base.pytree import Pytree, static
from .._jax.backend import TRACED, Backend, Host
from .._linalg.vectors import Point
from .inclusion import Inclusion, each
from .operator import GameFunctions, KKTOperator


class Complementarity(Pytree):
    functions: GameFunctions
    lower: Array
    upper: Array
    is_decision: Array
    is_constraint: Array  # an entry that is neither is the subgradient of a nonsmooth cost
    owners: Array | None  # the player of each decision, if the game has costs that can curve
    interior: Array  # a point that keeps away from the bounds of the local sets
    is_empty: Array  # whether some bounds cross, as only those of traced data can
    affine: bool = static()
    n_agents: int = static()
    n_decisions: int = static()
    n_shared: int = static()
    on: Backend = static(default=TRACED)

    @classmethod
    def of(cls, inclusion: Inclusion, prox_step: Array | float = 1.0) -> "Complementarity":
        """Build the problem within a trace."""
        operator = KKTOperator(functions := GameFunctions(inclusion, prox_step))
        decisions, groups = operator.unfolding.decisions, operator.unfolding.multipliers
        is_decision = jnp.arange(operator.size) < operator.own.size
        is_constraint = ~is_decision
        if not all(group.constraint for group in groups):
            is_constraint = operator.join([0] * len(decisions), [g.constraint for g in groups]) > 0
        return cls(
            functions,
            lower=operator.join([d.lower for d in decisions], [g.lower for g in groups]),
            upper=operator.join([d.upper for d in decisions], [g.upper for g in groups]),
            is_decision=is_decision,
            is_constraint=is_constraint,
            owners=None if inclusion.own is None else operator.owners,
            interior=operator.lift(Point(inclusion.interior, inclusion.zero().dual), warm=False),
            is_empty=inclusion.has_empty_set(),
            affine=operator.unfolding.affine,
            n_agents=operator.own.shape[0],
            n_decisions=operator.own.size,
            n_shared=operator.shared.size,
        )

    def run_by(self, on: Backend) -> "Complementarity":
        """The problem for a back end. The game's data stays where compiled code reads it."""
        if not isinstance(on, Host):
            return self
        functions = self.functions._replace(costless=FALSE)
        return on_host(self._replace(functions=None))._replace(functions=functions, on=on)

    @property
    def xp(self) -> ModuleType:
        return self.on.xp

    @property
    def inclusion(self) -> Inclusion:
        return self.functions.inclusion

    @property
    def size(self) -> int:
        return self.lower.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def eps(self) -> float:
        """The rounding unit."""
        return float(np.finfo(self.dtype).eps)

    @property
    def width(self) -> Array:
        """How far each entry of ω can range. One that cannot move counts as unbounded."""
        between = positive_or(self.upper - self.lower, np.inf)
        return self.xp.where(self.is_constraint, np.inf, between)

    def noise(self, number: Array) -> Array:
        """A number between −1 and 1 for each entry, with no pattern, and others for each number."""
        places = 1 + self.xp.arange(self.size, dtype=self.dtype)
        return self.xp.sin(places**2 * number.astype(self.dtype))

    def pair(self, omega: Array, value: Array) -> tuple[Array, Array]:
        """The quantities and their multipliers, from ω and the operator's value there."""
        xp, swapped = self.xp, self.is_constraint
        return xp.where(swapped, -value, omega), xp.where(swapped, omega, -value)

    def project(self, omega: Array) -> Array:
        """Move decisions within their bounds, and drop the multipliers of absent bounds."""
        xp = self.xp
        has_bound = xp.isfinite(xp.where(omega > 0, self.upper, self.lower))
        inside = xp.minimum(xp.maximum(omega, self.lower), self.upper)
        return xp.where(self.is_constraint, xp.where(has_bound, omega, 0 * omega), inside)

    def off_bounds(self, omega: Array) -> Array:
        """ω, moved off the bounds by a rounding error, since slopes may be infinite on them."""
        if self.affine:
            return omega
        room = self.xp.minimum(self.upper - self.lower, 1) * self.eps**2
        inward = (omega <= self.lower) * room - (omega >= self.upper) * room
        return omega + self.xp.where(self.is_decision, inward, 0)

    def operator(self, omega: Array) -> Array:
        """B(ω), from the game's own functions."""
        return self.along(omega, omega)[0]  # one compiled function serves both

    def along(self, omega: Array, direction: Array) -> tuple[Array, Array]:
        """B(ω), and its derivative along a direction."""
        arrays = omega.astype(self.dtype), direction.astype(self.dtype)
        return self.on.call(_value_and_slope, self.functions, *arrays)

    def costs(self, omega: Array) -> Array:
        """Each player's cost. The game must have costs, as for the next method."""
        return self.on.call(_costs, self.functions, omega.astype(self.dtype))

    def alone(self, omega: Array, moved: Array) -> tuple[Array, Array]:
        """Each player's Lagrangian and its own gradient of that, if it alone moves.

        Smooth constraints are left out, so only changes over short moves are of use.
        """
        arrays = omega.astype(self.dtype), moved.astype(self.dtype)
        return self.on.call(_alone, self.functions, *arrays)

    def by_player(self, values: Array) -> Array:
        """Add up the entries of each player's decisions."""
        own, owners = self.inclusion.own, self.owners
        assert own is not None and owners is not None
        values, owners = values[: len(owners)] * (owners >= 0), self.xp.maximum(owners, 0)
        counts = {"minlength" if self.xp is np else "length": own.n_players}
        return self.xp.bincount(owners, values, **counts).astype(values.dtype)

    def of_owner(self, values: Array) -> Array:
        """For each decision, its player's value. The other entries get 0."""
        assert self.owners is not None
        return self.xp.pad(values[self.owners], (0, self.size - self.n_decisions))

    def lift(self, point: Point) -> Array:
        """The ω of a point of the inclusion, with the multipliers that the point lacks."""
        return self.on.call(_lift, self.functions, point)

    def point(self, omega: Array) -> Point:
        """The inclusion's point, within its local sets to the last digit."""
        return self.on.run(point_of, self.functions, omega.astype(self.dtype))


def point_of(functions: GameFunctions, omega: Array) -> Point:
    point, sets = KKTOperator(functions).point(omega), functions.inclusion.sets
    # Adding 0·x keeps a NaN that the projection would hide.
    return point._replace(primal=each(sets, lambda block, x: block._admit(x) + 0 * x, point.primal))


def _value_and_slope(
    functions: GameFunctions, omega: Array, direction: Array
) -> tuple[Array, Array]:
    return jax.jvp(KKTOperator(functions).forward, (omega,), (direction,))


def _costs(functions: GameFunctions, omega: Array) -> Array:
    own, x = functions.inclusion.own, KKTOperator(functions).point(omega).primal
    assert own is not None
    return own.costs(x, x)


def _alone(functions: GameFunctions, omega: Array, moved: Array) -> tuple[Array, Array]:
    operator, own = KKTOperator(functions), functions.inclusion.own
    assert own is not None
    values, gradient = own.lagrangians(operator.point(moved).primal, operator.point(omega))
    added, groups = operator.unfolding.maxima, operator.unfolding.multipliers
    return values, operator.join([*gradient.parts, *[0] * len(added)], [0] * len(groups))


def _lift(functions: GameFunctions, point: Point) -> Array:
    return KKTOperator(functions).lift(point)
