"""The best of many equilibria.

For a monotone F and a convex φ, the solution x_γ of F + γ∇φ has φ(x_γ) ≤ φ*, the least value over
the equilibria. So an equilibrium that lies next to x_γ is optimal, which is the test of success.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import pytree
from .._base.closure import Closure
from .._base.control import exact_products
from .._base.recording import Reader
from .._base.rewriting import see_through
from .._base.structure import is_affine
from .._base.vectors import Point, Vector, positive_or
from .._game.formulation import BaseGame
from .._game.layout import Flattened, layout_of
from .._game.network import Network
from .._inclusion.constants import probe
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling, measure
from .._inclusion.topology import Coordinator
from .._judge.verdict import judge
from .._methods.base import Method, as_setting
from .._solve.batch import run_each, stacked
from .._solve.implicit import Verdict, differentiable
from .._solve.problem import Problem
from .._solve.program import iterate
from .._solve.request import DEFAULT_MAX_ITER, Options, as_request
from .._solve.solution import Solution
from .._solve.solve import trimmed
from .._solve.start import Start
from .._solvers.auto import Auto, run_in_turn, solvers_for
from .._solvers.base import Limits, Task, first_of
from .._solvers.history import Recorder
from .._solvers.status import Status

DEFAULT_ACCURACY = {"float64": 1e-6, "float32": 1e-2}
# The weights of φ beside F, as powers of the rounding unit. Below the last, rounding hides φ.
POWERS = np.array([2, 4, 6, 7, 8, 9, 10]) / 16


class Selection(Solution):
    """A solution with the ``objective`` at its point, and a ``lower_bound`` on the optimum."""

    objective: Array
    lower_bound: Array


def select(
    game: Any,
    objective: Callable[[Array, Any], Array],
    method: Method | None = None,
    *,
    tol: Any = None,
    accuracy: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    init: Any = None,
    network: Network | None = None,
    history: bool | str | Callable[..., Any] = False,
) -> Selection:
    """The equilibrium that minimises a smooth convex ``objective(x, params)``, for a monotone game
    or for each in a batch. ``SOLVED`` means that the point is an equilibrium, and the best one.

    Args:
        method: By default F + γ∇φ is solved for a falling series of γ. ``TikhonovPFB()`` and
            ``HSDM()`` run for all of ``max_iter``, and take a ``network`` and a ``history``.
        accuracy: Of the selection, relative to the size of x: 1e-6 by default, 1e-2 in float32.

    The other options are those of ``solve``.
    """
    game, start, options = as_request(
        stacked(game), method, tol, max_iter, init, history, network=network, batch_axes=1
    )
    if isinstance(options.method, Auto):
        if network is not None or history:
            raise ValueError("A network or a history needs the method TikhonovPFB() or HSDM().")
    elif not (isinstance(options.method, Method) and options.method._selects):
        raise ValueError(f"{type(method).__name__} cannot select. Use TikhonovPFB() or HSDM().")
    batch_axes, params = np.ndim(game._batch_marker), getattr(game, "params", None)
    params = jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape[batch_axes:], p.dtype), params)
    reader = Reader(options.dtype, params)
    objective = Flattened.of(objective, layout_of(game))
    objective = reader.scalar("objective(x, params)", objective, "cost", game._profile_shape())
    accuracy = DEFAULT_ACCURACY[options.dtype.name] if accuracy is None else accuracy
    accuracy = jnp.asarray(as_setting("accuracy", accuracy, 0, 1), options.dtype)
    options = options._replace(objective=objective, accuracy=accuracy)
    return trimmed(run_each(_select, game, start, options))


class _Path(pytree.Pytree):
    """Even stages solve the game itself, and odd ones add γ∇φ. Each starts from the last."""

    stage: Array
    status: Array
    reason: Array  # the status to end with if no stage succeeds
    point: Point  # of the last even stage
    residual: Array
    scaling: Scaling
    weight: Array  # γ, in the last odd stage
    tilted: Point  # and its solution
    verdict: Verdict
    extent: Array  # the largest decision so far, in the first stage's units
    slope: Array  # the size of ∇φ in those units
    scale: Vector
    counts: tuple[Array, Array, Array]


def _tilted(inclusion: Inclusion, weight: Array) -> Inclusion:
    slope = inclusion.objective
    assert slope is not None
    gradient = Closure(lambda x: inclusion.gradient(x) + slope(x) * weight, inclusion.shapes.primal)
    return inclusion._replace(
        gradient=gradient, affine_gradient=is_affine(gradient), aggregate=None, stages=None
    )


def _follow(inclusion: Inclusion, start: Point, options: Options, max_iter: Any) -> _Path:
    shares = jnp.asarray(start.eps**POWERS, start.dtype)

    def advance(path: _Path) -> _Path:
        odd, share = path.stage % 2 == 1, shares[path.stage // 2]
        weight = share * positive_or(path.scaling.size / path.slope, 1)
        tight = jnp.maximum(share * options.accuracy, 50 * start.eps)
        limits = Limits(jnp.where(odd, tight, options.tol), jnp.int32(max_iter) - path.counts[0])
        topology = Coordinator(_tilted(inclusion, weight * odd))
        origin = pytree.select(path.verdict.success, path.tilted, path.point)
        recorder = Recorder(0, None, topology, Auto())
        end = run_in_turn(
            solvers_for(Auto(), topology, True), Task.of(origin, True, limits, recorder)
        )
        point, solved = end.point, end.status == Status.SOLVED
        spent = (end.iterations, *recorder.work(end.iterations, end.extra))
        path = path._replace(counts=jax.tree.map(jnp.add, path.counts, spent))

        verdict = Verdict(end.residual, limits.tol, solved)
        stuck = end.status == Status.MAX_ITER  # a smaller γ would only be harder
        reason = first_of((solved, Status.MAX_ITER), (stuck, path.reason), (True, end.status))
        tilted = path._replace(weight=weight, tilted=point, verdict=verdict, reason=reason)
        tilted = tilted._replace(status=first_of((stuck, reason)))
        plain = path._replace(point=point, residual=end.residual)
        plain = pytree.select(path.stage == 0, _measured(inclusion, plain, start), plain)
        near = ((point - path.tilted).primal / path.scale).peak() <= options.accuracy * path.extent
        status = first_of(
            (~solved, end.status),
            (near & path.verdict.success, Status.SOLVED),
            (path.stage == 2 * len(shares), path.reason),
        )
        path = pytree.select(odd, tilted, plain._replace(status=status))
        extent = jnp.maximum(path.extent, solved * (point.primal / path.scale).peak())
        return path._replace(stage=path.stage + 1, extent=extent)

    scaling, zero, count = (
        measure(inclusion, start, start),
        jnp.zeros((), start.dtype),
        jnp.int32(0),
    )
    unsolved = Verdict(zero, zero, jnp.asarray(False))
    first = _Path(
        count,
        first_of(),
        first_of((True, Status.MAX_ITER)),
        start,
        zero,
        scaling,
        zero,
        start,
        unsolved,
        zero,
        zero,
        scaling.scale,
        (count,) * 3,
    )
    return lax.while_loop(lambda path: path.status < 0, advance, first)


def _measured(inclusion: Inclusion, path: _Path, start: Point) -> _Path:
    """Size up ∇φ at the first equilibrium and at a point of the local sets some way off."""
    assert inclusion.objective is not None
    if not inclusion.affine:
        path = path._replace(scaling=measure(inclusion, path.point, start, path.scaling))
    x, scale = path.point.primal, path.scaling.scale
    reach = positive_or(jnp.maximum((x / scale).peak(), path.scaling.size), 1)
    steps = inclusion.tie(Point(scale * scale, path.point.dual.full(1))).primal
    away = inclusion.project(x + probe(x) * scale * reach, steps)
    sizes = [(inclusion.objective(y) * scale).peak() for y in (x, (x + away) / 2)]
    return path._replace(scale=scale, slope=jnp.maximum(*(positive_or(size, 0) for size in sizes)))


def _select(game: BaseGame, start: Start | None, options: Options) -> Selection:
    with exact_products():
        problem, given = Problem(game, options.dtype), options.objective
        problem.require_jointly_convex("select")
        params = getattr(game, "params", None)
        assert given is not None
        value = problem.of_profile(lambda x: jnp.asarray(given(x, params), options.dtype))
        slope = see_through(Closure(jax.grad(lambda x: value(x)), problem.inclusion.shapes.primal))
        inclusion = problem.inclusion = problem.inclusion._replace(objective=slope)
        named = not isinstance(options.method, Auto)
        frozen = lax.stop_gradient((inclusion, problem.start(start), options))
        path = _follow(*frozen, DEFAULT_MAX_ITER if named else options.max_iter)
        bound = jnp.where(
            path.verdict.success, lax.stop_gradient(value(path.tilted.primal)), -jnp.inf
        )

        run = (path.point, path.status, path.residual, path.counts, None, None)
        if named:
            run = _judged(problem, start, options, path, lambda x: value(x) - bound)
        # The equilibrium moves as the last tilted one does, to within the accuracy.
        verdict = path.verdict._replace(success=run[1] == Status.SOLVED)
        tilted = differentiable("nan", _tilted(inclusion, path.weight), path.tilted, verdict)
        point = run[0] + (tilted - path.tilted)
        solution = problem.solution(point, *run[1:])
        return Selection(**vars(solution), objective=value(point.primal), lower_bound=bound)


def _judged(
    problem: Problem, start: Start | None, options: Options, path: _Path, gap: Callable[..., Array]
) -> Any:
    """Run a paper's method to its last iteration, and judge it by the default's lower bound."""
    run = iterate(problem, start, options._replace(tol=-options.tol - 1))
    error = run.topology.residual(path.scaling, run.end.point, lax.stop_gradient(options.tol))
    frozen, tol = lax.stop_gradient((problem.inclusion, options.tol))
    error = jnp.maximum(
        error, judge(frozen, run.point, tol, lax.stop_gradient(problem.start(start)).peak())
    )
    best = lax.stop_gradient(gap(run.point.primal)) <= options.accuracy * path.slope * path.extent
    status = first_of(
        (run.end.status > Status.MAX_ITER, run.end.status),
        ((path.status == Status.SOLVED) & best & (error <= options.tol), Status.SOLVED),
        (True, Status.MAX_ITER),
    )
    return run.point, status, error, run.counts, run.end.history, run.spread
