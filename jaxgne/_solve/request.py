"""A checked call to the solver, in the form that is compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from .._base.checks import as_count, as_real, is_traced, require
from .._base.dtypes import common_dtype, copied, with_dtype
from .._base.pytree import Pytree, static
from .._game.formulation import BaseGame
from .._game.layout import Flattened, layout_of
from .._game.network import Network
from .._jax.compiling import in_transformation
from .._jax.recording import Reader
from .._jax.records import Hoisted, uses_differences, with_numbers
from .._jax.slopes import refuse_derivative
from .._methods.base import Method, as_setting
from .._solvers.auto import Auto
from .._solvers.interior.solver import InteriorPoint
from .start import Start, as_start

DEFAULT_TOL = {"float64": 1e-9, "float32": 1e-4}
DEFAULT_MAX_ITER = 100_000
MOST_ITERATIONS = 2**31 - 2

G = TypeVar("G", bound=BaseGame)


class Options(Pytree):
    """What all games of a batch have in common."""

    method: Method | InteriorPoint
    tol: Array
    max_iter: Array
    dtype: np.dtype = static()
    history_rows: int = static()
    watch: Callable[..., Any] | str | None = static()
    failed_derivative: str = static()
    min_move: Array | None = None
    network: Network | None = None
    objective: Callable[..., Any] | None = static(default=None)  # of a selection
    accuracy: Array | float = 0.0  # of a selection, or the size of the entries that snap to 0
    verbose: bool = static(default=False)
    hoisted: Hoisted | None = None  # the numbers that the functions close over, once taken out
    interrupt: Array | None = None  # the flag that Ctrl-C raises, in a direct call


class Request(NamedTuple):
    game: BaseGame
    start: Start | None
    options: Options


def filled(game: G, options: Options) -> tuple[G, Options]:
    """The game and the options, with the hoisted numbers back in their functions."""
    return with_numbers((game, options._replace(hoisted=None)), options.hoisted)


def may_use_newton(options: Options) -> bool:
    return isinstance(options.method, Auto | InteriorPoint) and options.network is None


def as_request(
    game: object,
    method: object,
    tol: Any,
    max_iter: Any,
    init: object,
    history: Any = False,
    failed_derivative: str = "nan",
    min_move: Any = None,
    network: object = None,
    verbose: object = False,
    batch_axes: int = 0,
) -> Request:
    if not isinstance(game, BaseGame):
        hint = " Call its .game() first." if hasattr(game, "game") else ""
        hint = " For a list of games, use solve_batch." if isinstance(game, list | tuple) else hint
        raise TypeError(f"Expected a game, not {type(game).__name__}.{hint}")
    method = Auto() if method is None else method
    if not isinstance(method, Method | InteriorPoint):
        raise TypeError(f"method must be an instance such as gne.methods.FoRB(), not {method!r}.")
    iterates = isinstance(history, str) and history == "iterates"
    if not (isinstance(history, bool) or callable(history) or iterates):
        raise TypeError(
            f'history must be True, False or a function of x, or "iterates", not {history!r}.'
        )
    if not isinstance(network, Network | None):
        raise TypeError(f"network must be a gne.Network, not {type(network).__name__}.")
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f'failed_derivative must be "nan" or "zero", not {failed_derivative!r}.')
    if not isinstance(verbose, bool | np.bool_):
        raise TypeError(f"verbose must be True or False, not {verbose!r}.")
    if not is_traced(max_iter):
        whole = isinstance(max_iter, float) and max_iter.is_integer()
        max_iter = as_count("max_iter", int(max_iter) if whole else max_iter, minimum=0)
        max_iter = np.int32(min(max_iter, MOST_ITERATIONS))
    elif history:
        raise TypeError("With a history, max_iter sets its length and so cannot be traced.")

    if np.ndim(game._batch_marker) > batch_axes:
        raise ValueError(
            f"This is a batch of games, of shape {np.shape(game._batch_marker)}: use solve_batch "
            "for one axis of games, or jax.vmap."
        )

    dtype = common_dtype(game)
    rows = int(max_iter) + 1 if history else 0
    watch = history if iterates else None
    if callable(history):
        history = Flattened.of(history, layout_of(game))
        watch = Reader(dtype).record("history(x)", history, "report", game._profile_shape())
    options = Options(method, _as_tol(tol, dtype), max_iter, dtype, rows, watch, failed_derivative)
    if min_move is not None:
        options = options._replace(
            min_move=as_setting("min_move", min_move, 0, np.inf, closed=True)
        )
    start = as_start(init, layout_of(game), game)
    options = options._replace(network=network, verbose=bool(verbose))
    request = with_dtype(Request(game, start, options), dtype)
    if np.ndim(game._batch_marker) and not in_transformation():
        return request  # such a batch has been read in full when its call returns
    if is_traced(request) and uses_differences(game):
        request = refuse_derivative(request)
    return copied(request)


def _as_tol(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        return DEFAULT_TOL[dtype.name]
    tol = as_real("tol", tol)
    if np.ndim(tol) > 0:
        raise ValueError("tol must be one number.")
    require(lambda tol: tol >= 0, "tol cannot be negative", tol)
    least = 8 * np.finfo(dtype).eps
    advice = f"Use at least {least:.0e}"
    if dtype == np.float32 and jax.config.read("jax_enable_x64"):
        advice += ", or give the game float64 data (jax_enable_x64 is on, but its arrays are not)"
    elif dtype == np.float32:
        advice += (
            ', or turn on float64 with jax.config.update("jax_enable_x64", True) before you '
            "create any array"
        )
    message = f"tol is below what {dtype.name} can reach. {advice}"
    require(lambda tol: (tol == 0) | (tol >= least), message, tol)
    return tol
