"""Lipschitz estimates for the face of a simplex on which a player is moving.

The scaling bounds a constraint's slope as if all of a simplex's entries moved at once. Near a
solution a player shifts weight among a few actions, and only their differences count: for the mean
of the actions 0 to 8, the squared slope is ½ between neighbours, and the bound is 288. A private
constraint involves one player, so that player's own moves measure it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.arrays import finite_or
from ..._base.pytree import Pytree
from ..._linalg.vectors import Point, Vector
from ..._sets.simplex import Simplex
from ..inclusion import Inclusion
from ..jacobian_maps import JacobianMaps
from .equilibration import inverse
from .scaling import LEAST_CURVATURE, Scaling
from .tuning import VISIBLE

MARGIN = 2.0  # on an estimate, since the next move may take another direction
FASTEST_FALL = 0.5  # of an estimate in one check, so that one gentle move does not set the steps

PerPlayer = dict[int, Array]  # a column for each block of simplices, by the block's number


def has_faces(inclusion: Inclusion) -> bool:
    return "private" in inclusion.kinds and bool(_simplices(inclusion))


def first_shares(inclusion: Inclusion) -> PerPlayer:
    """An estimate is kept as a share of its bound, and so outlives a change of units."""
    x = inclusion.zero().primal.parts
    return {block: jnp.ones_like(x[block][..., :1]) for block in _simplices(inclusion)}


class Faces(Pytree):
    """A scaling in which the simplices' coupling through private constraints stands apart."""

    rest: Scaling  # without that coupling
    bounds: PerPlayer  # on that coupling
    weights: Vector  # of the private constraints, in the norm that they bound

    @classmethod
    def of(cls, inclusion: Inclusion, scaling: Scaling, point: Point) -> "Faces":
        model, blocks = JacobianMaps(inclusion, point), _simplices(inclusion)
        scale, none = scaling.scale, scaling.price.full(0)

        def private(rows: Vector, shared: Vector) -> Vector:
            return inclusion.with_duals("private", inclusion.duals_of("private", rows), shared)

        def simplices(x: Vector, elsewhere: Vector) -> Vector:
            return _with_blocks(elsewhere, {block: x.parts[block] for block in blocks})

        # A simplex of n entries would take nearly all of a constraint's reach, and so leave the
        # multiplier a tiny step. It gets as much as the other variables, but no less than 1/n² of
        # its own: about what a move between two neighbouring actions uses.
        zero = scale.full(0)
        whole, others = model.abs_A(simplices(scale, zero)), model.abs_A(simplices(zero, scale))
        least = model.abs_A(simplices(scale.map(lambda s: s / s.shape[-1] ** 2), zero))
        reach = others.map(lambda o, a, b: jnp.where(o > 0, jnp.clip(o, a, b), b), least, whole)
        weights = private(scaling.price * inverse(reach), none)
        bounds = model.abs_At(weights * whole) / scale

        # A simplex is bounded, so its steps need no guard against a cost that flattens.
        curvature = model.abs_J(scale).map(finite_or).maximum(LEAST_CURVATURE / scale) / scale
        coupling = model.abs_At(private(none, scaling.price)) / scale
        total = reach.map(
            lambda r, w, o, s: jnp.where(r < w, r + o, s), whole, others, scaling.reach
        )
        rest = scaling._replace(
            reach=private(total, scaling.reach),
            curvature=simplices(curvature, scaling.curvature),
            coupling=simplices(coupling, scaling.coupling),
        )
        return cls(rest, {b: bounds.parts[b].max(axis=-1, keepdims=True) for b in blocks}, weights)

    def completed(self, units: Scaling, shares: PerPlayer) -> Scaling:
        """Add the estimates to units that were made from ``rest``."""
        estimates = {block: shares[block] * bound for block, bound in self.bounds.items()}
        coupling = units.coupling + _with_blocks(units.coupling.full(0), estimates)
        return units._replace(coupling=coupling)

    def learn(
        self, inclusion: Inclusion, shares: PerPlayer, before: Vector, after: Vector
    ) -> PerPlayer:
        """The Rayleigh quotient of each player's move. One who stood still keeps the last."""
        moves = {block: after.parts[block] - before.parts[block] for block in shares}
        _, slopes = jax.linearize(inclusion.constraints, after)
        change = slopes(_with_blocks(after.full(0), moves))
        (force,) = jax.linear_transpose(slopes, after)(change * self.weights)

        def share(block: int) -> Array:
            move, x, old = moves[block], after.parts[block], shares[block]
            quotient = _dot(force.parts[block], move) / _dot(move, move)
            seen = MARGIN * quotient / self.bounds[block]
            visible = _dot(move, move) > (VISIBLE * jnp.finfo(x.dtype).eps) ** 2 * _dot(x, x)
            new = jnp.clip(seen, FASTEST_FALL * old, 1)
            return jnp.where(visible & jnp.isfinite(seen), new, old)

        return {block: share(block) for block in shares}


def _simplices(inclusion: Inclusion) -> list[int]:
    return [block for block, kind in enumerate(inclusion.sets) if isinstance(kind, Simplex)]


def _with_blocks(vector: Vector, values: PerPlayer) -> Vector:
    parts = enumerate(vector.parts)
    return Vector(tuple(jnp.broadcast_to(values.get(b, part), part.shape) for b, part in parts))


def _dot(one: Array, other: Array) -> Array:
    return jnp.sum(one * other, axis=-1, keepdims=True)
