"""The linear system that a solution's tangent solves."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.control import when
from .._kkt.equilibration import equilibrate
from .._kkt.forms import choose_form
from .._kkt.model import Linearisation
from .._kkt.system import System
from .._problem.complementarity import Complementarity
from .._termination.residual import Sizes, active_set

MOST_PASSES = 30
MOST_PROJECTIONS = 3


class Sensitivity:
    """Solves with the Jacobian of the active set's equations, which may be singular.

    Of many solutions it gives the shortest, so whatever is unique gets its true derivative.
    """

    def __init__(self, problem: Complementarity, omega: Array, residual: Array, tol: Array) -> None:
        model = Linearisation(problem, choose_form(problem.functions)[0]).exactly_at(omega)
        self.problem, self.jacobian = problem, model.jacobian
        self.scaling = equilibrate(problem, model)
        # An inexact solution leaves a singular system a little inconsistent. A constraint's row has
        # no such excuse: what is left there is the mark of nearly parallel rows.
        slack = jnp.clip(30 * residual, 1e3 * problem.eps, problem.eps**0.4)
        self.accuracy = jnp.where(problem.is_constraint, problem.eps**0.9, slack)

        # Whatever is active within the solve's error counts so. Else rounding would choose the side
        # of a kink.
        margin = jnp.minimum(20 * residual + 200 * problem.eps, 1e-3)
        self.active = active_set(problem, model, Sizes.of(problem, model, tol), margin)

    def solve(self, target: Array) -> Array:
        system = self._system(transposed=False)
        return self._refined(system, target, jnp.where(system.fixed, target, 0))

    def solve_transposed(self, target: Array) -> Array:
        system = self._system(transposed=True)
        solution = self._refined(system, target, jnp.zeros_like(target))
        solution -= self._along_copies(system, solution)
        return jnp.where(system.fixed, target - system.product(solution), solution)

    def _along_copies(self, system: System, solution: Array) -> Array:
        """The part in the multipliers' null space, which is rounding that the factors magnify."""

        def damp(_: Array, part: Array) -> Array:
            part = system.correction(system.regularisation * system.scaling * part)
            return jnp.where(self.problem.is_decision, 0, part)

        part = lax.fori_loop(0, 2, damp, jnp.where(self.problem.is_decision, 0, solution))
        return jnp.where(system.is_null(part), part, 0)

    def _system(self, transposed: bool) -> System:
        diagonal, scaling = self.active.diagonal(self.problem), self.scaling.diagonal
        return System(self.problem.on, self.jacobian, diagonal, scaling, transposed=transposed)

    def _refined(self, system: System, target: Array, start: Array) -> Array:
        """The solution, or NaN if there is none.

        Copies of a constraint that move apart leave part of the target in the null space of the
        multipliers. That part is dropped, which shares the effect between the copies.
        """
        eps, size = self.problem.eps, system.size
        whole = size(system.defect(target, start, system.product(start)))

        def attempt(carry: tuple) -> tuple:
            target, *_, count = carry
            solution, _, defect, *_ = system.refine(
                target, start, eps**0.9 / 2, MOST_PASSES, patience=3
            )
            rounding = jnp.minimum(eps**0.92 * system.extent(solution), eps**0.4 * whole)
            solved = jnp.all(abs(system.scale * defect) <= self.accuracy * whole + rounding)

            def project(target: Array) -> tuple[Array, Array]:
                drift = jnp.where(self.problem.is_decision, 0, system.correction(defect))
                return (
                    target - system.regularisation * system.scaling * drift,
                    system.is_null(drift),
                )

            again = ~solved & (count < MOST_PROJECTIONS) & jnp.isfinite(whole)
            target, again = when(again, lambda carry: project(carry[0]), (target, again))
            return target, jnp.where(solved, solution, jnp.nan), again, count + 1

        return lax.while_loop(lambda c: c[2], attempt, (target, start, jnp.asarray(True), 0))[1]
