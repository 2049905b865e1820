"""Equilibration of the Newton system, by a symmetric Sinkhorn iteration (Ruiz, 2001).

Each unknown gets a ``scale``, such that moving any of them by its scale changes the costs by about
the same amount. Scales change with the user's units as their unknowns do, so what is built
on them depends on those units only where the game suggests no size at all, and 1 stands in.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import FALSE, Array, finite_or, namespace, positive_or
from .._problem.complementarity import Complementarity
from .model import LinearModel

SEED_ROUNDS = 3  # in which unknowns with no constant term take a scale from their neighbours
BALANCED_AFTER, MOST_ROUNDS = 5, 20  # rounds
NEGLIGIBLE = 0.6  # a power of the rounding unit
MOST_SHORTFALL = 10  # how many scales a violated constraint may lie away


class Equilibration(NamedTuple):
    """The scales s solve s·(|K|s + |q| + |q|·s/width) = ``cost``, roughly."""

    scale: Array
    cost: Array

    @property
    def diagonal(self) -> Array:
        """The size of K's diagonal that these scales stand for."""
        return self.cost / self.scale / self.scale

    def updated(self, problem: Complementarity, model: LinearModel) -> "Equilibration":
        """One more round at a new point. The cost grows with that of the point's own entries.

        A multiplier's scale grows only with the cost or with the multiplier. Where several act on
        one decision the equations may have no solution, and the iteration would drift for ever.
        """
        xp = problem.xp
        largest = _largest_cost(problem, model.omega, model.constant)
        cost = _geometric_mean(xp.fmax(largest, self.cost), self.cost)
        scale = self.scale * xp.sqrt(cost / self.cost)
        rows = model.jacobian.magnitude(scale) + model.constant * (1 + scale / problem.width)
        balanced = positive_or(_geometric_mean(scale, cost / rows), scale)
        most = xp.where(problem.is_decision, np.inf, xp.maximum(scale, abs(model.omega)))
        return Equilibration(xp.minimum(balanced, most), cost)


class _Round(NamedTuple):
    scale: Array  # 0 where an unknown has none yet
    cost: Array
    is_settled: Array
    number: Array


def equilibrate(problem: Complementarity, model: LinearModel) -> Equilibration:
    """Scales that are just long enough to correct each condition that does not hold.

    An unknown with a constant term q starts at 1/|q|, at which it costs 1. The first rounds seed
    the others from their neighbours. One round then sets the common level, and the rest balance.
    """
    xp, width = problem.xp, problem.width
    data, is_unmet = _data(problem, model)
    is_violated = problem.is_constraint & (_violation(problem, model) > 0)
    least_cost = _largest_cost(problem, model.omega, data)

    def first_level(shortfall: Array) -> Array:
        needed = xp.maximum((shortfall * is_unmet).max(), least_cost)
        return positive_or(needed, positive_or(shortfall.max(), 1))

    def later_level(shortfall: Array) -> Array:
        """Constant terms that are only noise can have misled the seeds, and so the first level."""
        return xp.maximum((shortfall * is_violated).max() / MOST_SHORTFALL, 1)

    def improve(last: _Round) -> _Round:
        is_seeding, sets_level = last.number < SEED_ROUNDS, last.number == SEED_ROUNDS
        rows = model.jacobian.magnitude(last.scale) + data * last.scale / width
        shortfall = finite_or(data / rows)
        still_short = later_level(shortfall)
        level = xp.where(last.number > BALANCED_AFTER, still_short, 1)
        level = xp.where(sets_level, first_level(shortfall), level)
        old, cost = last.scale * level, last.cost * level

        wanted = cost / (rows * level + data)
        balanced = xp.where(is_seeding, old, _geometric_mean(old, wanted))
        new = positive_or(xp.where(old > 0, balanced, wanted), old)
        new = xp.where((new == 0) & sets_level, positive_or(width, 1), new)
        is_settled = ((new < 2 * old) & (old < 2 * new)).all() & ~is_seeding & (still_short < 2)
        number = xp.where((new > 0).all() & is_seeding, SEED_ROUNDS, last.number + 1)
        return _Round(new, cost, is_settled, number)

    def goes_on(last: _Round) -> Array:
        return ~last.is_settled & (last.number < MOST_ROUNDS)

    first = _Round(finite_or(1 / data), xp.asarray(2, problem.dtype), FALSE, xp.int32(0))
    end = problem.on.while_loop(goes_on, improve, first)
    return Equilibration(end.scale, end.cost)


def _data(problem: Complementarity, model: LinearModel) -> tuple[Array, Array]:
    """The size of each condition's constant term or violation, and whether it calls for a move."""
    xp, (quantity, multiplier) = problem.xp, problem.pair(model.omega, model.value)
    violation = _violation(problem, model)
    residual = finite_or(xp.where(problem.is_constraint, violation, abs(multiplier)))
    data = xp.maximum(model.constant, residual)
    can_move = xp.where(multiplier > 0, quantity < problem.upper, quantity > problem.lower)
    is_unmet = xp.where(problem.is_constraint, (violation > 0) | (multiplier != 0), can_move)
    return xp.where(data > xp.maximum(model.rounding, _noise(problem, model)), data, 0), is_unmet


def _noise(problem: Complementarity, model: LinearModel) -> Array:
    """A constraint that starts on its bound, but for rounding, must not set the decisions' scale.

    Its constant term is compared with the effect of the moves that the costs alone call for.
    """
    xp, newton = problem.xp, finite_or(abs(model.value / model.jacobian.diagonal()))
    moves = xp.minimum(newton, xp.minimum(xp.maximum(abs(model.omega), 1), problem.width))
    effect = model.jacobian.magnitude(problem.is_decision * moves)
    return xp.where(problem.is_constraint, problem.eps**NEGLIGIBLE * effect, 0)


def _violation(problem: Complementarity, model: LinearModel) -> Array:
    quantity, _ = problem.pair(model.omega, model.value)
    return abs(quantity - problem.xp.clip(quantity, problem.lower, problem.upper))


def _largest_cost(problem: Complementarity, omega: Array, data: Array) -> Array:
    """A shared multiplier bears the cost of all N agents. Counting 1/√N of it suits both sides."""
    xp, costs = problem.xp, abs(omega) * data
    is_shared = xp.arange(problem.size) >= problem.size - problem.n_shared
    return xp.where(is_shared, costs / problem.n_agents**0.5, costs).max()


def _geometric_mean(a: Array, b: Array) -> Array:
    xp = namespace(a, b)
    return xp.sqrt(a) * xp.sqrt(b)
