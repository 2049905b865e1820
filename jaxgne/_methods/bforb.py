"""Bregman forward-reflected-backward splitting."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import finite_or
from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.jacobian_maps import JacobianMaps
from .._problem.steps.faces import has_faces
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .._sets.simplex import Simplex
from .._sets.switches import SwitchHull
from .base import Step
from .forb import FoRB

# The softmax has a slope of at most ½, so logits may take twice the Euclidean step.
ENTROPY_GAIN = 2.0
# Logits travel far while probabilities stand still, which the tuning mistakes for rest.
MOST_BALANCE = 0.3
LEAST_SHARE = 0.01  # of a balance that the tuning insists on
# A probability leaves 0 in log(1 / shift) units of its logit. A larger shift would lose the
# entropy's small slope on long simplices, and a smaller one brings back the wait.
ENTROPY_SHIFT = 0.01


class BFoRB(FoRB):
    """FoRB with the entropy as the mirror map on each simplex, for any monotone game.

        log x⁺ = log x − γ(2Bω − Bω⁻) − log Z    on simplices and mixed strategies
        ω⁺ = J(ω − Γ(2Bω − Bω⁻))                 elsewhere

    A softmax replaces the projection. The state keeps logits, so probabilities can vanish
    without underflow. Ananduta and Grammatico (2022), Algorithm 1, and on a network Algorithm 2.

    Automatic steps restart as ``FoRB``'s do, and take the entropy of x plus a small shift, so that
    a probability reaches 0, and leaves it, in finitely many steps. Other steps are the paper's.
    """

    _consensus = "laplacian"

    @property
    def _shift(self) -> float:
        return ENTROPY_SHIFT if self._adapts else 0

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        image = inclusion.each_block(lambda block, part: block._to_mirror(part, self._shift), point)
        return image, inclusion.forward(point)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        image, earlier = memory
        push = inclusion.forward(point)
        image -= steps * (2 * push - earlier)
        pairs = inclusion.each_block(
            lambda block, *rest: block._mirror_resolve(*rest, self._shift), image, steps
        )
        image, point = jax.tree.transpose(jax.tree.structure(image), None, pairs)
        return point, (image, push)

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        if _has_logits(inclusion):
            most = jnp.maximum(MOST_BALANCE, tuning.balance * LEAST_SHARE)
            tuning = tuning._replace(balance=jnp.minimum(tuning.balance, most))
        steps = super()._tuned_steps(inclusion, scaling, tuning)
        return inclusion.each_block(
            lambda block, part: block._mirror_tie(part, ENTROPY_GAIN), steps
        )

    def _plan(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, steps: Point, point: Point
    ) -> Point:
        """Lengthen automatic steps on long simplices, unless estimates on their faces do so."""
        simplices = [isinstance(block, Simplex) for block in inclusion.sets]
        if not (self._adapts and any(simplices)) or has_faces(inclusion):
            return steps
        model, x = JacobianMaps(inclusion, point), point.primal

        def on_simplices(vector: Vector, elsewhere: float) -> Vector:
            pairs = zip(vector.parts, simplices, strict=True)
            return Vector(
                tuple(p if is_one else jnp.full_like(p, elsewhere) for p, is_one in pairs)
            )

        def force(move: Vector) -> Vector:
            move = on_simplices(scaling.scale * move, 0)
            return model.abs_J(move) + model.abs_At(model.abs_A(move) * steps.dual)

        # The Euclidean steps allow for all entries moving at once. Each moves by its share only.
        shares = x.map(lambda p: p / p.sum(axis=-1, keepdims=True) + 1 / p.shape[-1])
        used = on_simplices((force(shares.map(finite_or)) / force(x.full(1))).map(finite_or), 0)
        longest = max(part.shape[-1] for part in x.parts)
        gain = jnp.clip(1 / (ENTROPY_GAIN * used.peak()), 1, longest)
        return Point(steps.primal * on_simplices(x.full(gain), 1), steps.dual)

    def _mobility(self, x: Array) -> Array | float:
        """The softmax's slope is also at most the largest probability."""
        return jnp.minimum(ENTROPY_GAIN * x.max(-1, keepdims=True) / x.sum(-1, keepdims=True), 1)

    def _lenient(self, inclusion: Inclusion, tuning: Tuning) -> Tuning:
        """A probability that leaves 0 speeds up, which is no sign of steps that are too long."""
        return tuning._replace(stride=tuning.stride + jnp.inf) if _has_logits(inclusion) else tuning

    def _tie(self, inclusion: Inclusion, steps: Point) -> Point:
        return inclusion.each_block(lambda block, part: block._mirror_tie(part), steps)


def _has_logits(inclusion: Inclusion) -> bool:
    return any(isinstance(block, Simplex | SwitchHull) for block in inclusion.sets)
