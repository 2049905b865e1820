"""What a block of decisions offers the solver."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.checks import as_real, check_fits
from .._base.labels import check_same_order, labelled_axes
from .._base.pytree import Pytree

Shape = tuple[int, ...]


class Resolvent(Pytree):
    """The backward step on one block. The last axis is one player; other axes are more players."""

    def _resolve(self, value: Array, steps: Array) -> Array:
        """Minimise Σ (x − value)² / (2·steps) over the set, plus any nonsmooth cost."""
        raise NotImplementedError

    def _first_hint(self, x: Array) -> Any:
        return None

    def _resolve_from(self, value: Array, steps: Array, hint: Any) -> tuple[Array, Any]:
        """The same, with a hint from the last call that shortens any search, and the next hint."""
        return self._resolve(value, steps), hint

    def _tie(self, steps: Array) -> Array:
        """The largest steps below these that ``_resolve`` accepts."""
        return steps

    def _admit(self, value: Array) -> Array:
        """Make a given value fit to start from."""
        # With steps this small, a nonsmooth cost has no say, and the resolvent only projects.
        return self._resolve(value, jnp.full_like(value, jnp.finfo(value.dtype).tiny ** 0.25))

    def _is_empty(self) -> Array:
        """Whether traced data, which no constructor could check, leaves no point in the set."""
        return jnp.asarray(False)

    def _to_mirror(self, x: Array) -> Array:
        """The mirror image of a point: its logits on a simplex, and itself elsewhere."""
        return x

    def _mirror_resolve(self, image: Array, steps: Array) -> tuple[Array, Array]:
        """The Bregman backward step: the new mirror image, and the point that it stands for."""
        x = self._resolve(image, steps)
        return x, x

    def _shifted_step(self, x: Array, move: Array, steps: Array) -> Array:
        """A Bregman step from x against a ``move``, by an entropy whose slope is finite everywhere.

        That entropy is scaled so that a short step is at most the Euclidean one.
        """
        return self._resolve(x - move, steps)

    def _mirror_tie(self, steps: Array) -> Array:
        """The largest steps below these that ``_mirror_resolve`` accepts."""
        return self._tie(steps)


class LocalSet(Resolvent):
    """A closed convex set with an exact projection."""

    def project(self, x: Any) -> Array:
        """The nearest point of the set. Leading axes of ``x`` are separate points."""
        check_same_order(labelled_axes({"x": x, "The set": self}))
        x = jnp.atleast_1d(as_real("x", x))
        self._check("The set", x.shape)
        return self._resolve(x, jnp.ones_like(x))

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        """The full shape of each field, for decisions of this shape."""
        raise NotImplementedError

    def _check(self, name: str, shape: Shape) -> None:
        for field, wanted in self._fields(shape).items():
            check_fits(f"{name}'s {field}", getattr(self, field), wanted)

    def _filled(self, shape: Shape) -> "LocalSet":
        """The same set with its fields at full shape, so that several can be stacked."""
        fields = self._fields(shape).items()
        return self._replace(**{k: jnp.broadcast_to(getattr(self, k), s) for k, s in fields})

    def _bounds(self) -> tuple[Any, Any]:
        """The corners of a box around the set."""
        raise NotImplementedError

    def _start(self, zero: Array) -> Array:
        """Where a solve begins."""
        return self._resolve(zero, jnp.ones_like(zero))

    def _least(self, slope: Array, lower: Array, upper: Array) -> Array:
        """A lower bound on slope·x, over the set's points in a finite box within ``_bounds``."""
        return jnp.sum(slope * jnp.where(slope > 0, lower, upper))


def clamp(value: Array, lower: Any, upper: Any) -> Array:
    """``clip``, with the bound's slope at a bound where ``clip`` has the mean of both slopes."""
    return jnp.where(value <= lower, lower, jnp.where(value >= upper, upper, value))


def tie_rows(steps: Array) -> Array:
    """Give each player the least of its steps."""
    return jnp.broadcast_to(jnp.min(steps, axis=-1, keepdims=True), steps.shape)
