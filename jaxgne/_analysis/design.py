"""Tuning a game's parameters by the gradient of a loss of its equilibrium."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from .._base.checks import as_count, as_real, check_data, check_ordered
from .._base.dtypes import common_dtype, with_dtype
from .._base.pytree import select
from .._game.formulation import BaseGame
from .._jax.control import frozen
from .._solve.batch import solve_batch
from .._solve.solution import Solution
from .._solve.solve import solve


@dataclasses.dataclass(frozen=True)
class DesignHistory:
    """Row k describes the parameters after k updates."""

    params: Any
    loss: np.ndarray
    failures: np.ndarray  # games that were not solved, and so left out of the loss


@dataclasses.dataclass(frozen=True)
class Design:
    """The best parameters that ``design`` saw: those with the fewest failures, then least loss."""

    params: Any
    loss: float
    solution: Solution
    completed: bool  # False if it stopped early
    message: str
    history: DesignHistory = dataclasses.field(repr=False)


def design(
    build: Callable[..., BaseGame],
    loss: Callable[..., Array],
    params: Any,
    optimizer: Any = None,
    *,
    n_steps: int = 200,
    lower: Any = None,
    upper: Any = None,
    scenarios: Any = None,
    progress: bool = False,
    **options: Any,
) -> Design:
    """Minimise ``loss(solve(build(params)), params)``. Each solve starts from the one before.

    Args:
        build: Maps the parameters to a game.
        loss: Maps a solution and the parameters to a scalar.
        params: The first guess, a pytree of real numbers.
        optimizer: Any optax optimiser, by default ``optax.adam(0.05)``.
        n_steps: The number of updates.
        lower, upper: Bounds on the parameters: one number, or a pytree like ``params``.
        scenarios: A pytree with a leading axis. ``build`` and ``loss`` then take one row of it
            as their last argument, and the loss is averaged over the games that were solved.
        progress: Whether to show a progress bar.
        options: Passed to ``solve``, such as ``method`` and ``tol``.
    """
    import optax  # slow to import, and needed only here

    optimizer = optax.with_extra_args_support(optax.adam(0.05) if optimizer is None else optimizer)
    check_data("params", params)
    params = jax.tree.map(lambda leaf: as_real("params", leaf), params)
    params, clip = with_dtype(params, common_dtype(params)), _clipper(params, lower, upper)
    objective = _Objective(build, loss, options)

    @jax.jit
    def advance(params: Any, state: Any, start: Any, scenarios: Any) -> tuple[Any, ...]:
        (value, solution), slope = jax.value_and_grad(objective, has_aux=True)(
            params, start, scenarios
        )
        updates, state = optimizer.update(
            slope,
            state,
            params,
            value=value,
            grad=slope,
            value_fn=lambda trial: objective(clip(trial), solution, scenarios)[0],
        )
        return clip(optax.apply_updates(params, updates)), state, value, solution

    params = clip(params)
    state = with_dtype(optimizer.init(params), common_dtype(params))
    start = objective.solve(params, options.pop("init", None), scenarios)
    if not np.any(start.success):
        raise ValueError(f"No game was solved at the first params. {start.message}")
    rows: list[tuple[Any, float, int]] = []
    best, message = (params, np.nan, start), ""
    with tqdm(range(as_count("n_steps", n_steps, 0) + 1), "design", disable=not progress) as bar:
        for step in bar:
            following, state, value, solution = advance(params, state, start, scenarios)
            value, failures = float(value), int(np.sum(~np.asarray(solution.success)))
            if not rows or (failures, value) < (int(np.sum(~best[2].success)), best[1]):
                best = (params, value, solution)
            rows.append((params, value, failures))
            bar.set_postfix(loss=value, failures=failures, refresh=False)
            if message := _obstacle(step, value, following, solution):
                break
            params, start = following, _where_solved(solution, start)

    history = DesignHistory(*jax.tree.map(lambda *column: np.stack(column), *rows))
    return Design(*best, not message, message or f"All {n_steps} steps were taken.", history)


@dataclasses.dataclass(frozen=True)
class _Objective:
    build: Callable[..., BaseGame]
    loss: Callable[..., Array]
    options: dict[str, Any]

    def solve(self, params: Any, start: Any, scenarios: Any) -> Solution:
        options = {**self.options, "init": start, "failed_derivative": "zero"}
        if scenarios is None:
            return solve(self.build(params), **options)
        return solve_batch(jax.vmap(self.build, (None, 0))(params, scenarios), **options)

    def __call__(self, params: Any, start: Any, scenarios: Any) -> tuple[Array, Solution]:
        solution = self.solve(params, start, scenarios)
        if scenarios is None:
            return jnp.where(solution.success, self._scalar(solution, params), jnp.inf), solution

        def masked(solution: Solution, scenario: Any) -> Array:
            # A failed game's loss may hold NaN, which must not reach the gradient in params.
            own = select(solution.success, params, frozen(params))
            return jnp.where(solution.success, self._scalar(solution, own, scenario), 0)

        total, solved = jax.vmap(masked)(solution, scenarios).sum(), solution.success.sum()
        return jnp.where(solved > 0, total / jnp.maximum(solved, 1), jnp.inf), solution

    def _scalar(self, *arguments: Any) -> Array:
        if jnp.shape(value := self.loss(*arguments)) != ():
            raise ValueError(f"loss must return a scalar, but returned shape {jnp.shape(value)}.")
        return value


def _clipper(params: Any, lower: Any, upper: Any) -> Callable[[Any], Any]:
    """The projection of the parameters onto their bounds."""

    def like_params(name: str, bound: Any, default: float) -> Any:
        try:
            bound = jax.tree.broadcast(bound, params, is_leaf=lambda node: node is None)
        except ValueError as error:
            raise ValueError(f"{name} must be one number, or a pytree like params.") from error
        return jax.tree.map(
            lambda _, leaf: as_real(name, default if leaf is None else leaf, infinite=True),
            params,
            bound,
        )

    lower, upper = like_params("lower", lower, -np.inf), like_params("upper", upper, np.inf)
    jax.tree.map(lambda low, high: check_ordered("lower", low, "upper", high), lower, upper)

    def clip(leaf: Array, low: Any, high: Any) -> Array:
        # At a bound this keeps the full slope, which a line search needs to leave it.
        return jnp.where(leaf < low, low, jnp.where(leaf > high, high, leaf)).astype(leaf.dtype)

    return lambda params: jax.tree.map(clip, params, lower, upper)


@jax.jit
def _where_solved(new: Solution, old: Solution) -> Solution:
    """The next warm start, in which a failed game keeps its last one."""
    return (jax.vmap(select) if new.status.ndim else select)(new.success, new, old)


def _obstacle(step: int, value: float, following: Any, solution: Solution) -> str:
    """Why the descent cannot go on, if it cannot."""
    if not np.any(solution.success):
        return f"No game was solved at step {step}; bound the parameters. {solution.message}"
    if not np.isfinite(value):
        return f"The loss was not finite at step {step}."
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(following)):
        return f"The gradient was not finite at step {step}: is the equilibrium unique there?"
    return ""
