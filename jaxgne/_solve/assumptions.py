"""Warning of a game whose numbers break what its method assumes."""

import warnings

import jax
import numpy as np
from jax import Array

from .._game.formulation import BaseGame
from .._jax.compiling import compiled
from .._methods.base import Method
from .request import Options
from .translation import translate


def warn_of_assumptions(game: BaseGame, options: Options) -> None:
    """The method may still converge, and its status is true either way."""
    method = options.method
    if isinstance(method, Method) and (assumption := method._core._assumption):
        holds = np.asarray(compiled(_holds, quick=True)(game, options))
        if not holds.all():
            which = f"{np.sum(~holds)} of these games lack" if holds.ndim else "this game lacks"
            name = type(method._core).__name__
            advice = "It may fail to converge. ProximalPoint needs only a monotone game."
            warnings.warn(f"{name} assumes {assumption}, which {which}. {advice}", stacklevel=6)


def _holds(game: BaseGame, options: Options) -> Array:
    if np.ndim(game._batch_marker):
        return jax.vmap(_holds, (0, None))(game, options)
    assert isinstance(options.method, Method)
    inclusion = translate(game, options, presolves=False).inclusion
    return options.method._core._meets_assumption(inclusion)
