"""Batches, transformations, warm starts and histories."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import Status
from jaxgne.games import Cournot

from .common import assert_close, assert_solves, compilations, draw_models, duel, games_of, member


@pytest.mark.slow
def test_a_batch_equals_a_loop_and_a_vmap():
    games = games_of(draw_models(Cournot, 37, n_firms=6, n_markets=3))
    batch = gne.solve_batch(games)
    loop = [gne.solve(member(games, i)) for i in range(37)]
    loop = jax.tree.map(lambda *leaves: np.stack(leaves), *loop)
    assert batch.success.all()
    for other in (loop, jax.jit(gne.solve_batch)(games)):
        assert_close(batch.x, other.x, 1e-12)
        assert_close(batch.multipliers[0], other.multipliers[0], 1e-12)
        np.testing.assert_array_equal(batch.iterations, other.iterations)


def test_one_compilation_serves_every_batch_size():
    games = games_of(draw_models(Cournot, 2500, seed=1, n_firms=6, n_markets=3))
    whole = gne.solve_batch(games)
    with compilations() as events:
        parts = [gne.solve_batch(member(games, slice(-n, None))) for n in (1, 63, 65, 1025)]
        gne.solve_batch(games, tol=1e-5, max_iter=500)
    assert not events
    for part in parts:
        np.testing.assert_array_equal(part.x, whole.x[-len(part.x) :])


@pytest.mark.slow
def test_each_game_of_a_batch_has_its_own_status():
    limits = jnp.array([1.0, -1.0, 1.0, jnp.nan])
    wanted = [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED, Status.NON_FINITE]
    games = jax.vmap(duel)(limits)
    for sols in (gne.solve_batch(games), jax.vmap(gne.solve)(games)):
        assert sols.status.tolist() == wanted
        assert (sols.status == Status.SOLVED).tolist() == [True, False, True, False]
        assert_close(sols.x[::2], 0.5)
    assert "1 INFEASIBLE" in repr(sols)
    assert Status.NON_FINITE.message in sols.message


@pytest.mark.slow
def test_a_list_of_games_is_a_batch_and_may_be_warm_started():
    games = [duel(b) for b in (0.8, 1, 1.2)]
    sols = gne.solve_batch(games)
    assert_solves(sols, [[0.45, 0.35], [0.5, 0.5], [0.55, 0.65]])
    assert gne.solve_batch(games, init=sols).iterations.tolist() == [0, 0, 0]


@pytest.mark.slow
def test_new_numbers_compile_nothing_and_hold_no_memory():
    kinds = [float, np.float64, jnp.asarray, lambda b: np.array(b), lambda b: 1]
    limits = [kinds[i % 5](b) for i, b in enumerate(np.linspace(0.1, 1.9, 200).tolist())]
    gne.solve(duel())
    gc.collect()
    arrays = len(jax.live_arrays())
    with compilations() as events:
        for i, b in enumerate(limits):
            sol = gne.solve(
                duel(b, cost=b * 1.0 if i % 5 == 0 else 2.0), tol=1e-8 * (1 + i), max_iter=999 + i
            )
            assert_close(np.asarray(sol.x).sum(), np.asarray(b), 1e-4)
    assert not events
    gc.collect()
    assert len(jax.live_arrays()) < arrays + 20


@pytest.mark.slow
def test_solve_inside_jit_is_traced_once_and_reports_bad_numbers():
    @jax.jit
    @chex.assert_max_traces(1)
    def run(b, start, upper):
        return gne.solve(duel(b, upper=upper), init=start)

    assert_solves(run(1.0, jnp.zeros(2), 1.0), [0.5, 0.5])
    assert run(1.0, jnp.zeros(2), -1.0).status == Status.INFEASIBLE
    for sol in (run(jnp.nan, jnp.zeros(2), 1.0), run(1.0, jnp.array([0, jnp.nan]), 1.0)):
        assert (sol.status, sol.iterations) == (Status.NON_FINITE, 0)


def test_history_ends_at_the_solution():
    sol = gne.solve(duel(), history=lambda x: x)
    assert len(sol.history.residual) == sol.iterations + 1
    assert float(sol.history.residual[-1]) == pytest.approx(float(sol.residual), rel=1e-3)
    assert_close(sol.history.values[-1], sol.x, 1e-14)
    assert_close(sol.history.violation, np.maximum(sol.history.values.sum(1) - 1, 0), 1e-14)
    assert_close(sol.x, gne.solve(duel()).x, 1e-12)
