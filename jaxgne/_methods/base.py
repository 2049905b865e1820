"""What a method is: a way to choose steps, and one step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_real, require
from .._base.pytree import Pytree
from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning

BLOCKS = ("x", "strategies", "multipliers", "private")


@jax.tree_util.register_static
class Rule(str):
    """The name of a step rule: part of a method's structure, where numbers are its leaves."""


class State(Pytree):
    point: Point
    memory: Any  # whatever else the next step needs


class Method(Pytree):
    """A splitting method.

    ``steps`` is ``"auto"`` (scaled to the game and adapted while solving), ``"theory"`` (the
    paper's rule, with constants measured at the start), one number, or a dict with a number or
    an array for each of the blocks ``"x"``, ``"strategies"``, ``"multipliers"`` and ``"private"``
    that the game has.
    """

    steps: Any

    def __init__(self, steps: Any = "auto") -> None:
        if isinstance(steps, str):
            if steps not in ("auto", "theory"):
                raise ValueError(f'steps must be "auto", "theory" or numbers, not {steps!r}.')
            steps = Rule(steps)
        elif isinstance(steps, dict):
            if unknown := [key for key in steps if key not in BLOCKS]:
                raise ValueError(f"steps has the key {unknown[0]!r}. The keys are {BLOCKS}.")
            steps = {key: _as_step(f"steps[{key!r}]", value) for key, value in steps.items()}
        elif np.ndim(steps := _as_step("steps", steps)) > 0:
            raise ValueError('Give arrays of steps by block, as in {"x": ..., "multipliers": ...}.')
        self._set(steps=steps)

    def _init(self, inclusion: Inclusion, point: Point) -> State:
        raise NotImplementedError

    def _step(self, inclusion: Inclusion, state: State, steps: Any) -> State:
        raise NotImplementedError

    def _tuned_steps(self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning) -> Any:
        raise NotImplementedError

    def _theory_steps(self, inclusion: Inclusion, point: Point) -> Point:
        raise NotImplementedError

    def _tie(self, inclusion: Inclusion, steps: Point) -> Point:
        return inclusion.tie(steps)

    def _must_redo(self, before: Tuning, after: Tuning) -> Array:
        """Whether what was just learnt shows that the last steps were unsafe for this method."""
        return jnp.asarray(False)

    @property
    def _rescues(self) -> bool:
        """Whether Newton's method takes over when progress is slow."""
        return False

    def _fixed_steps(self, inclusion: Inclusion, point: Point) -> Point | None:
        """The steps, if they do not adapt."""
        if isinstance(self.steps, Rule):
            if self.steps == "auto":
                return None
            return self._tie(inclusion, self._theory_steps(inclusion, point))
        parts, structure = jax.tree.flatten(point)
        steps = map(self._block_steps, inclusion.kinds, parts)
        return self._tie(inclusion, jax.tree.unflatten(structure, list(steps)))

    def _block_steps(self, kind: str, part: Array) -> Array:
        if not isinstance(self.steps, dict):
            return jnp.full_like(part, self.steps)
        if kind not in self.steps:
            raise ValueError(f"steps needs the key {kind!r} for this game.")
        steps = jnp.asarray(self.steps[kind], part.dtype)
        if steps.size == part.size:
            return steps.reshape(part.shape)
        if steps.shape != part.shape[: steps.ndim]:
            raise ValueError(
                f"steps[{kind!r}] has shape {steps.shape}, but must hold one number, one per agent "
                f"or one per entry of a block of shape {part.shape}."
            )
        return jnp.broadcast_to(steps[(..., *[None] * (part.ndim - steps.ndim))], part.shape)


def _as_step(name: str, value: Any) -> Any:
    value = as_real(name, value)
    require(lambda step: step > 0, f"{name} must be positive", value)
    return value
