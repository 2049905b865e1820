"""Where the multipliers of the shared constraints live: with a coordinator, or with each agent.

A method steps on ``inclusion``. Whatever judges the result sees the game's own inclusion,
``whole``, at the gathered point.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.arrays import positive_or
from .._base.pytree import Pytree
from .._game.formulation import Block, Formulation, Parts, Term
from .._game.network import Network
from .._jax.closure import Closure
from .._linalg.vectors import Point, Vector
from .._sets.box import Box
from .._sets.duals import Range
from .inclusion import Inclusion
from .jacobian_maps import JacobianMaps
from .steps.residual import residual, yardsticks
from .steps.scaling import Scaling

DAMPING = 0.3  # the share of an automatic step's limit that the term Lλ may use


class Coordinator(Pytree):
    whole: Inclusion

    @property
    def inclusion(self) -> Inclusion:
        return self.whole

    def scatter(self, point: Point) -> Point:
        return point

    def gather(self, point: Point) -> Point:
        return point

    def units(self, scaling: Scaling, point: Point) -> Scaling:
        """The game's scaling, for the unknowns of ``inclusion``."""
        return scaling

    def tuned(self, steps: Point, limit: float) -> tuple[Inclusion, Point]:
        """The inclusion and the steps to use, given automatic steps that ignore any damping."""
        return self.inclusion, steps

    def disagreement(self, point: Point) -> Vector:
        """For each constraint, the farthest that an agent's multiplier lies from their mean."""
        return self.gather(point).dual.full(0)

    def residual(self, scaling: Scaling, point: Point, tol: Array, hints: Any = None) -> Array:
        return residual(self.whole, scaling, point, tol, hints)


class Peers(Coordinator):
    """Agent i has multipliers λ_i for A_i x_i + (Lz)_i ≤ b/N, or with Vz in place of Lz.

    The free variables z make the λ_i agree. They follow the game's own decisions.
    """

    spread: Inclusion
    network: Network

    @classmethod
    def of(cls, whole: Inclusion, formulation: Formulation, network: Network, form: str) -> "Peers":
        dtype = whole.shapes.dtype
        spread = Inclusion.of(_distributed(formulation, whole, network, form), dtype)
        peers = cls(whole, spread._replace(objective=None), network)
        if form == "damped":
            laplacian = Closure(
                lambda y: peers._shared(network._laplacian, y, y.full(0)), spread.shapes.dual
            )
            spread = spread._replace(laplacian=laplacian)
        if (slope := whole.objective) is not None:

            def objective(x: Vector) -> Vector:
                return Vector(slope(peers._own(x)).parts + x.full(0).parts[len(whole.sets) :])

            spread = spread._replace(objective=Closure(objective, spread.shapes.primal))
        return peers._replace(spread=spread)

    @property
    def inclusion(self) -> Inclusion:
        return self.spread

    def _own(self, x: Vector) -> Vector:
        return Vector(x.parts[: len(self.whole.sets)])

    def _shared(self, function: Any, multipliers: Vector, others: Vector | None = None) -> Vector:
        """Apply a function to the shared blocks, and take the private ones from ``others``."""
        new = self.whole.duals_of("multipliers", multipliers).map(function)
        return self.whole.with_duals("multipliers", new, others or multipliers)

    def _copies(self, multipliers: Vector) -> Vector:
        count = self.network.n_agents
        return self._shared(lambda part: jnp.broadcast_to(part, (count, *part.shape)), multipliers)

    def _with_flows(self, x: Vector, flows: Any) -> Vector:
        zeros = self.spread.zero().primal.parts[len(x.parts) :]
        return Vector(
            x.parts + tuple(zero + flow for zero, flow in zip(zeros, flows, strict=False))
        )

    def scatter(self, point: Point) -> Point:
        return Point(
            self._with_flows(point.primal, [0] * len(self.whole.duals)), self._copies(point.dual)
        )

    def gather(self, point: Point) -> Point:
        return Point(self._own(point.primal), self._shared(lambda p: p.mean(axis=0), point.dual))

    def units(self, scaling: Scaling, point: Point) -> Scaling:
        """Every agent keeps the coordinator's prices, and z gets as much reach as x."""
        model, count = JacobianMaps(self.spread, point), self.network.n_agents
        ones = self._with_flows(scaling.scale.full(0), [1] * len(self.whole.duals))
        shares = self.whole.duals_of("multipliers", scaling.reach) / count
        widths = self.whole.duals_of("multipliers", model.abs_A(ones))
        flows = shares.map(lambda share, width: positive_or(share / width.mean(axis=0), 1), widths)
        scale, price = self._with_flows(scaling.scale, flows.parts), self._copies(scaling.price)
        reach = self._shared(lambda part: positive_or(part, 1), model.abs_A(scale), scaling.reach)
        carried = Vector((model.abs_At(price) / scale).parts[len(self.whole.sets) :])
        carried = carried.map(lambda part: positive_or(part, 1))
        return scaling._replace(
            scale=scale,
            price=price,
            reach=reach,
            curvature=self._with_flows(scaling.curvature, (carried * 1e-3).parts),
            coupling=self._with_flows(scaling.coupling, carried.parts),
        )

    def tuned(self, steps: Point, limit: float) -> tuple[Inclusion, Point]:
        """Lλ is a price where Ax is a quantity, so automatic steps also set its weight."""
        if self.spread.laplacian is None:
            return self.spread, steps
        dual, degrees = self._shared(lambda part: part / 2, steps.dual), self.network._degrees()

        def weight(steps: Array) -> Array:
            return positive_or(DAMPING * limit / (2 * degrees * steps.T).max(axis=-1).T, 1)

        weights = self._shared(weight, dual)
        return self.spread._replace(laplacian_weight=weights), Point(steps.primal, dual)

    def disagreement(self, point: Point) -> Vector:
        def farthest(part: Array) -> Array:
            return abs(part - part.mean(axis=0)).max(axis=0)

        return self._shared(farthest, point.dual, point.dual.full(0))

    def residual(self, scaling: Scaling, point: Point, tol: Array, hints: Any = None) -> Array:
        whole, mean = self.whole, self.gather(point)
        gradient, values = whole.gradient(mean.primal), whole.constraints(mean.primal)
        length, _ = yardsticks(whole, scaling, mean, gradient, values, tol)
        apart = (self.disagreement(point) / length.dual).peak()
        return jnp.maximum(residual(whole, scaling, mean, tol, hints), apart)


