"""The Newton system of a dynamic game, factorised by a Riccati recursion.

Let w[k] hold the inputs and the multipliers of stage k. Earlier stages reach it only through the
state x, and later ones only through the players' costates r. So y = Kw is

    y[k] = C x[k] + D w[k] + G r[k + 1],
    x[k + 1] = A x[k] + B w[k],    r[k] = r[k + 1] A + Z w[k],

from x[0] = 0 and r[T] = 0: K is sequentially semiseparable. A stage spans several steps, so that
its matrices are large enough to be worth a call each (partial condensing).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import finite_or
from .._jax.closure import Closure
from .._jax.rewriting import see_through
from .._linalg.dense import Operator, invert, invert_root
from .._problem.operator import KKTOperator
from .jacobian import Jacobian

STAGE_UNKNOWNS = 32  # about as many as make a stage's arithmetic outweigh its calls
STAGE_WORK = 7e5  # what those calls cost, in the operations of a dense factorisation


class Generators(NamedTuple):
    """The matrices of the formulas above, stacked by stage. r has a row for each player."""

    A: Array
    B: Array
    C: Array
    D: Array
    G: Array
    Z: Array

    def sweep(self, w: Array, first: Array | float = 0.0) -> tuple[Array, Array, Array]:
        """y, the last x and the first r, if x starts at ``first``."""
        x, r = self.carried(jnp.matvec(self.B, w), _costates(self.Z, w), first)
        return self.output(w, x[:-1], r[1:]), x[-1], r[0]

    def carried(self, to_x: Array, to_r: Array, first: Array | float = 0.0) -> tuple[Array, Array]:
        """x[0] to x[T] and r[0] to r[T], given what each stage adds to them."""

        def step(rows: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.sum(rows[..., None] * stage[0], axis=1) + stage[1],) * 2

        # One loop carries x forwards in the first row, and r backwards in the others.
        back = jnp.repeat(self.A[::-1, None], to_r.shape[1], axis=1)
        matrices = jnp.concatenate([self.A.mT[:, None], back], axis=1)
        added = jnp.concatenate([to_x[:, None], to_r[::-1]], axis=1)
        start = jnp.zeros_like(added[0]).at[0].add(first)
        rows = jnp.concatenate([start[None], lax.scan(step, start, (matrices, added))[1]])
        return rows[:, 0], rows[::-1, 1:]

    def output(self, w: Array, x: Array, r: Array) -> Array:
        from_later = jnp.matvec(self.G, r.reshape(len(r), -1))
        return jnp.matvec(self.C, x) + jnp.matvec(self.D, w) + from_later


def _costates(Z: Array, w: Array) -> Array:
    return jnp.einsum("kian,kn->kia", Z, w)


class Riccati(Jacobian):
    generators: Generators
    places: Array  # in ω, of each stage's unknowns; beyond its end for padding
    order: Array  # the inverse
    own: Array  # in a stage, of each player's inputs; padded likewise

    @staticmethod
    def work(operator: KKTOperator) -> float:
        stages = operator.inclusion.stages
        assert stages is not None
        (count, n), players = _in_stages(_places(operator)).shape, max(stages.owners) + 1
        size = stages.step.result_types[0].size
        return count * (STAGE_WORK + 2 * n**3 + 4 * players * size * (size + n) ** 2)

    @classmethod
    def at(cls, operator: KKTOperator, omega: Array) -> tuple[Array, "Riccati"]:
        steps = _places(operator)
        places = _in_stages(steps)
        generators = _by_step(operator, omega.at[steps].get(mode="fill", fill_value=0))
        span = places.shape[1] // steps.shape[1]
        ownership = np.tile(_ownership(operator, steps.shape[1]), (span, 1))
        if span > 1:
            generators = _merged(generators, span, ownership)
        own = np.sort(np.where(ownership.T, np.arange(len(ownership)), len(ownership)))
        own = own[:, : ownership.sum(axis=0).max()]
        order = np.argsort(places.ravel())[: operator.size]
        return operator.forward(omega), cls(generators, *map(jnp.asarray, (places, order, own)))

    def _staged(self, vector: Array, padding: float = 0) -> Array:
        return vector.at[self.places].get(mode="fill", fill_value=padding)

    def _flat(self, table: Array) -> Array:
        return table.ravel()[self.order]

    def __matmul__(self, vector: Array) -> Array:
        # Only what has been linearised can be transposed through a scan.
        zero = jnp.zeros(self.places.shape, vector.dtype)
        product = jax.linearize(lambda w: self.generators.sweep(w)[0], zero)[1]
        return self._flat(product(self._staged(vector)))

    def magnitude(self, vector: Array) -> Array:
        """A keeps its signs: powers of |A| can grow where those of A do not, as for a rotation."""
        unsigned, w = jax.tree.map(jnp.abs, self.generators), self._staged(vector)
        x, r = self.generators.carried(jnp.matvec(unsigned.B, w), _costates(unsigned.Z, w))
        return self._flat(finite_or(unsigned.output(w, abs(x[:-1]), abs(r[1:]))))

    def diagonal(self) -> Array:
        return self._flat(jnp.diagonal(self.generators.D, axis1=1, axis2=2))

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        """Eliminate the stages from the last to the first. What is left of them is r = Px + r'."""
        A, B, _, _, G, Z = self.generators

        def eliminate(
            P: Array, stage: tuple[Generators, Array, Array]
        ) -> tuple[Array, tuple[Array, ...]]:
            (A, B, C, D, G, Z), scale, diagonal = stage
            GP, AP = G @ P, (A.T @ P.reshape(-1, *A.shape)).reshape(P.shape)
            pivot = scale[:, None] * (D + GP @ B) * scale + jnp.diag(diagonal)
            W = scale[:, None] * invert(pivot) * scale
            gain, Z = W @ (C + GP @ A), Z.reshape(len(P), -1) + AP @ B
            return AP @ A - Z @ gain, (W, gain, Z)

        stages = self.generators, self._staged(scale), self._staged(diagonal, 1)
        none, P = jnp.zeros_like(Z[0, ..., 0]), jnp.zeros((G.shape[2], A.shape[1]), A.dtype)
        W, gain, Z = lax.scan(eliminate, P, stages, reverse=True)[1]

        def backwards(r: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
            A, G, W, Z, target = stage
            w = W @ (target - G @ r.ravel())
            return r @ A + (Z @ w).reshape(r.shape), w

        def forwards(x: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
            A, B, gain, w = stage
            w -= gain @ x
            return A @ x + B @ w, w

        def solve(target: Array) -> Array:
            w = lax.scan(backwards, none, (A, G, W, Z, self._staged(target)), reverse=True)
            return self._flat(lax.scan(forwards, none[0], (A, B, gain, w[1]))[1])

        return solve

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        pull_back = jax.vjp(self.factorise(scale, diagonal), jnp.zeros_like(scale))[1]
        return lambda target: pull_back(target)[0]

    def is_convex(self, owners: Array, margin: Array) -> Array:
        """Cholesky's method, stage by stage, on each player's own block."""
        A, B, C, D = self.generators[:4]

        def eliminate(M: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
            A, B, C, D = stage
            root = invert_root(D - C @ M @ C.T)
            half = (B - A @ M @ C.T) @ root.T
            return A @ M @ A.T + half @ half.T, root[-1, -1]

        def is_convex(own: Array) -> Array:
            def cut(array: Array, axis: int, padding: float = 0) -> Array:
                return jnp.take(array, own, axis, fill_value=padding)

            shift = cut(self._staged(margin, 1), 1, 1)[..., None] * jnp.eye(len(own), dtype=A.dtype)
            stages = A, cut(B, 2), cut(C, 1), cut(cut(D, 1), 2) + shift
            return jnp.isfinite(lax.scan(eliminate, jnp.zeros_like(A[0]), stages)[1]).all()

        return jax.vmap(is_convex)(self.own).all()


def _places(operator: KKTOperator) -> np.ndarray:
    """Where ω holds each step's inputs and multipliers. Only the last step has the final ones."""
    stages, (horizon, _) = operator.inclusion.stages, operator.own.shapes[0]
    assert stages is not None
    sizes, columns = [operator.own.size, *operator.shared.widths], []
    for index, places in enumerate(np.split(np.arange(operator.size), np.cumsum(sizes)[:-1])):
        if index <= stages.n_paths:
            columns.append(places.reshape(horizon, len(places) // horizon))
        else:
            columns.append(np.vstack([np.full((horizon - 1, len(places)), operator.size), places]))
    return np.hstack(columns).astype(np.int32)


def _in_stages(steps: np.ndarray) -> np.ndarray:
    """The same for stages of several steps, of which the last is padded."""
    horizon, n = steps.shape
    count = math.ceil(horizon / max(STAGE_UNKNOWNS // n, 1))
    padding = ((0, -horizon % count), (0, 0))
    return np.pad(steps, padding, constant_values=steps.max() + 1).reshape(count, -1)


def _ownership(operator: KKTOperator, n: int) -> np.ndarray:
    """For each of a step's unknowns and each player, whether it is that player's input."""
    assert operator.inclusion.stages is not None
    owners = np.array(operator.inclusion.stages.owners)
    return np.pad(owners[:, None] == np.arange(owners.max() + 1), ((0, n - len(owners)), (0, 0)))


def _from_costates(B: Array, ownership: np.ndarray) -> Array:
    """G: an input answers to its own player's costate, through its effect on the state."""
    return (B.mT[..., None, :] * ownership[:, :, None]).reshape(*B.mT.shape[:-1], -1)


def _by_step(operator: KKTOperator, w: Array) -> Generators:
    """Linearise the conditions of each step, along the path and the costates that w gives."""
    stages, ownership = operator.inclusion.stages, _ownership(operator, w.shape[1])
    assert stages is not None
    m, players = len(stages.owners), np.arange(ownership.shape[1])
    states, costless = stages.states(w[:, :m]), operator.costless

    def conditions(x: Array, w: Array, k: Array, costates: Array) -> tuple[Array, Array, Array]:
        """The next state, this step's part of B(ω), and the costates before it."""

        def hamiltonians(x: Array, u: Array) -> tuple[Array, tuple[Array, list[Array]]]:
            after, costs, rows = stages.step(x, u, k, states[-1])
            total = jnp.where(costless, 0, costs) + costates @ after
            prices = jnp.split(w, m + np.cumsum([0, *map(len, rows)]))[1:-1]
            for price, values, bound in zip(prices, rows, stages.players, strict=True):
                total += jnp.where(costless | np.isin(players, bound or players), price @ values, 0)
            return total, (after, rows)

        (by_x, by_u), (after, rows) = jax.jacrev(hamiltonians, (0, 1), has_aux=True)(x, w[:m])
        own = jnp.where(ownership[:m].T, by_u, 0).sum(axis=0)
        return after, jnp.concatenate([own, *(-values for values in rows)]), by_x

    path, zero = (
        (states[:-1], w, jnp.arange(len(w))),
        jnp.zeros((len(players), len(states[0])), w.dtype),
    )
    step = see_through(Closure(conditions, *(each[0] for each in path), zero))
    costates = lax.scan(lambda p, at: (step(*at, p)[2], p), zero, path, reverse=True)[1]
    slopes = jax.vmap(jax.jacfwd(lambda *at: step(*at), (0, 1)))(*path, costates)
    (A, B), (C, D), (Q, S) = jax.tree.map(finite_or, slopes)

    # With the later unknowns fixed, the costates still follow the state, as Px. Take that out of r.
    def earlier(P: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return stage[1] + stage[0].T @ P @ stage[0], P

    P, G = (
        lax.scan(earlier, jnp.zeros_like(Q[0]), (A, Q), reverse=True)[1],
        _from_costates(B, ownership),
    )
    GP = G @ P.reshape(len(P), -1, P.shape[-1])
    return Generators(A, B, C + GP @ A, D + GP @ B, G, S + A.mT[:, None] @ P @ B[:, None])


def _merged(steps: Generators, span: int, ownership: np.ndarray) -> Generators:
    """Stages of ``span`` steps each. Steps beyond the horizon are zero."""

    def grouped(array: Array) -> Array:
        padding = [(0, -len(array) % span)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, span, *array.shape[1:])

    def merge(steps: Generators) -> Generators:
        def sweep(w: Array, first: Array) -> tuple[Array, Array, Array]:
            y, last, r = steps.sweep(w.reshape(span, -1), first)
            return y.ravel(), last, r

        zeros = jnp.zeros(len(ownership), steps.A.dtype), jnp.zeros_like(steps.A[0, 0])
        (D, C), (B, A), (Z, _) = jax.jacfwd(sweep, (0, 1))(*zeros)
        return Generators(A, B, C, D, _from_costates(B, ownership), Z)

    return jax.vmap(merge)(jax.tree.map(grouped, steps))
