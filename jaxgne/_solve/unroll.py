"""A fixed number of steps, differentiated step by step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._base.checks import as_count
from .._base.control import exact_products
from .._game.formulation import BaseGame
from .._inclusion.scaling import measure
from .._inclusion.tuning import Tuning
from .._judge.verdict import judge
from .._methods.base import Method
from .._solvers.base import first_of
from .._solvers.interior.solver import InteriorPoint
from .._solvers.status import Status
from .problem import Problem
from .request import Options, as_request
from .solution import Solution
from .start import Start


def unroll(
    game: BaseGame, method: Method, n_steps: int, *, tol: Any = None, init: Any = None
) -> Solution:
    """Take exactly ``n_steps`` steps, and let derivatives pass through each of them.

    The result is then a function of the method's ``steps`` and of ``init`` too, so these can be
    learnt. A reverse derivative stores every iterate. Automatic steps stay at their safe first
    values, and count as constants. ``tol`` only sets the status.
    """
    if isinstance(method, InteriorPoint):
        raise TypeError(
            "unroll takes a splitting method. To differentiate InteriorPoint, use solve."
        )
    n_steps = as_count("n_steps", n_steps, minimum=0)
    return _unroll(*as_request(game, method, tol, n_steps, init), n_steps)


@functools.partial(jax.jit, static_argnums=3)
def _unroll(game: BaseGame, start: Start | None, options: Options, n_steps: int) -> Solution:
    with exact_products():
        problem, method = Problem(game, options.dtype), options.method
        assert isinstance(method, Method)
        problem.require_jointly_convex("unroll")
        inclusion, point = problem.inclusion, problem.start(start)
        frozen, origin = lax.stop_gradient((inclusion, point))
        scaling = measure(frozen, origin, origin)
        fixed, tuning = method._fixed_steps(frozen, origin), Tuning.safe(scaling)
        topology = lax.stop_gradient(problem.topology(method, None))
        _, plan = method._prepare(topology, scaling, tuning, fixed, origin)

        def advance(state: tuple, _: None) -> tuple[tuple, None]:
            return method.step(inclusion, state[0], state[1], plan), None

        point, memory = lax.scan(advance, (point, method.init(inclusion, point)), length=n_steps)[0]
        end = lax.stop_gradient(point)
        error = judge(frozen, end, options.tol, origin.peak())
        status = first_of(
            (~jnp.isfinite(error), Status.NON_FINITE),
            (error <= options.tol, Status.SOLVED),
            (True, Status.MAX_ITER),
        )
        count, inner = jnp.asarray(n_steps, jnp.int32), method._inner_steps(memory)
        work = method._work(count, 0 * count if inner is None else inner, False)
        return problem.solution(point, status, error, (count, *work))
