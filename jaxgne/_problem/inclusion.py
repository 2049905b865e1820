"""The monotone inclusion 0 ∈ N(ω) + B(ω), which every method solves."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import finite_or
from .._base.pytree import Pytree, select, static
from .._game.formulation import Block, Formulation
from .._game.stages import Stages
from .._jax.closure import Closure
from .._jax.control import frozen
from .._jax.rewriting import see_through
from .._jax.smoothness import Operations, nonsmooth_operations
from .._jax.structure import is_affine
from .._linalg.vectors import Point, Vector
from .._sets.base import LocalSet, Resolvent
from .._sets.duals import Dual
from .._sets.penalties import Conjugate, Proximal
from .own_costs import OwnCosts
from .terms import Terms

HUGE = 1e15


class Totals(Pytree):
    """F, as a function of the decisions and of the total through which the players meet."""

    total: Closure
    gradient: Closure
    capped: bool = static()  # whether the only shared term, if there is one, is that total
    # Where the total has far more entries than an agent's x, these give Jacobians in fewer passes:
    apart: Closure | None = None  # F, with the total shifted for each agent
    shares: Closure | None = None  # each agent's contribution


class Inclusion(Pytree):
    """For ω = (x, λ), B(ω) = (F(x) + ∇c(x)ᵀλ, −c(x)). N holds the sets and the bounds on c."""

    gradient: Closure  # F, from Vector to Vector
    constraints: Closure  # c, from Vector to Vector
    sets: tuple[LocalSet, ...]
    duals: tuple[Dual, ...]
    own: OwnCosts | None  # where the game has costs that can curve
    interior: Vector  # a point of the local sets that keeps away from their bounds
    shapes: Point = static()
    kinds: tuple[str, ...] = static()  # of the primal blocks, then the dual ones
    affine_gradient: bool = static()
    affine_constraints: bool = static()
    laplacian: Closure | None = None  # on a network, the term Lλ that pulls multipliers together
    laplacian_weight: Any = 1.0
    objective: Closure | None = None  # the gradient of what a selection minimises
    aggregate: Totals | None = None
    stages: Stages | None = None  # F and c step by step; whoever replaces them must drop this
    own_prices: Closure | None = None  # stands for ∇c(x)ᵀλ, if the players' prices differ
    convex: bool = static(default=True)  # whether the feasible set is known to be
    operations: Operations = static(default=Operations.NONE)  # in the costs and the constraints

    @classmethod
    def of(cls, formulation: Formulation, dtype: Any) -> "Inclusion":
        blocks, terms = formulation.blocks, formulation.terms

        def vector(parts: Any) -> Vector:
            return Vector(tuple(jnp.asarray(part, dtype) for part in parts))

        x = Vector(tuple(jax.ShapeDtypeStruct(block.shape, dtype) for block in blocks))  # type: ignore[misc]
        together = Terms(formulation, x.parts)
        constraints = Closure(lambda x: vector(together.values(x.parts)), x)
        constraints = see_through(constraints)
        affine_constraints, aggregate = is_affine(constraints), None
        # A curved constraint that is no sum over the players ties their decisions together.
        additive = all(term.shares or term.kind == "private" for term in terms)
        common = all(map(formulation.is_common, terms))
        if (given := formulation.aggregate) and common and (additive or affine_constraints):
            total = Closure(lambda x: given.shares(x.parts).sum(axis=0).astype(dtype), x)
            like = jax.eval_shape(Closure.__call__, total, x)

            def partial(*like: Any) -> Closure:
                return see_through(
                    Closure(lambda x, *s: vector(given.gradient(x.parts, *s)), x, *like)
                )

            each = jax.ShapeDtypeStruct((formulation.n_players, like.size), dtype)
            totals = Totals(see_through(total), partial(like), given.capped)
            if each.size > 2 * x.size:
                shares = see_through(Closure(lambda x: given.shares(x.parts).astype(dtype), x))
                totals = totals._replace(apart=partial(like, each), shares=shares)
            aggregate = totals
            gradient = Closure(lambda x: totals.gradient(x, total(x)), x)
        else:
            gradient = Closure(lambda x: vector(formulation.gradient(x.parts)), x)
        gradient = see_through(gradient)

        def prices(x: Vector, multipliers: Vector, joint: Array) -> Vector:
            return vector(together.prices(x.parts, multipliers.parts, joint))

        shapes = Point(x, jax.eval_shape(lambda c, x: c(x), constraints, x))
        in_constraints = nonsmooth_operations(constraints) & Operations.NONSMOOTH
        own = OwnCosts.of(formulation, shapes, with_constraints=bool(in_constraints))
        in_costs = nonsmooth_operations(own.costs if own else gradient)
        doubtful = [term for term in terms if not (term.convex or affine_constraints)]
        return cls(
            gradient,
            constraints,
            tuple(block.set for block in blocks),
            tuple(term.dual for term in terms),
            own,
            frozen(vector(_interior(block, dtype) for block in blocks)),
            shapes,
            (*(block.kind for block in blocks), *(term.kind for term in terms)),
            is_affine(gradient),
            affine_constraints,
            aggregate=aggregate,
            stages=formulation.stages(formulation),
            own_prices=None if common else Closure(prices, x, shapes.dual, False),
            convex=is_affine(Closure(lambda x: [t.function(x.parts) for t in doubtful], x)),
            operations=in_costs | in_constraints,
        )

    @property
    def jointly_convex(self) -> bool:
        """Whether the game is a variational inequality on one convex set."""
        return self.convex and self.own_prices is None

    @property
    def affine(self) -> bool:
        return self.affine_gradient and self.affine_constraints

    @property
    def smooth(self) -> bool:
        """Whether no cost or constraint can kink or jump."""
        return not self.operations & Operations.NONSMOOTH

    @property
    def has_prox(self) -> bool:
        """Whether some cost is known only by its proximal map."""
        return any(isinstance(block, Proximal | Conjugate) for block in (*self.sets, *self.duals))

    def has_empty_set(self) -> Array:
        """Whether bounds cross. Only traced data gets this far in such a state."""
        blocks = (*self.sets, *self.duals)
        return functools.reduce(jnp.logical_or, (block._is_empty() for block in blocks))

    def zero(self) -> Point:
        return self.shapes.map(lambda part: jnp.zeros(part.shape, part.dtype))

    def prices(self, point: Point, joint: Any = False) -> tuple[Vector, Vector]:
        """Return ∇c(x)ᵀλ, and c(x). With ``joint``, every constraint binds all players."""
        if self.own_prices is not None:
            return self.own_prices(point.primal, point.dual, joint), self.constraints(point.primal)
        values, pull_back = jax.vjp(self.constraints, point.primal)
        return pull_back(point.dual)[0], values

    def forward(self, point: Point) -> Point:
        """B(ω)."""
        prices, values = self.prices(point)
        return Point(self.gradient(point.primal) + prices, -(values - self.damping(point.dual)))

    def coupling(self, point: Point) -> Point:
        """S(ω), the part of B(ω) that the constraints give."""
        prices, values = self.prices(point)
        return Point(prices, -values)

    def uncoupled(self, point: Point) -> Point:
        """C(ω), the rest of B(ω)."""
        return Point(self.gradient(point.primal), self.damping(point.dual))

    def damping(self, multipliers: Vector) -> Vector:
        if self.laplacian is None:
            return multipliers.full(0)
        return self.laplacian(multipliers) * self.laplacian_weight

    def backward(self, point: Point, steps: Point) -> Point:
        """The resolvent (Id + ΓN)⁻¹ for the diagonal steps Γ."""
        return Point(
            self.project(point.primal, steps.primal), self.project_dual(point.dual, steps.dual)
        )

    def project(self, x: Vector, steps: Vector) -> Vector:
        return each(self.sets, lambda block, *rest: block._resolve(*rest), x, steps)

    def first_hints(self, x: Vector) -> Vector:
        return each(self.sets, lambda block, part: block._first_hint(part), x)

    def project_from(self, x: Vector, steps: Vector, hints: Vector) -> tuple[Vector, Vector]:
        """``project``, with and for hints that shorten its searches and leave its result alone."""
        pairs = each(self.sets, lambda block, *rest: block._resolve_from(*rest), x, steps, hints)
        projected, hints = map(Vector, zip(*pairs.parts, strict=True))
        return projected, hints

    def project_dual(self, multipliers: Vector, steps: Vector) -> Vector:
        return each(self.duals, lambda block, *rest: block._resolve(*rest), multipliers, steps)

    def tie(self, steps: Point) -> Point:
        """Lower the steps where a set needs one step for all of a player's variables."""
        return self.each_block(lambda block, part: block._tie(part), steps)

    def each_block(self, function: Callable[..., Any], *points: Point) -> Point:
        """Apply ``function(resolvent, *arrays)`` to every block, primal and dual."""
        return Point(
            each(self.sets, function, *(point.primal for point in points)),
            each(self.duals, function, *(point.dual for point in points)),
        )

    def duals_of(self, kind: str, multipliers: Any) -> Vector:
        """The blocks of one kind, "multipliers" or "private"."""
        pairs = zip(self.kinds[len(self.sets) :], multipliers.parts, strict=True)
        return Vector(tuple(part for found, part in pairs if found == kind))

    def with_duals(self, kind: str, new: Vector, old: Vector) -> Vector:
        """Replace the blocks of one kind."""
        parts, pairs = iter(new.parts), zip(self.kinds[len(self.sets) :], old.parts, strict=True)
        return Vector(tuple(next(parts) if found == kind else part for found, part in pairs))

    def with_consensus(self, new: Vector, old: Vector) -> Vector:
        """Replace the decisions that a network adds."""
        triples = zip(self.kinds, new.parts, old.parts, strict=False)
        return Vector(tuple(a if kind == "consensus" else b for kind, a, b in triples))

    def only(self, kind: str) -> "Inclusion":
        """The inclusion with one kind of constraint, for use within a step."""
        duals = self.duals_of(kind, Vector(self.duals)).parts  # type: ignore[arg-type]

        def damping(multipliers: Vector) -> Vector:
            whole = self.with_duals(kind, multipliers, self.zero().dual)
            return self.duals_of(kind, self.damping(whole))

        return self._replace(
            constraints=lambda x: self.duals_of(kind, self.constraints(x)),
            duals=duals,
            shapes=Point(self.shapes.primal, self.duals_of(kind, self.shapes.dual)),
            kinds=self.kinds[: len(self.sets)] + (kind,) * len(duals),
            laplacian=damping if self.laplacian and kind == "multipliers" else None,
            laplacian_weight=1.0,
        )

    def shared_view(self, point: Point) -> tuple["Inclusion", Point]:
        """The inclusion and the point, without their private multipliers."""
        return self.only("multipliers"), Point(
            point.primal, self.duals_of("multipliers", point.dual)
        )

    def bounds(self) -> tuple[Vector, Vector]:
        """The corners of a box around the local sets."""
        zero = self.zero().primal
        lower = each(self.sets, lambda block, zero: zero + block._bounds()[0], zero)
        return lower, each(self.sets, lambda block, zero: zero + block._bounds()[1], zero)

    def defined(self, point: Point) -> Point:
        """The point, or if B is not finite there, one well within the local sets."""
        if self.affine:
            return point
        moves = ~jnp.isfinite(self.forward(point).peak())
        return Point(select(moves, self.interior, point.primal), point.dual)

    def nudged(self, point: Point) -> Point:
        """The point, moved off the bounds by a rounding error: slopes may be infinite on them."""
        if self.affine:
            return point
        move = (self.interior - point.primal) * point.eps**2
        return Point(point.primal + move, point.dual)


def _interior(block: Block, dtype: Any) -> Array:
    lower, upper = (jnp.broadcast_to(end, block.shape).astype(dtype) for end in block.set._bounds())
    # A huge bound stands for none: the middle of such a box is far from everything.
    lower, upper = (
        jnp.where(lower > -HUGE, lower, -jnp.inf),
        jnp.where(upper < HUGE, upper, jnp.inf),
    )
    one_sided = finite_or(lower + jnp.abs(lower) + 1, upper - jnp.abs(upper) - 1)
    middle = finite_or((lower + upper) / 2, one_sided)
    return block.set._admit(finite_or(middle, 1))


def each(blocks: Sequence[Resolvent], function: Callable[..., Any], *vectors: Vector) -> Vector:
    """Apply ``function(resolvent, *arrays)`` to the matching parts of some vectors."""
    return Vector(tuple(map(function, blocks, *(vector.parts for vector in vectors))))