def _distributed(game: Formulation, whole: Inclusion, network: Network, form: str) -> Formulation:
    count, own = network.n_agents, len(game.blocks)
    if count != game.n_players:
        raise ValueError(f"The network has {count} agents, but the game has {game.n_players}.")
    on_edges = form == "incidence"
    exchange, holders = (
        (network._inflow, len(network.edges)) if on_edges else (network._laplacian, count)
    )
    blocks: list[Block] = []

    def shared(term: Term, shape: tuple[int, ...]) -> Term:
        shares, bounds, place = term.shares, term.dual, own + len(blocks)
        if shares is None:
            raise ValueError(
                "A ConvexInequality is a function of all players at once, so a network cannot "
                "divide it. Write it as a Capacity on each agent's convex contribution."
            )
        assert isinstance(bounds, Range)
        blocks.append(Block("consensus", Box(), (holders, *shape)))
        bounds = bounds._replace(lower=bounds.lower / count, upper=bounds.upper / count)
        return Term("multipliers", lambda p: shares(p[:own]) + exchange(p[place]), bounds)

    terms = [
        shared(term, rows.shape) if term.kind == "multipliers" else term.after(lambda p: p[:own])
        for term, rows in zip(game.terms, whole.shapes.dual.parts, strict=True)
    ]

    def gradient(parts: Parts) -> Parts:
        return *game.gradient(parts[:own]), *map(jnp.zeros_like, parts[own:])

    costs = game.costs_alone
    return dataclasses.replace(
        game,
        aggregate=None,
        blocks=[*game.blocks, *blocks],
        gradient=gradient,
        terms=terms,
        owners=(*game.owners, *(jnp.zeros(block.shape, jnp.int32) for block in blocks)),
        costs_alone=costs and (lambda y, x: costs(y[:own], x[:own])),
    )
