"""The linear system that a solution's tangent solves."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import FALSE, fixed_noise, positive_or
from .._jax.control import when
from .._jax.smoothness import Operations
from .._kkt.equilibration import equilibrate
from .._kkt.forms import choose_form
from .._kkt.model import Linearisation
from .._kkt.system import System
from .._problem.complementarity import Complementarity
from .._termination.residual import ROUNDING_ERRORS, Sizes, active_set
from .dependence import MOST_PASSES, is_at_vertex, is_doubtful, null_part, random_dependence

MOST_PROJECTIONS = 3
# Powers of the rounding unit: the relative defects that a solve should reach, that the rounding of
# its solution explains, and that it may never exceed.
WANTED, EXPLAINED, MOST_DEFECT = 0.9, 0.92, 0.4
# A bound or a kink counts as reached within this many times the residual, or rounding errors.
BY_RESIDUAL, BY_ROUNDING, WIDEST_MARGIN = 20, 200, 1e-3


def margin_for(residual: Array, eps: float) -> Array:
    """Without a margin, rounding would choose the side of a kink."""
    return jnp.minimum(BY_RESIDUAL * residual + BY_ROUNDING * eps, WIDEST_MARGIN)


class _Attempt(NamedTuple):
    target: Array
    solution: Array
    goes_on: Array
    projections: Array


class Sensitivity:
    """Solves with the Jacobian of the active set's equations, which may be singular.

    Of many solutions it gives the shortest, so whatever is unique gets its true derivative.
    """

    def __init__(self, problem: Complementarity, omega: Array, residual: Array, tol: Array) -> None:
        self.model = Linearisation(problem, choose_form(problem.functions)[0]).exactly_at(omega)
        self.problem, self.jacobian = problem, self.model.jacobian
        self.scaling, self.sizes = (
            equilibrate(problem, self.model),
            Sizes.of(problem, self.model, tol),
        )
        # An inexact solution leaves a singular system a little inconsistent. A constraint's row has
        # no such excuse: what is left there is the mark of nearly parallel rows.
        slack = jnp.clip(30 * residual, 1e3 * problem.eps, problem.eps**MOST_DEFECT)
        self.accuracy = jnp.where(problem.is_constraint, problem.eps**WANTED, slack)
        self.margin = margin_for(residual, problem.eps)
        self.active = active_set(problem, self.model, self.sizes, self.margin)
        self.is_on_kink = FALSE if problem.inclusion.smooth else self._meets_kink()

        self._transposed = self._system(transposed=True)
        self._dependence = random_dependence(problem, self._transposed)

    def solve(self, target: Array) -> Array:
        system = self._system(transposed=False)
        solution = self._refined(system, target, jnp.where(system.fixed, target, 0))
        return self._if_sound(system, random_dependence(self.problem, system), solution)

    def solve_transposed(self, target: Array) -> Array:
        system, dependence = self._transposed, self._dependence

        def without_null_part(solution: Array) -> Array:
            """That part is rounding, which the factors have magnified."""
            part = null_part(self.problem, system, solution)
            return solution - jnp.where(system.is_null(part), part, 0)

        solution = self._refined(system, target, jnp.zeros_like(target))
        solution = when(dependence.any(), without_null_part, solution)
        solution = jnp.where(system.fixed, target - system.product(solution), solution)
        return self._if_sound(system, dependence, solution)

    def vertex_weights(self) -> Array:
        """At an overdetermined vertex, weights whose sum of the equations does not depend on ω.

        A change that moves that sum has moved the vertex's constraints apart. The weights make it a
        share of the costs. They are 0 at any other solution.
        """
        system, dependence = self._transposed, self._dependence
        weights = jnp.where(system.fixed, -system.product(dependence), dependence)
        weights /= positive_or(system.extent(dependence), 1) * jnp.sqrt(self.scaling.cost)
        return jnp.where(self._is_at_vertex(system, dependence), weights, 0)

    def _is_at_vertex(self, system: System, dependence: Array) -> Array:
        return is_at_vertex(self.problem, self.active, system, self.jacobian, dependence)

    def _if_sound(self, system: System, dependence: Array, solution: Array) -> Array:
        in_doubt = is_doubtful(self.problem, self.jacobian, system, dependence)
        return jnp.where(in_doubt | self.is_on_kink, jnp.nan, solution)

    def _meets_kink(self) -> Array:
        """Whether B or its slope jumps beside the solution, in an equation that must hold."""
        problem, omega, fixed = self.problem, self.model.omega, self.active.fixed(self.problem)
        distance = jnp.maximum(self.margin, problem.eps**0.5)
        lengths = problem.is_decision * distance * positive_or(self.sizes.length, 1)
        terms = self.sizes.terms(problem, self.model)

        def jumps(direction: Array) -> Array:
            inward = jnp.where(self.active.at_upper, -1, 1)
            probe = problem.project(omega + jnp.where(fixed, inward, direction) * lengths)
            move = jnp.where(problem.is_decision, probe - omega, 0)
            ends = jnp.stack([problem.off_bounds(omega), problem.off_bounds(omega + move)])
            values, slopes = lax.map(functools.partial(problem.along, direction=move), ends)
            error = jnp.maximum(abs(values[1] - values[0] - slopes[0]), abs(slopes[1] - slopes[0]))
            allowed = (distance**1.5 + ROUNDING_ERRORS * problem.eps) * terms
            return (~fixed & (error > allowed)).any() | self._cost_jumps(jnp.where(fixed, 0, move))

        noise = np.stack([fixed_noise(problem.size, problem.dtype, seed) for seed in range(3)])
        directions = np.sign(noise) + noise
        directions[0] = abs(directions[0])  # all decisions together; the others have mixed signs
        return lax.map(jumps, np.concatenate([directions, -directions])).any()

    def _cost_jumps(self, move: Array) -> Array:
        """Whether a cost's changes over a short move and over half of it are out of proportion."""
        problem, omega = self.problem, self.model.omega
        if problem.owners is None or not problem.inclusion.operations & Operations.JUMPS:
            return FALSE
        shares = jnp.array([0, 0.5, 1], problem.dtype)
        here, half, whole = lax.map(lambda s: problem.alone(omega, omega + s * move)[0], shares)
        slopes = problem.by_player(self.sizes.terms(problem, self.model) * abs(move))
        noise = ROUNDING_ERRORS * (slopes + problem.eps * abs(here))
        return (abs(here - 2 * half + whole) > noise).any()

    def _system(self, transposed: bool) -> System:
        diagonal, scaling = self.active.diagonal(self.problem), self.scaling.diagonal
        return System(self.problem.on, self.jacobian, diagonal, scaling, transposed=transposed)

    def _refined(self, system: System, target: Array, start: Array) -> Array:
        """The solution, or NaN if there is none.

        Copies of a constraint that move apart leave part of the target in the null space of the
        multipliers. That part is dropped, which shares the effect between the copies.
        """
        problem, eps = self.problem, self.problem.eps
        whole = system.size(system.defect(target, start, system.product(start)))

        def attempt(last: _Attempt) -> _Attempt:
            end = system.refine(last.target, start, eps**WANTED / 2, MOST_PASSES, patience=3)
            rounding = eps**EXPLAINED * system.extent(end.solution)
            allowed = self.accuracy * whole + jnp.minimum(rounding, eps**MOST_DEFECT * whole)
            is_solved = jnp.all(abs(system.scale * end.defect) <= allowed)

            def project(attempt: _Attempt) -> _Attempt:
                drift = jnp.where(problem.is_decision, 0, system.correction(end.defect))
                may_share = system.is_null(drift)
                may_share &= ~self._is_at_vertex(system, drift)
                target = attempt.target - system.regularisation * system.scaling * drift
                return attempt._replace(target=target, goes_on=may_share)

            solution = jnp.where(is_solved, end.solution, jnp.nan)
            again = ~is_solved & (last.projections < MOST_PROJECTIONS) & jnp.isfinite(whole)
            return when(
                again, project, _Attempt(last.target, solution, again, last.projections + 1)
            )

        first = _Attempt(target, start, jnp.asarray(True), jnp.int32(0))
        return lax.while_loop(lambda last: last.goes_on, attempt, first).solution
