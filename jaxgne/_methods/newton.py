"""A proximal semismooth Newton method, which finishes the games that splitting finds hard."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._base.linear import MOST_DENSE, Operator, as_matrix, gmres
from .._base.pytree import Pytree, select
from .._base.vectors import Point, finite_or
from .._inclusion.inclusion import Inclusion

MOST_TRIES = 8  # Newton steps on one subproblem
MOST_HALVINGS = {True: 8, False: 20}  # of a step, for affine games and for others
ACCURACY = 0.5  # of a subproblem, relative to its own move


class NewtonState(Pytree):
    trial: Array  # Newton's unknown z
    accepted: Array  # the z of the last proximal step
    center: Array  # the point of that z
    move: Array  # the last proximal step
    pull: Array  # σ
    tries: Array


class Newton:
    """Proximal steps 0 ∈ (N + B)ω + σ(ω − center), each solved by Newton's method.

    Every subproblem is strongly monotone, so its Jacobian is regular however degenerate the game.
    σ falls while subproblems are solved, and rises when one is not. The unknown is z with
    ω = J(z), Robinson's normal map, so F is only evaluated inside the local sets. All vectors
    here are flat, and scaled by the square root of the steps.
    """

    def __init__(self, inclusion: Inclusion, steps: Point) -> None:
        self.inclusion, self.steps = inclusion, steps
        self.root = steps.map(jnp.sqrt)
        self.unravel = ravel_pytree(steps)[1]

    def point(self, scaled: Array) -> Point:
        return self.unravel(scaled) * self.root

    def resolve(self, z: Array) -> Point:
        return self.inclusion.backward(self.point(z), self.steps)

    def _scaled(self, point: Point) -> Array:
        return ravel_pytree(point / self.root)[0]

    def init(self, point: Point, pull: Array) -> NewtonState:
        push = self.inclusion.forward(point)
        ahead = point - self.steps * push
        # Keep only what the sets take off a forward step, so that J(z) stays near the point.
        trial = point + ahead - self.inclusion.backward(ahead, self.steps)
        if not self.inclusion.affine:  # if it does not, it may land on a pole at a bound
            x = point.primal
            drift = abs(self.inclusion.project(trial.primal, self.steps.primal) - x) - abs(x) / 2
            trial = Point(select(drift.any(lambda d: d > 0), x, trial.primal), trial.dual)
        z, center = self._scaled(trial), self._scaled(point)
        return NewtonState(z, z, center, jnp.zeros_like(z), pull, jnp.asarray(0))

    def _equation(self, state: NewtonState, z: Array) -> tuple[Array, Array]:
        """The subproblem's error at z, and the point of z."""
        point = self.resolve(z)
        push = self.inclusion.forward(self.inclusion.nudged(point)) * self.root
        scaled = self._scaled(point)
        return ravel_pytree(push)[0] + (z - scaled) + state.pull * (scaled - state.center), scaled

    def step(self, state: NewtonState) -> tuple[NewtonState, Array]:
        """The next state, and the further evaluations of F and of its derivative that it took."""
        error, jacobian, _ = jax.linearize(
            lambda z: self._equation(state, z), state.trial, has_aux=True
        )
        direction, products = _solve(jacobian, -error)
        length, z, left, scaled, descends = self._search(state, direction, jnp.linalg.norm(error))

        eps = self.steps.eps
        move = scaled - state.center
        allowed = ACCURACY * state.pull * jnp.linalg.norm(move) + 10 * eps * jnp.linalg.norm(z)
        eased = jnp.maximum(state.pull * jnp.where(state.tries < 2, 0.1, 0.4), 100 * eps)
        solved = NewtonState(z, z, scaled, move, eased, jnp.asarray(0))
        going = state._replace(trial=z, tries=state.tries + 1)
        failed = state._replace(trial=state.accepted, pull=state.pull * 8, tries=jnp.asarray(0))
        unsolved = select(descends & (going.tries < MOST_TRIES), going, failed)
        spent = (products + 1 - jnp.round(jnp.log2(length))).astype(jnp.int32)
        return select(left <= allowed, solved, unsolved), spent

    def _search(self, state: NewtonState, direction: Array, before: Array) -> tuple[Array, ...]:
        """Halve the step until the error falls. Gives length, z, error, point and success."""

        def shorten(carry: tuple) -> tuple:
            length = carry[0] / 2
            z = state.trial + length * direction
            error, scaled = self._equation(state, z)
            left = finite_or(jnp.linalg.norm(error), jnp.inf)
            return length, z, left, scaled, left < (1 - 1e-4 * length) * before

        def unfinished(carry: tuple) -> Array:
            return ~carry[-1] & (carry[0] > 0.5 ** MOST_HALVINGS[self.inclusion.affine])

        start = (jnp.full_like(before, 2), state.trial, before, state.center, jnp.asarray(False))
        return lax.while_loop(unfinished, shorten, start)


def _solve(jacobian: Operator, target: Array) -> tuple[Array, Array]:
    if len(target) <= MOST_DENSE:
        return jnp.linalg.solve(as_matrix(jacobian, target), target), jnp.asarray(len(target))
    return gmres(jacobian, target, tol=1e-3, depth=20, cycles=10)
