"""The proximal alternating direction method of multipliers."""

from typing import Any

from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .base import Step
from .proximal_point import ProximalPoint


class ProximalADMM(ProximalPoint):
    """Proximal ADMM, for monotone games whose shared constraints are all equalities.

        x⁺ solves the subgame F(·) + (· − x)/α + Aᵀ(λ + β(Ax + Vz − b))
        λ⁺ = λ + e,    e = β(Ax⁺ + Vz − b)
        z⁺ = z − σVᵀ(λ⁺ + e)    on a network

    The subgames are solved as in ``ProximalPoint``. Yi and Pavel, Algorithm 1.
    """

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        (shared, view), sizes = inclusion.shared_view(point), inclusion.shared_view(steps.outer)[1]

        def raised(x: Vector) -> Vector:
            return shared.project_dual(view.dual + sizes.dual * shared.constraints(x), sizes.dual)

        new, memory = self._respond(inclusion, point, raised(point.primal), memory, steps)
        x = inclusion.with_consensus(point.primal, new.primal)
        prices = raised(x)
        moved = x - sizes.primal * shared.prices(Point(x, 2 * prices - view.dual))[0]
        multipliers = inclusion.with_duals("multipliers", prices, new.dual)
        return Point(inclusion.with_consensus(moved, x), multipliers), memory

    def _check(self, inclusion: Inclusion) -> None:
        if not all(
            getattr(dual, "equality", False) for dual in inclusion.only("multipliers").duals
        ):
            raise ValueError(
                "ProximalADMM takes only equalities as shared constraints: LinearEquality and "
                "Capacity(equal=...). For inequalities, use ProximalPoint."
            )
