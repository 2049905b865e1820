"""Preconditioned forward-reflected-backward splitting."""

from .._base.vectors import Point, positive_or
from .._inclusion.constants import lipschitz
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .base import Method, State


class PreconditionedFoRB(Method):
    """FoRB that updates the multipliers after the decisions, for any monotone game.

        x⁺ = J(x − α(2Fx − Fx⁻ + Aᵀλ))
        λ⁺ = [λ + β(A(2x⁺ − x) − b)]₊,    1/α > 2ℓ_F + β‖A‖²

    Only F limits the steps by its Lipschitz constant, so they are longer than FoRB's.
    Belgioioso and Grammatico (2023), Algorithm 5.
    """

    def _init(self, inclusion: Inclusion, point: Point) -> State:
        return State(point, inclusion.gradient(point.primal))

    def _step(self, inclusion: Inclusion, state: State, steps: Point) -> State:
        x, multipliers = state.point.primal, state.point.dual
        gradient, (prices, values) = inclusion.gradient(x), inclusion.prices(state.point)
        x = inclusion.project(
            x - steps.primal * (2 * gradient - state.memory + prices), steps.primal
        )
        ahead = multipliers + steps.dual * (2 * inclusion.constraints(x) - values)
        return State(Point(x, inclusion.project_dual(ahead, steps.dual)), gradient)

    def _tuned_steps(self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning) -> Point:
        return inclusion.tie(tuning.steps(scaling, caution=2.05))

    def _theory_steps(self, inclusion: Inclusion, point: Point) -> Point:
        stiffness = lipschitz(inclusion.gradient, point.primal)
        coupling = lipschitz(inclusion.constraints, point.primal)
        primal, dual = 0.98 / (2 * stiffness + coupling), 0.98 / coupling
        return Point(
            point.primal.full(positive_or(primal, 1)), point.dual.full(positive_or(dual, 1))
        )
