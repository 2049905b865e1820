"""What the shapes of one game say about how to compile its solve."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.recording import records
from .._base.rewriting import equations
from .._base.templates import Numbers, with_numbers
from .._game.formulation import BaseGame
from .._solvers.auto import Auto
from .._solvers.interior.solver import InteriorPoint
from .request import Options
from .start import Start

# Up to these sizes the compiler's optimiser gains nothing.
FEW_UNKNOWNS, SHORT_ARRAY = 32, 1024
# Up to this size a second program for warm starts would cost more than splitting could gain.
SHARED_UNKNOWNS = 1000


def is_small(game: BaseGame, options: Options) -> bool:
    """Whether the solve is a few Newton steps on a few numbers."""
    return may_use_newton(options) and _outline(game, options)[1]


def uniform_start(game: BaseGame, start: Start | None, options: Options) -> Start | None:
    """No start, a profile or a solution in one form, so that one program serves them all."""
    blank = _outline(game, options)[0] if may_use_newton(options) else None
    if blank is None or start is None:
        return start or blank
    if start.x.shape not in (blank.x.shape, ()) or start.strategy is not None:
        return start
    x = start.x if start.x.ndim else np.full_like(blank.x, start.x)
    given = start.multipliers or blank.multipliers, start.private or blank.private
    return Start(x, None, *given, cold=np.asarray(False))


def may_use_newton(options: Options) -> bool:
    return isinstance(options.method, Auto | InteriorPoint) and options.network is None


def _outline(game: BaseGame, options: Options) -> tuple[Start | None, bool]:
    leaves, structure = jax.tree.flatten((game, options.numbers))
    return _from_shapes(structure, tuple((v.shape, v.dtype) for v in leaves), options.dtype)


@functools.lru_cache(maxsize=1024)
def _from_shapes(structure: Any, types: tuple[Any, ...], dtype: Any) -> tuple[Start | None, bool]:
    """A cold start if the game is not too large for one, and whether the game is small."""
    sizes = [0]

    def unknowns(game: BaseGame, numbers: Numbers | None) -> dict[str, list[Any]]:
        game = with_numbers(game, numbers)
        traces = (record._trace.jaxpr for record in records(jax.tree.structure(game)))
        steps = (step for trace in traces for step in equations(trace))
        sizes.extend(getattr(v.aval, "size", 0) for s in steps for v in (*s.invars, *s.outvars))
        whole = game._formulate(dtype)
        x = tuple(jnp.zeros(block.shape, dtype) for block in whole.blocks)
        found = {"x": list(x), "multipliers": [], "private": []}
        for term in whole.terms:
            found[term.kind].append(term.function(x))
        return found

    game, numbers = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*like) for like in types])
    if math.prod(shape := game._profile_shape()) > SHARED_UNKNOWNS:
        return None, False
    found = jax.eval_shape(unknowns, game, numbers)
    count = sum(part.size for part in jax.tree.leaves(found))
    small = count <= FEW_UNKNOWNS and max(sizes) <= SHORT_ARRAY
    if count > SHARED_UNKNOWNS or game._action_set() is not None:
        return None, small
    duals = {k: tuple(np.zeros(v.shape, dtype) for v in found[k]) for k in found if k != "x"}
    return Start(np.zeros(shape, dtype), cold=np.asarray(True), **duals), small
