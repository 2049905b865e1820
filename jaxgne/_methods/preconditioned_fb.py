"""Preconditioned forward-backward splitting."""

from typing import Any

from jax import Array

from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import cocoercivity, dominant_steps
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Method, Step


class Preconditioned(Method):
    """A method that moves the decisions first, and then the multipliers at 2x⁺ − x."""

    def _sweep(
        self, inclusion: Inclusion, point: Point, gradient: Vector, steps: Point, start: Point
    ) -> Point:
        """One such step from ``start``, with the forces at ``point``."""
        prices, values = inclusion.prices(point)
        x = inclusion.project(start.primal - steps.primal * (gradient + prices), steps.primal)
        excess = 2 * inclusion.constraints(x) - values - inclusion.damping(point.dual)
        return Point(x, inclusion.project_dual(start.dual + steps.dual * excess, steps.dual))

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return iterations, iterations * (1 + networked)  # neighbours swap λ, and then z⁺


class PreconditionedFB(Preconditioned):
    """Preconditioned forward-backward splitting, for a θ-cocoercive pseudogradient.

        x⁺ = J(x − α(Fx + Aᵀλ))
        λ⁺ = [λ + β(A(2x⁺ − x) − b)]₊,    1/α > 1/(2θ) + β‖A‖²

    Strongly monotone and potential games qualify. On a skew game it does not converge.
    Belgioioso and Grammatico (2023), Algorithm 1; Franci, Staudigl and Grammatico (2020),
    Algorithm 1.
    """

    step_limit = 2.0
    averaged = True
    _cocoercive = True

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        return self._sweep(inclusion, point, inclusion.gradient(point.primal), steps, point), None

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        return tuning.steps(scaling, caution=0.6 * margin)

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        return dominant_steps(inclusion, point, margin / (2 * cocoercivity(inclusion, point)))
