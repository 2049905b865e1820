"""Forward-reflected-backward splitting."""

from typing import Any

from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .base import Method, Step


class FoRB(Method):
    """Forward-reflected-backward splitting, for any monotone game.

        ω⁺ = J(ω − Γ(2Bω − Bω⁻)),    γ < 1 / (2ℓ_B)

    It evaluates the pseudogradient once an iteration, and only inside the local sets.
    Malitsky and Tam (2020); Ananduta and Grammatico (2022), equation (13).

    With automatic steps it restarts from the average of its latest iterates whenever that has the
    smaller residual, and fits each player's step on a simplex to the face on which it moves.
    """

    _auto_share = 0.98
    _restarts = True

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return inclusion.forward(point)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        push = inclusion.forward(point)
        return inclusion.backward(point - steps * (2 * push - memory), steps), push
