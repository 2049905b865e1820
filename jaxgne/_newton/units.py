"""A length for each unknown, such that moving any of them by it does the same work.

Lengths change with the user's units as their unknowns do, so nothing that is built on them depends
on those units.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import for_each
from .._base.pytree import Pytree
from .._base.vectors import finite_or, positive_or
from .complementarity import Complementarity
from .model import Model

SEED_ROUNDS, MOST_ROUNDS = 3, 12


class Units(Pytree):
    """The lengths s solve s·(|K|s + |q| + |q|·s/width) = ``work``, roughly."""

    length: Array
    work: Array

    @property
    def stiffness(self) -> Array:
        """The force that one length stands for, for each unit of the unknown."""
        return self.work / self.length / self.length

    @classmethod
    def of(cls, problem: Complementarity, model: Model) -> "Units":
        """Lengths that are just long enough to answer each force that no bound takes up."""
        position, pressure = problem.pair(model.omega, model.forces)
        violation = jnp.abs(position - jnp.clip(position, problem.lower, problem.upper))
        room = jnp.where(pressure > 0, position < problem.upper, position > problem.lower)
        unmet = finite_or(jnp.where(problem.is_constraint, violation, jnp.abs(pressure)))
        data, width = jnp.maximum(model.data, unmet), problem.width
        data = jnp.where(data > model.noise, data, 0)
        needed = jnp.where(problem.is_constraint, (violation > 0) | (pressure != 0), room)
        least = _most_work(problem, model.omega, data)

        def improve(carry: tuple) -> tuple:
            """Spread lengths to the unknowns without data, set the work, and then balance."""
            length, work, _, rounds = carry
            answer = model.jacobian.magnitude(length) + data * length / width
            odds = finite_or(data / answer)
            gain = jnp.maximum(jnp.max(odds * needed), least)
            gain = jnp.where(
                rounds == SEED_ROUNDS, positive_or(gain, positive_or(jnp.max(odds), 1)), 1
            )
            length, answer, work = length * gain, answer * gain, work * gain
            wanted = work / (answer + data)
            balanced = jnp.where(rounds < SEED_ROUNDS, length, _mean(length, wanted))
            new = positive_or(jnp.where(length > 0, balanced, wanted), length)
            new = jnp.where((new == 0) & (rounds == SEED_ROUNDS), positive_or(width, 1), new)
            settled = jnp.all((new < 2 * length) & (length < 2 * new)) & (rounds >= SEED_ROUNDS)
            return (
                new,
                work,
                settled,
                jnp.where(jnp.all(new > 0), jnp.maximum(rounds + 1, SEED_ROUNDS), rounds + 1),
            )

        first = (finite_or(1 / data), jnp.full((), 2, data.dtype), jnp.asarray(False), 0)
        first = for_each(first, data)
        return cls(*lax.while_loop(lambda c: ~c[2] & (c[3] < MOST_ROUNDS), improve, first)[:2])

    def follow(self, problem: Complementarity, model: Model) -> "Units":
        """One step of Sinkhorn's iteration. The work grows with that of the point's own entries."""
        work = _mean(jnp.fmax(_most_work(problem, model.omega, model.data), self.work), self.work)
        length = self.length * jnp.sqrt(work / self.work)
        force = model.jacobian.magnitude(length) + model.data * (1 + length / problem.width)
        return Units(positive_or(_mean(length, work / force), length), work)


def _most_work(problem: Complementarity, omega: Array, data: Array) -> Array:
    """A shared multiplier does the work of all N agents. Counting 1/√N of it suits both sides."""
    shared = jnp.arange(problem.size) >= problem.size - problem.shared.size
    return jnp.max(jnp.abs(omega) * data * jnp.where(shared, problem.own.shape[0] ** -0.5, 1))


def _mean(a: Array, b: Array) -> Array:
    return jnp.sqrt(a) * jnp.sqrt(b)
