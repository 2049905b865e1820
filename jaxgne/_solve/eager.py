"""Solving outside ``jit``, where each program is compiled only once a game needs it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.checks import is_real, is_traced
from .._base.compiling import in_transformation
from .._base.outside import apply_linear, has_values
from .._base.recording import Unfit, closes_over_tracers
from .._base.templates import without_numbers
from .._game.formulation import BaseGame
from .assumptions import warn_of_assumptions
from .outline import is_small
from .request import Options
from .solution import Solution
from .start import Start

Request = tuple[BaseGame, Start | None, Options]


class Runner(NamedTuple):
    """Three ways to treat one game, or a batch."""

    lazily: Callable[..., tuple[Solution, bool]]  # and whether every game took its reduction
    at_once: Callable[..., Solution]  # in one program, which any transformation can trace
    retraced: Callable[[BaseGame, Solution, Options], Solution]


def run(runner: Runner, request: Request) -> Solution:
    if not in_transformation():
        warn_of_assumptions(request[0], request[2])
        return _lazily(runner, *request)[0]
    game, _, options = request
    plain = options.network is None and not options.history_rows
    if plain and is_traced(game) and has_values(request) and not closes_over_tracers(request):
        return _differentiated(runner, request)
    return runner.at_once(*request)


def _lazily(
    runner: Runner, game: BaseGame, start: Start | None, options: Options
) -> tuple[Solution, bool, BaseGame, Options]:
    """Solve with the functions as templates if those serve. Also returns what was solved.

    A mixed game's ``local`` keeps its numbers, whose signs show how to reduce the game.
    """
    blank, numbers = without_numbers(game, options.dtype, kept=(getattr(game, "local", None),))
    with contextlib.suppress(Unfit):
        numbered = options._replace(numbers=numbers)
        return *runner.lazily(blank, start, numbered), blank, numbered
    return *runner.lazily(game, start, options), game, options


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiated(runner: Runner, request: Request) -> Solution:
    return runner.at_once(*request)


@functools.partial(_differentiated.defjvp, symbolic_zeros=True)
def _rule(runner: Runner, primals: tuple[Request], tangents: tuple[Request]) -> tuple[Any, Any]:
    ((game, start, options),), slopes = primals, jax.tree.leaves(tangents[0][0])
    moving = tuple(
        k for k, v in enumerate(slopes) if not isinstance(v, SymbolicZero) and is_real(v)
    )
    vectors = [slopes[k] for k in moving]
    if not is_traced(primals):  # as they are under a derivative of higher order
        with jax.core.eval_context():
            sol, reduced, blank, numbered = _lazily(runner, game, start, options)
            quick = np.ndim(sol.status) == 0 and is_small(blank, numbered)
        if reduced:
            leaves, structure = jax.tree.flatten(sol)
            function, data = _Tangent(runner.retraced, moving), (blank, sol, numbered)
            found = iter(
                apply_linear(function, data, vectors, list(filter(is_real, leaves)), quick)
            )
            none = [np.zeros(np.shape(leaf), jax.dtypes.float0) for leaf in leaves]
            each = (
                next(found) if is_real(v) else zero for v, zero in zip(leaves, none, strict=True)
            )
            return sol, jax.tree.unflatten(structure, each)
    return _along(lambda game: runner.at_once(game, start, options), game, moving, vectors)


@dataclasses.dataclass(frozen=True)
class _Tangent:
    retraced: Callable[..., Solution]
    moving: tuple[int, ...]

    def __call__(self, data: Any, vectors: list[Any]) -> list[Any]:
        game, *rest = data
        _, tangent = _along(lambda game: self.retraced(game, *rest), game, self.moving, vectors)
        return list(filter(is_real, jax.tree.leaves(tangent)))


def _along(function: Any, game: BaseGame, moving: tuple[int, ...], vectors: list[Any]) -> Any:
    """A function of a game, and its derivative as some of the game's leaves move."""
    leaves, structure = jax.tree.flatten(game)

    def of_moving(values: list[Any]) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [given.get(*v) for v in enumerate(leaves)]))

    return jax.jvp(of_moving, ([jnp.asarray(leaves[k]) for k in moving],), (vectors,))
