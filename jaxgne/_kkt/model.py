"""The problem's linear model at a point."""

import copy
from typing import NamedTuple

from .._base.arrays import Array, finite_or
from .._jax.backend import Host
from .._problem.complementarity import Complementarity
from .forms import Form
from .jacobian import Jacobian, Shifted

CANCELLATION_ERRORS = 100  # that the constant term may carry, as a difference of larger terms


class LinearModel(NamedTuple):
    """Near ω, the operator B is q + Kω."""

    omega: Array
    value: Array  # B(ω)
    jacobian: Jacobian  # K
    constant: Array  # |q|; for a constraint, it is measured from the nearest bound
    rounding: Array  # what rounding may have left in q


class Linearisation:
    """Gives the linear model at any point. An affine problem is differentiated once."""

    def __init__(self, problem: Complementarity, form: Form) -> None:
        self.problem, self.form = problem, form
        self.shift: Array | None = None
        if problem.affine:
            self._offset, self._jacobian = self._at_origin()

    def with_bounds_of(self, problem: Complementarity) -> "Linearisation":
        """The same for a problem that differs only in its bounds."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def without_costs(self, problem: Complementarity) -> "Linearisation":
        """The same for a problem that also leaves out the costs, if its ``functions`` say so."""
        other = self.with_bounds_of(problem)
        if problem.affine:
            other._offset, other._jacobian = problem.on.when(
                problem.functions.costless,
                lambda _: other._at_origin(),
                (self._offset, self._jacobian),
            )
        return other

    def shifted(self, shift: Array | None) -> "Linearisation":
        """The same for the operator B(ω) + shift·ω."""
        other = copy.copy(self)
        other.shift = shift
        return other

    def at(self, omega: Array) -> LinearModel:
        if self.problem.affine:
            return self._model(omega, self._offset + self._jacobian @ omega, self._jacobian)
        inside = self.problem.off_bounds(omega)
        value, jacobian = self._differentiate(inside)
        return self._model(omega, value - jacobian @ (inside - omega), jacobian)

    def near(self, omega: Array) -> LinearModel:
        """The model at the nearest point at which the costs may be differentiated."""
        inside = self.problem.off_bounds(self.problem.project(omega))
        if self.problem.affine:
            return self.at(inside)
        return self._model(inside, *self._differentiate(inside))

    def exactly_at(self, omega: Array) -> LinearModel:
        """The same, with the value from the game's own functions even if they are affine.

        Where large and small terms meet, as in a penalty, rounding in K can hide the small ones.
        """
        if not self.problem.affine:
            return self.at(omega)
        return self._model(omega, self.problem.operator(omega), self._jacobian)

    def value(self, omega: Array) -> Array:
        value = self.problem.operator(omega)
        return value if self.shift is None else value + self.shift * omega

    def along(self, omega: Array, direction: Array) -> tuple[Array, Array]:
        """B(ω) without the shift, and its derivative along a direction."""
        if not self.problem.affine:
            return self.problem.along(omega, direction)
        return self._offset + self._jacobian @ omega, self._jacobian @ direction

    def _at_origin(self) -> tuple[Array, Jacobian]:
        return self._differentiate(self.problem.xp.zeros_like(self.problem.lower))

    def _differentiate(self, omega: Array) -> tuple[Array, Jacobian]:
        problem, on = self.problem, self.problem.on
        value, jacobian = on.run(
            self.form.differentiate, problem.functions, omega.astype(problem.dtype)
        )
        if isinstance(on, Host):
            return on.xp.asarray(value), jacobian.for_host(on)
        return value, jacobian

    def _model(self, omega: Array, value: Array, jacobian: Jacobian) -> LinearModel:
        problem, xp = self.problem, self.problem.xp
        if self.shift is not None:
            value, jacobian = value + self.shift * omega, Shifted(jacobian, self.shift)
        is_nearer_upper = problem.upper + value < -value - problem.lower
        bound = finite_or(xp.where(is_nearer_upper, problem.upper, problem.lower))
        offset = self._offset if problem.affine else value - jacobian @ omega
        constant = abs(finite_or(offset + xp.where(problem.is_constraint, bound, 0)))
        constant = problem.on.stored(constant)
        return LinearModel(
            omega, value, jacobian, constant, self._rounding(omega, jacobian, constant)
        )

    def _rounding(self, omega: Array, jacobian: Jacobian, constant: Array) -> Array:
        """Terms that cancel inside a nonlinear function may be as large as any decision.

        Near a bound or a pole that may not be assumed, since the slope there holds nowhere else.
        An estimate that would outweigh every cost has that cause too. Only Kω's own rounding
        counts then.
        """
        problem, xp, size = self.problem, self.problem.xp, abs(omega)

        def of_product() -> Array:
            return CANCELLATION_ERRORS * problem.eps * jacobian.magnitude(size)

        if problem.affine:
            return of_product()
        largest = (size * problem.is_decision).max()
        to_bound = xp.minimum(omega - problem.lower, problem.upper - omega)
        hidden = xp.where(
            problem.is_decision, xp.maximum(size, xp.minimum(largest, to_bound)), size
        )
        errors = CANCELLATION_ERRORS * problem.eps * hidden
        if not problem.inclusion.affine_constraints:  # the move off the bounds is an error too
            errors = errors + 2 * abs(problem.off_bounds(omega) - omega)
        rounding = jacobian.magnitude(errors)
        is_modest = rounding * largest <= (size * constant).max()
        return problem.on.when_cheap(
            ~is_modest.all(), lambda old: xp.where(is_modest, old, of_product()), rounding
        )


def cost_gradient(problem: Complementarity, model: LinearModel) -> Array:
    """F(x): the decisions' entries of B(ω), less the multipliers' terms, in which B is linear."""
    multipliers = problem.xp.where(problem.is_decision, 0, model.omega)
    return problem.xp.where(problem.is_decision, model.value - model.jacobian @ multipliers, 0)
