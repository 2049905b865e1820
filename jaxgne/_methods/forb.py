"""Forward-reflected-backward splitting."""

from .._base.vectors import Point, positive_or
from .._inclusion.constants import lipschitz
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .base import Method, State


class FoRB(Method):
    """Forward-reflected-backward splitting, for any monotone game.

        ω⁺ = J(ω − Γ(2Bω − Bω⁻)),    γ < 1 / (2ℓ_B)

    It evaluates the pseudogradient once an iteration, and only inside the local sets.
    Malitsky and Tam (2020); Ananduta and Grammatico (2022), equation (13).
    """

    def _init(self, inclusion: Inclusion, point: Point) -> State:
        return State(point, inclusion.forward(point))

    def _step(self, inclusion: Inclusion, state: State, steps: Point) -> State:
        push = inclusion.forward(state.point)
        reflected = 2 * push - state.memory
        return State(inclusion.backward(state.point - steps * reflected, steps), push)

    def _tuned_steps(self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning) -> Point:
        return inclusion.tie(self._euclidean_steps(scaling, tuning))

    def _euclidean_steps(self, scaling: Scaling, tuning: Tuning) -> Point:
        # ‖Γ^½ B Γ^½‖ < ½ holds if 1/α > 2ℓ + 4β‖A‖².
        return tuning.steps(scaling, caution=1) * 0.49

    def _theory_steps(self, inclusion: Inclusion, point: Point) -> Point:
        return point.full(positive_or(0.49 / lipschitz(inclusion.forward, point), 1))
