"""Bregman forward-reflected-backward splitting."""

import jax

from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .base import State
from .forb import FoRB

# The softmax has a slope of at most ½, so logits may take twice the Euclidean step.
ENTROPY_GAIN = 2.0


class BFoRB(FoRB):
    """FoRB with the entropy as the mirror map on each simplex, for any monotone game.

        log x⁺ = log x − γ(2Bω − Bω⁻) − log Z    on simplices and mixed strategies
        ω⁺ = J(ω − Γ(2Bω − Bω⁻))                 elsewhere

    A softmax replaces the projection. The state keeps logits, so probabilities can vanish
    without underflow. Ananduta and Grammatico (2022), Algorithm 1.
    """

    def _init(self, inclusion: Inclusion, point: Point) -> State:
        image = inclusion.each_block(lambda block, part: block._to_mirror(part), point)
        return State(point, (image, inclusion.forward(point)))

    def _step(self, inclusion: Inclusion, state: State, steps: Point) -> State:
        image, earlier = state.memory
        push = inclusion.forward(state.point)
        image -= steps * (2 * push - earlier)
        pairs = inclusion.each_block(
            lambda block, *rest: block._mirror_resolve(*rest), image, steps
        )
        image, point = jax.tree.transpose(jax.tree.structure(image), None, pairs)
        return State(point, (image, push))

    def _tuned_steps(self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning) -> Point:
        steps = self._euclidean_steps(scaling, tuning)
        return inclusion.each_block(
            lambda block, part: block._mirror_tie(part, ENTROPY_GAIN), steps
        )

    def _tie(self, inclusion: Inclusion, steps: Point) -> Point:
        return inclusion.each_block(lambda block, part: block._mirror_tie(part), steps)
