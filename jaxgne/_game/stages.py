"""A dynamic game one step at a time, for Newton systems whose work is linear in the horizon."""

from .._base.pytree import Pytree, static
from .._jax.closure import Closure


class Stages(Pytree):
    """The game's only block holds the inputs, with a row for each step. States are flat.

    ``step(x, u, k, end)`` returns the next state, each player's weighted cost, and the rows of each
    term. What concerns the final state is taken at the constant ``end`` on all steps but the last.
    """

    states: Closure  # from the inputs
    step: Closure
    owners: tuple[int, ...] = static()  # the player of each input
    players: tuple[tuple[int, ...] | None, ...] = static()  # whom each term binds
    n_paths: int = (
        static()
    )  # the first so many terms have rows at every step, the others at the last
