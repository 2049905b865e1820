"""Convex costs with kinks, each on a player's own decisions."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_real, check_fits, require
from .._base.pytree import Pytree, static
from .._jax.closure import Closure
from .._jax.recording import Reader
from .._jax.rewriting import see_through
from .._sets.base import LocalSet, Shape
from .._sets.box import Box
from .._sets.penalties import Conjugate, Proximal, ShrunkBox, Within
from .._sets.simplex import Simplex
from .formulation import Term
from .regions import Bind


class Nonsmooth(Pytree):
    """A cost that is added to a player's smooth one."""

    def _checked(self, name: str, shape: Shape, reader: Reader) -> Self:
        raise NotImplementedError

    def _value(self, x: Array, bind: Bind) -> Array:
        """The cost of each player in the block x."""
        raise NotImplementedError

    def _attach(
        self, local: LocalSet | None, zero: Array, weight: Array, bind: Bind
    ) -> tuple[LocalSet | None, list[Term]]:
        """Fold ``weight`` times the cost into the set's resolvent, or else give it multipliers."""
        raise NotImplementedError


class L1(Nonsmooth):
    """The cost ``sum(weight * abs(x - center))``. Both fields broadcast like a ``Box``'s bounds."""

    weight: Any
    center: Any

    def __init__(self, weight: Any = 1.0, center: Any = 0.0) -> None:
        weight = as_real("L1's weight", weight)
        require(lambda w: w >= 0, "L1's weight is negative", weight)
        self._set(weight=weight, center=as_real("L1's center", center))

    def _checked(self, name: str, shape: Shape, reader: Reader) -> Self:
        check_fits(f"{name}'s weight", self.weight, shape)
        check_fits(f"{name}'s center", self.center, shape)
        return self

    def _value(self, x: Array, bind: Bind) -> Array:
        return jnp.sum(self.weight * jnp.abs(x - self.center), axis=-1)

    def _attach(
        self, local: LocalSet | None, zero: Array, weight: Array, bind: Bind
    ) -> tuple[LocalSet | None, list[Term]]:
        slope = weight[..., None] * self.weight
        if local is None or isinstance(local, Box):
            return ShrunkBox(*(local or Box())._bounds(), slope, self.center), []
        slopes = Box()._replace(lower=-slope, upper=slope)
        return local, [Term("private", lambda x: x - self.center, Within(slopes))]


class MaxOf(Nonsmooth):
    """The cost ``sum(max(pieces, axis=-1))``, where each piece is smooth and convex.

    ``pieces`` is called as ``pieces(x_i, params)``, and in an ``AggregativeGame`` as
    ``pieces(x_i, agent, params)``. Its last axis lists the pieces of one maximum.
    """

    pieces: Callable[..., Array] = static()

    def _checked(self, name: str, shape: Shape, reader: Reader) -> Self:
        pieces = reader.array(f"{name}'s pieces", self.pieces, "constraint", shape[-1:])
        if pieces._shape == ():
            raise ValueError(f"{name}'s pieces must return an array of pieces, not a scalar.")
        return self._replace(pieces=pieces)

    def _value(self, x: Array, bind: Bind) -> Array:
        return bind(lambda *arguments: self.pieces(*arguments).max(axis=-1).sum())(x)

    def _attach(
        self, local: LocalSet | None, zero: Array, weight: Array, bind: Bind
    ) -> tuple[LocalSet | None, list[Term]]:
        def pieces(x: Array) -> Array:
            values = bind(self.pieces)(x)
            return values * jnp.expand_dims(weight, tuple(range(weight.ndim, values.ndim)))

        return local, [Term("private", pieces, Within(Simplex()))]


class Prox(Nonsmooth):
    """A convex cost h, given by its proximal map and its value.

    ``prox(v, step, params)`` minimises ``step * h(x) + ‖x − v‖² / 2``, for a scalar step.
    ``value(x_i, params)`` is h, which only ``verify`` needs. In an ``AggregativeGame`` both take
    ``agent`` before ``params``.
    """

    prox: Callable[..., Array] = static()
    value: Callable[..., Array] | None = static(default=None)

    def _checked(self, name: str, shape: Shape, reader: Reader) -> Self:
        own = shape[-1:]
        prox, value = reader.array(f"{name}'s prox", self.prox, "map", own, ()), self.value
        if prox._shape != own:
            raise ValueError(f"{name}'s prox must return shape {own}, but returned {prox._shape}.")
        if value is not None:
            value = reader.scalar(f"{name}'s value", value, "report", own)
        return self._replace(prox=prox, value=value)

    def _value(self, x: Array, bind: Bind) -> Array:
        if self.value is None:
            raise ValueError("A cost's value is needed here: write Prox(prox, value).")
        return bind(self.value)(x)

    def _attach(
        self, local: LocalSet | None, zero: Array, weight: Array, bind: Bind
    ) -> tuple[LocalSet | None, list[Term]]:
        def prox(value: Array, step: Array) -> Array:
            # A norm has no derivative at exactly 0, where a solve starts.
            value += jnp.finfo(zero.dtype).tiny ** 0.4
            return bind(self.prox)(value, step * weight).astype(zero.dtype)

        cost = Proximal(see_through(Closure(prox, zero, np.zeros(zero.shape[:-1], zero.dtype))))
        if local is None:
            return cost, []
        return local, [Term("private", lambda x: x, Conjugate(cost))]
