"""Bregman forward-reflected-backward splitting."""

from typing import Any

import jax

from .._base.pytree import static
from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .._sets.base import Resolvent
from .._sets.box import Box
from .._sets.fermi_dirac import FermiDirac
from .base import Step
from .forb import FoRB


class BFoRB(FoRB):
    """FoRB with the entropy as the mirror map on each simplex, for any monotone game.

        log x⁺ = log x − γ(2Bω − Bω⁻) − log Z    on simplices and mixed strategies
        ω⁺ = J(ω − Γ(2Bω − Bω⁻))                 elsewhere

    A softmax replaces the projection. The state keeps logits, so probabilities can vanish
    without underflow. Ananduta and Grammatico (2022), Algorithm 1, and on a network Algorithm 2.
    With ``boxes="fermi-dirac"``, a variable between two finite bounds takes the mirror step of
    their Remark 4, and not a projection.

    ``steps="theory"`` and numbers give exactly that method. Under the entropy a probability moves
    in proportion to its size, so small ones settle slowly. Automatic steps therefore take the
    entropy of x plus a shift, under which a probability of 0 moves half as fast as the largest.
    They are otherwise ``FoRB``'s, with its restarts.
    """

    boxes: str = static(default="euclidean")

    _consensus = "laplacian"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.boxes, str) or self.boxes not in ("euclidean", "fermi-dirac"):
            raise ValueError(f'boxes must be "euclidean" or "fermi-dirac", not {self.boxes!r}.')

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        """The mirror image, which the shifted entropy does not need, and B."""
        if self._adapts:
            return None, inclusion.forward(point)
        image = inclusion.each_block(lambda block, x: self._mirror(block)._to_mirror(x), point)
        return image, inclusion.forward(point)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        image, earlier = memory
        push = inclusion.forward(point)
        move = steps * (2 * push - earlier)
        if self._adapts:
            point = inclusion.each_block(
                lambda block, *rest: self._mirror(block)._shifted_step(*rest), point, move, steps
            )
            return point, (None, push)
        pairs = inclusion.each_block(
            lambda block, *rest: self._mirror(block)._mirror_resolve(*rest), image - move, steps
        )
        image, point = jax.tree.transpose(jax.tree.structure(image), None, pairs)
        return point, (image, push)

    def _mirror(self, block: Resolvent) -> Resolvent:
        return FermiDirac(block) if self.boxes == "fermi-dirac" and type(block) is Box else block

    def _tie(self, inclusion: Inclusion, steps: Point) -> Point:
        if self._adapts:
            return inclusion.tie(steps)
        return inclusion.each_block(lambda block, part: block._mirror_tie(part), steps)
