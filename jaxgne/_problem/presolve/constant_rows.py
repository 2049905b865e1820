"""Rows that no decision moves, such as a limit on a position that the next input cannot reach.

One that lies on its bound leaves no interior, and one that rounding has put beyond it would make
the game infeasible. So both are dropped (Andersen and Andersen, 1995), and checked on their own.
Decisions whose bounds meet need no presolve: the Newton system leaves them out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, finite_or, fixed_noise
from ..._base.checks import is_real
from ..._jax.smoothness import Operations
from ..._jax.structure import absolute
from ..._linalg.vectors import Point, Vector
from ..complementarity import Complementarity
from ..operator import GameFunctions, KKTOperator

Along = Callable[[Array, Array], tuple[Array, Array]]  # B(ω), and its derivative along a direction


class ConstantRows(NamedTuple):
    """The constant rows that are not clearly slack."""

    is_dropped: Array
    tolerance: Array  # how far each may lie beyond its bounds

    @classmethod
    def of(cls, problem: Complementarity, along: Along, start: Array, tol: Array) -> "ConstantRows":
        """A row holds if a change of its data by the share ``tol`` could make it hold."""
        xp = problem.xp
        omega, direction = _generic_point(problem)
        value, slope = along(omega, direction)
        is_constant = problem.is_constraint & (slope == 0)

        def measured(_: ConstantRows) -> ConstantRows:
            data = problem.on.call(_size_of_data, problem.functions, omega) + abs(value)
            tolerance = xp.maximum(tol, 10 * problem.eps) * data
            # A row may be flat only because it saturates, as tanh does.
            is_flat = is_constant & (along(start, direction)[1] == 0)
            return cls(is_flat & (_excess(problem, value) >= -tolerance), tolerance)

        none = cls(xp.zeros_like(is_constant), xp.zeros_like(value))
        return problem.on.when(is_constant.any(), measured, none)

    def removed_from(self, problem: Complementarity) -> Complementarity:
        lower = problem.xp.where(self.is_dropped, -np.inf, problem.lower)
        upper = problem.xp.where(self.is_dropped, np.inf, problem.upper)
        return problem._replace(lower=lower, upper=upper)

    def violated(self, problem: Complementarity, omega: Array) -> Array:
        """Which dropped rows fail at a point."""

        def check(_: Array) -> Array:
            excess = _excess(problem, problem.operator(problem.off_bounds(omega)))
            return self.is_dropped & ~(excess <= self.tolerance)

        return problem.on.when(self.is_dropped.any(), check, self.is_dropped)


def may_have_constant_rows(problem: Complementarity) -> bool:
    """A row in pieces can be flat on one and not on another, so it is never dropped."""
    inclusion = problem.inclusion
    has_pieces = inclusion.operations & Operations.NONSMOOTH & ~Operations.NORM
    return problem.size > problem.n_decisions and (inclusion.affine_constraints or not has_pieces)


def _generic_point(problem: Complementarity) -> tuple[Array, Array]:
    """A point inside the bounds, and a direction in all the decisions that can move."""
    noise = (3 + fixed_noise(problem.size, problem.dtype)) / 40
    room = problem.xp.minimum(problem.upper - problem.interior, 1)
    direction = problem.xp.where(problem.is_decision & (problem.lower < problem.upper), noise, 0)
    return problem.interior + direction * finite_or(room), direction


def _excess(problem: Complementarity, value: Array) -> Array:
    """How far each constraint lies beyond its bounds."""
    return problem.xp.maximum(-value - problem.upper, problem.lower + value)


def _size_of_data(functions: GameFunctions, omega: Array) -> Array:
    """Σ |∂c/∂p|·|p| over the numbers p that the constraints read, such as an initial state."""
    operator, constraints = KKTOperator(functions), functions.inclusion.constraints
    x, constants = operator.point(omega).primal, constraints.constants
    data = {place: jnp.asarray(p) for place, p in enumerate(constants) if is_real(p)}

    def values(data: dict[int, Array]) -> Vector:
        return constraints._replace(constants=[data.get(*each) for each in enumerate(constants)])(x)

    linear = jax.linearize(values, data)[1]
    sizes = absolute(linear, data)(jax.tree.map(lambda p: finite_or(abs(p)), data))
    return finite_or(operator.lift(Point(x.full(0), sizes), warm=False))
