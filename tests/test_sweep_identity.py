"""A folder refuses a study that has changed, however little, and takes one that has not."""

import functools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgne as gne
from jaxgne._sweep import comparison, job

from .common import affine, assert_close
from .samples import market, sales

STORED = Path(__file__).parent / "stored"

pytestmark = pytest.mark.filterwarnings("error:The first answers")


def study(factor=1.0, targets=(0, 1), upper=9.0, capacity=4.0):
    """Two players near their targets. Under the policy "cap" they share a capacity."""

    def sample(key, policy):
        first, second = targets
        costs = [
            lambda x, p: (x[0] - factor * p[first]) ** 2,
            lambda x, p: (x[1] - p[second]) ** 2,
        ]
        shared = [gne.LinearInequality(np.ones((1, 2)), capacity)] if policy == "cap" else []
        return gne.Game(costs, [1, 1], 2 + jax.random.uniform(key, (2,)), gne.Box(0, upper), shared)

    return sample


def figures(sign=1.0, order=(0, 1), small=1e-9, price=1.0):
    def metrics(game, sol):
        return {
            "welfare": sign * sol.x.sum(),
            "shares": sol.x[np.array(order)],
            "sizes": jnp.array([1e9, small]) * sol.x,
            "slack": sol.x.sum() - 4,  # only rounding under the capacity
        } | ({"price": price * sol.multipliers[0][0]} if sol.multipliers else {})

    return metrics


def run(out, n=4, sample=None, metrics=None, **changes):
    options = {"grid": {"policy": ["free", "cap"]}, "tol": 1e-3, "progress": False} | changes
    return gne.sweep(sample or study(), n, out=out, metrics=metrics or figures(), **options)


def assert_refused(folder, call, columns=""):
    before = {file.name: file.read_bytes() for file in folder.glob("[!.]*")}
    with pytest.raises(ValueError, match=f"give other numbers .in .*{columns}"):
        call()
    assert {file.name: file.read_bytes() for file in folder.glob("[!.]*")} == before


def copy_of(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / "old")


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("study"))
    return folder


@pytest.mark.parametrize(
    "change", [{"factor": 1 + 1e-6}, {"targets": (1, 0)}, {"upper": 9.001}, {"capacity": 4.0001}]
)
def test_a_change_in_the_games_is_refused_far_below_tol(begun, change):
    assert_refused(begun, lambda: run(begun, 8, study(**change)), "game")


@pytest.mark.parametrize(
    ("change", "column"),
    [
        ({"sign": -1.0}, "welfare"),
        ({"sign": 1 + 1e-6}, "welfare"),
        ({"order": (1, 0)}, "shares"),
        ({"small": 1.001e-9}, "sizes"),
        ({"price": 1.001}, "price"),  # which the grid's first point lacks
    ],
)
def test_a_change_in_a_metric_is_refused_far_below_tol(begun, change, column):
    assert_refused(begun, lambda: run(begun, 8, metrics=figures(**change)), column)


def test_a_change_that_vanishes_at_the_first_float_of_the_grid_is_refused(tmp_path):
    def taxed(rate, key, tax):
        return market(key, 4 - rate * tax)

    def grow(rate, n):
        sample, grid = functools.partial(taxed, rate), {"tax": [0.0, 0.5]}
        return gne.sweep(sample, n, out=tmp_path, grid=grid, progress=False)

    grow(1.0, 4)
    assert_refused(tmp_path, lambda: grow(-1.0, 8), "game")


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_an_unchanged_study_grows_into_other_chunks_and_an_optimised_program(
    wide, tmp_path, monkeypatch
):
    def sample(key):
        return gne.games.Cournot.random(key, n_firms=4, n_markets=2)

    def metrics(game, sol):
        return {"gap": gne.verify(game, sol).gaps, "sales": sol.x.sum(), "work": sol.evaluations}

    grow = functools.partial(gne.sweep, sample, out=tmp_path, metrics=metrics, progress=False)
    with jax.enable_x64(wide):
        assert grow(3).computed == 3
        monkeypatch.setattr(job, "FEW_GAMES", 0)
        assert grow(20, chunk_size=7).computed == 17


def test_another_solver_may_stop_elsewhere_and_correct_a_status(begun, tmp_path, monkeypatch):
    solve = job.Job.solve

    def other_solve(self, games):
        solved = solve(self, games)
        status = np.where(np.arange(len(solved.x)) == 1, gne.Status.MAX_ITER, solved.status)
        changes = {"iterations": solved.iterations + 3, "residual": solved.residual + 1e-4}
        return solved._replace(x=solved.x * (1 + 1e-4), status=status, **changes)

    monkeypatch.setattr(job.Job, "solve", other_solve)
    assert run(shutil.copytree(begun, tmp_path / "new"), 5).computed == 2
    assert run(copy_of("sweep-2-loose", tmp_path), 5).computed == 2


def test_another_point_of_a_continuum_is_taken_but_no_other_metric(tmp_path, monkeypatch):
    def sample(key):
        return affine(np.ones((2, 2)), -jax.random.uniform(key, minval=0.5) * np.ones(2), 0, 5)

    def grow(n, sign=1):
        options = {"metrics": lambda game, sol: {"first": sign * sol.x[0]}, "progress": False}
        return gne.sweep(sample, n, out=tmp_path, **options)

    def other_solve(self, games):
        solved = solve(self, games)
        return solved._replace(x=solved.x + np.array([0.1, -0.1]))

    grow(4)
    solve = job.Job.solve
    monkeypatch.setattr(job.Job, "solve", other_solve)
    assert_refused(tmp_path, lambda: grow(8, sign=-1), "first")
    with pytest.warns(UserWarning, match="several equilibria"):
        assert grow(8).computed == 4


def dearer_cost(x, total, fee, price):
    return x @ (total + fee - 1.0001 * price)


@functools.wraps(market)
def with_dearer_cost(key):
    """The same arrays, so that only the stored solutions show the change."""
    fees = market(key).agents
    return gne.AggregativeGame(dearer_cost, (3, 1), fees, 4.0, shared=[gne.Capacity(jnp.inf)])


@pytest.mark.parametrize("name", ["sweep-1", "sweep-2", "sweep-3"])
@pytest.mark.parametrize(
    "change",
    [
        {"metrics": lambda game, sol: sales(game, sol) | {"sales": -sol.x.sum()}},
        {"metrics": lambda game, sol: sales(game, sol) | {"fees": game.agents[::-1]}},
        {"sample": with_dearer_cost},
    ],
)
def test_a_stored_folder_refuses_a_change(name, change, tmp_path):
    folder = copy_of(name, tmp_path)
    options = {"sample": market, "metrics": sales, "key": 7, "solutions": True} | change
    assert_refused(folder, lambda: gne.sweep(n=40, out=folder, progress=False, **options))


@pytest.mark.parametrize("solver", [comparison.SOLVER, comparison.SOLVER + 1])
def test_an_old_folder_without_solutions_refuses_another_sign(solver, tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "SOLVER", solver)
    folder = copy_of("sweep-2-loose", tmp_path)
    assert_refused(folder, lambda: run(folder, metrics=figures(sign=-1.0)), "welfare")


def test_an_old_folder_grows_gains_its_missing_column_and_then_has_the_full_check(tmp_path):
    folder = copy_of("sweep-2-loose", tmp_path)
    result = run(folder, 6)
    assert result.computed == 4
    assert_close(pd.read_parquet(folder).price[6:], result["price"][6:], 0)
    assert_refused(folder, lambda: run(folder, 8, study(factor=1 + 1e-6)), "game")
