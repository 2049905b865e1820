"""The preconditioned proximal point method."""

from collections.abc import Callable
from typing import Any

from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import dominant_steps
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Step
from .subgame import Count, DoubleLayer, Plan


class ProximalPoint(DoubleLayer):
    """The preconditioned proximal point method, for any monotone game.

        x⁺ solves the subgame F(·) + (· − x)/α + Aᵀλ
        λ⁺ = [λ + β(A(2x⁺ − x) − b)]₊,    1/α > β‖A‖²

    The method ``inner`` solves the k-th subgame, nonsmooth costs included, until its step is
    ``accuracy`` / k^1.1 of its whole move. ``Relaxed`` adds the papers' ρ. Yi and Pavel,
    Algorithm 2; Belgioioso and Grammatico (2023), Algorithm 3.
    """

    averaged = True

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        (shared, view), sizes = inclusion.shared_view(point), inclusion.shared_view(steps.outer)[1]
        new, memory = self._respond(inclusion, point, view.dual, memory, steps)
        excess = 2 * shared.constraints(new.primal) - shared.constraints(point.primal)
        prices = shared.project_dual(view.dual + sizes.dual * excess, sizes.dual)
        return Point(new.primal, inclusion.with_duals("multipliers", prices, new.dual)), memory

    def _respond(
        self, inclusion: Inclusion, point: Point, prices: Vector, count: Count, plan: Plan
    ) -> tuple[Point, Count]:
        shared, smooth = inclusion.only("multipliers"), self._smooth_part(inclusion, point)

        def gradient(y: Vector) -> Vector:
            return smooth(y) + shared.prices(Point(y, prices))[0]

        return self._solve(inclusion, gradient, point, count, plan)

    def _smooth_part(self, inclusion: Inclusion, point: Point) -> Callable[[Vector], Vector]:
        return inclusion.gradient

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        # F sets no limit here. This share of it keeps the subgames well conditioned.
        return tuning.steps(scaling, caution=0.1) * 0.99

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        return dominant_steps(inclusion, point, 0)
