"""The Newton system as a block for each agent, and a Schur complement on what they share.

With x and y an agent's decisions and private multipliers, K gives Hx + Aᵀy + Sᵀλ + R·total and −Ax
for each agent, and −ΣSx for the shared multipliers λ, where the total is ΣCx. The work is linear in
the number of agents. Any game has this form with one agent, which suits many constraints.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.linear import Operator, factorise, invert, invert_root
from .._base.vectors import positive_or
from .blocks import Blocks
from .complementarity import Complementarity
from .system import Jacobian, transpose


class Responses(NamedTuple):
    """How the agents answer on their own, with the total and the shared multipliers held still."""

    solve: Callable[[Array, Array], tuple[Array, Array]]  # x and y, from their targets
    between: Callable[[Blocks, Blocks], Array]  # Σ left·P·right, where P takes x's target to x


class Agents(Jacobian):
    H: Blocks
    A: Blocks
    S: Blocks
    R: Blocks
    C: Blocks

    stability: ClassVar[float] = 0.4  # eliminating a block without pivots squares its condition

    @classmethod
    def at(cls, problem: Complementarity, omega: Array) -> tuple[Array, "Agents"]:
        aggregate, (x, *multipliers) = problem.inclusion.aggregate, problem.cut(omega)
        assert aggregate is not None

        def lagrangian(x: Array) -> Array:
            return (
                problem.gradient(x, total[0]) + jax.vjp(problem.values, x)[1](tuple(multipliers))[0]
            )

        total, adding = jax.linearize(lambda x: aggregate.total(problem.profile(x))[None], x)
        own, H = jax.linearize(lagrangian, x)
        private, A = jax.linearize(lambda x: problem.values(x)[0], x)
        shared, S = jax.linearize(lambda x: problem.values(x)[1], x)
        _, R = jax.linearize(lambda total: problem.gradient(x, total[0]), total)
        jacobian = cls(
            Blocks.of(H, x),
            Blocks.of(A, x, alike=True),
            Blocks.of(transpose(S, x), shared).T,
            Blocks.of(R, total),
            Blocks.of(transpose(adding, x), total).T,
        )
        return _join(own, -private, -shared), jacobian

    @classmethod
    def as_one(cls, problem: Complementarity, omega: Array) -> tuple[Array, "Agents"]:
        """The whole game as one agent, who owns all the multipliers."""
        forces, linear = jax.linearize(problem.forward, omega)
        count, rest = problem.own.size, problem.size - problem.own.size
        left = Blocks.of(
            lambda x: linear(jnp.pad(x[0], (0, rest)))[None], omega[None, :count]
        ).full()
        none = Blocks(jnp.zeros((1, 0, count), omega.dtype), False)
        H, A = Blocks(left[:, :count], False), Blocks(-left[:, count:], False)
        return forces, cls(H, A, none, none.T, none)

    def _cut(self, vector: Array) -> tuple[Array, Array, Array]:
        agents, (k, n) = len(self.H.entries), self.A.shape
        x, y, prices = jnp.split(vector, [agents * n, agents * (n + k)])
        return x.reshape(agents, n), y.reshape(agents, k), prices[None]

    def _products(self, vector: Array) -> tuple[Array, Array, Array]:
        x, y, prices = self._cut(vector)
        own = self.H(x) + self.A.T(y) + self.S.T(prices) + self.R(_add_up(self.C(x)))
        return own, self.A(x), _add_up(self.S(x))

    def __matmul__(self, vector: Array) -> Array:
        own, private, shared = self._products(vector)
        return _join(own, -private, -shared)

    def magnitude(self, vector: Array) -> Array:
        return _join(*jax.tree.map(jnp.abs, self)._products(vector))

    def diagonal(self) -> Array:
        H, rest = self.H.entries, len(self.H.entries) * self.A.shape[0] + self.S.shape[0]
        own = H if self.H.is_diagonal else jnp.diagonal(H, axis1=1, axis2=2)
        return jnp.pad((own + self.R.diagonal_with(self.C.T)).ravel(), (0, rest))

    @property
    def _by_constraints(self) -> bool:
        """Whether to eliminate the decisions, and factorise a matrix on the private multipliers."""
        k, n = self.A.shape
        return self.H.is_diagonal and 2 * k <= n

    @property
    def work(self) -> float:
        """About how many operations it takes to build and factorise the system."""
        agents, (k, n), q = len(self.H.entries), self.A.shape, self.S.shape[0] + self.C.shape[0]
        entrywise = all(m.is_diagonal or not m.entries.size for m in (self.S, self.R, self.C))
        inner = k if self._by_constraints else n
        coupling = inner * q * q if entrywise else q * n * (q + inner)
        return agents * (2 * n * k * inner + 2 * inner**3 + 2 * coupling + n) + q**3

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        (*scales, price_scale), (*shares, price_share) = self._cut(scale), self._cut(diagonal)
        eliminate = (
            self._eliminate_decisions if self._by_constraints else self._eliminate_multipliers
        )
        agents, size = eliminate(*scales, *shares), self.C.shape[0]
        if size + self.S.shape[0] == 0:
            return lambda target: _join(*agents.solve(*self._cut(target)[:2]))

        # Each total is scaled by how far the scaled decisions move it.
        reach = positive_or(jnp.sqrt(_add_up(abs(self.C)(scales[0]) ** 2)), 1)
        rows, columns = _join(1 / reach, price_scale), _join(reach, price_scale)
        schur = jnp.block(
            [[agents.between(a, b) for b in (self.R, self.S.T)] for a in (self.C, self.S)]
        )
        own_share = jnp.diag(_join(jnp.ones_like(reach), price_share))
        inverse = invert(rows[:, None] * schur * columns + own_share)

        def solve(target: Array) -> Array:
            own, private, shared = self._cut(target)
            x, y = agents.solve(own, private)
            excess = _join(_add_up(self.C(x)), shared + _add_up(self.S(x)))
            total, prices = jnp.split(columns * (inverse @ (rows * excess)), [size])
            dx, dy = agents.solve(-self.R(total[None]) - self.S.T(prices[None]), jnp.zeros_like(y))
            return _join(x + dx, y + dy, prices)

        return solve

    def _eliminate_multipliers(self, tx: Array, ty: Array, dx: Array, dy: Array) -> Responses:
        A, weights, T = self.A, ty**2 / dy, Blocks(tx, True)
        matrix = (T @ Blocks(self.H.full() + A.gram(weights), False) @ T).entries
        matrix += Blocks(dx, True).full()
        if self.H.is_diagonal:  # then P = UᵀV with U = V, from Cholesky's factor
            U = V = Blocks(jax.vmap(invert_root)(matrix), False) @ T
        else:
            U, V = T, Blocks(jax.vmap(invert)(matrix), False) @ T

        def solve(own: Array, private: Array) -> tuple[Array, Array]:
            x = U.T(V(own - A.T(weights * private)))
            return x, weights * (private + A(x))

        return Responses(solve, lambda left, right: (left @ U.T).sum_with(V @ right))

    def _eliminate_decisions(self, tx: Array, ty: Array, dx: Array, dy: Array) -> Responses:
        A, T = self.A, Blocks(ty, True)
        G = Blocks(tx**2 / (self.H.entries * tx**2 + dx), True)
        if A.shape[0] == 0:
            return Responses(lambda own, y: (G(own), y), lambda a, b: a.sum_with(G @ b))
        matrix = (T @ Blocks(A.T.gram(G.entries), False) @ T).entries + Blocks(dy, True).full()
        root = Blocks(jax.vmap(invert_root)(matrix), False) @ T
        V = root @ A @ G

        def solve(own: Array, private: Array) -> tuple[Array, Array]:
            y = root.T(root(private) + V(own))
            return G(own - A.T(y)), y

        def between(left: Blocks, right: Blocks) -> Array:
            return left.sum_with(G @ right) - (left @ V.T).sum_with(V @ right)

        return Responses(solve, between)


def _join(*tables: Array) -> Array:
    return jnp.concatenate([table.ravel() for table in tables])


def _add_up(rows: Array) -> Array:
    return rows.sum(axis=0, keepdims=True)
