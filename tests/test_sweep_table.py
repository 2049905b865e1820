"""A sweep's grid values, uneven columns, earlier results, and a user's plain Python."""

import pickle
import shutil
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgne as gne
from jaxgne._sweep import job

from .common import assert_close
from .samples import market


def run(sample, n=2, **options):
    return gne.sweep(sample, n, progress=False, **options)


def tagged(key, tag):
    return market(key)


def near_target(key, policy="free"):
    shared = [gne.Capacity(1.0)] if policy == "cap" else []
    target = 2 + jax.random.uniform(key)
    return gne.Game([lambda x, p: (x[0] - p) ** 2], [1], target, shared=shared)


def uneven(game, sol):
    prices = {"price": sol.multipliers[0].sum()} if sol.multipliers else {}
    return prices | {"use": sol.x if prices else 0}


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("policies", [["free", "cap"], ["cap", "free"]])
def test_a_column_that_some_points_lack_is_nan_there(policies, on_disk, tmp_path):
    options = {"metrics": uneven, "solutions": True, "out": tmp_path if on_disk else None}
    run(near_target, grid={"policy": policies[:1]}, **options)
    result = run(near_target, grid={"policy": policies}, **options)
    free = result["policy"] == "free"
    assert list(result)[-2:] == ["x", "multipliers_0"]
    assert np.isnan(result["price"][free]).all() and np.isnan(result["multipliers_0"][free]).all()
    assert_close(result["price"][~free], 2 * (result["x"][free, 0] - 1))
    assert_close(result["use"][:, 0], ~free)
    if on_disk:
        table = pd.read_parquet(tmp_path)
        assert list(table) == list(result)
        np.testing.assert_array_equal(table.price, result["price"])
        assert table.multipliers_0.isna().tolist() == free.tolist()


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        ([1, "none", 0.5], ["1", "none", "0.5"]),
        ([None, True, 1, (2, 3)], ["None", "True", "1", "(2, 3)"]),
        ([2**70, 2**70 + 1], [str(2**70), str(2**70 + 1)]),
        ([2**60 + 1, 3], [2**60 + 1, 3]),
        ([False, True], [False, True]),
    ],
)
def test_grid_values_reach_the_sampler_and_the_table_unchanged(values, cells, tmp_path):
    seen = []

    def sample(key, tag):
        seen.append(repr(tag))
        return market(key)

    run(sample, 1, grid={"tag": values[-1:]}, out=tmp_path)
    seen.clear()
    result = run(sample, 1, grid={"tag": values}, out=tmp_path)
    assert result.computed == len(values) - 1
    assert set(seen) == set(map(repr, values))
    assert repr(result["tag"].tolist()) == repr(values)
    assert pd.read_parquet(tmp_path).tag.tolist() == cells


def test_a_whole_number_among_fractions_stays_whole_and_may_set_a_shape():
    def sample(key, size):
        return market(key, n_firms=size) if isinstance(size, int) else market(key, size)

    result = run(sample, 1, grid={"size": [2, 4.5]}, solutions=True)
    assert [len(x) for x in result["x"]] == [2, 3] and result["size"].tolist() == [2, 4.5]


@pytest.mark.parametrize(
    ("values", "message"), [([1, "1"], "look alike"), ([{"a": 1}], "holds a dict"), ("ab", "list")]
)
def test_grid_values_that_the_table_cannot_show_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        run(tagged, grid={"tag": values})


def test_a_cost_may_close_over_a_float_of_the_grid():
    def sample(key, tax):
        return gne.Game([lambda x, p: (x[0] - p + tax) ** 2], [1], jax.random.uniform(key))

    x = run(sample, grid={"tax": [0.0, 0.5]}, solutions=True)["x"]
    assert_close(x[2:], x[:2] - 0.5)


@pytest.mark.parametrize(
    "game_of",
    [
        lambda draw: gne.Game([lambda x, _: (x[0] - draw) ** 2], [1]),
        lambda draw: gne.Game.from_pseudogradient(lambda x, _: x - draw, [1]),
        lambda draw: gne.AggregativeGame(lambda x, total, *_: x @ (total - draw), (2, 1)),
        lambda draw: gne.Game(
            [lambda x, _: x[0] ** 2], [1], shared=[gne.ConvexInequality(lambda x, _: draw - x)]
        ),
    ],
)
def test_a_function_that_closes_over_the_draw_is_told_to_use_params(game_of):
    with pytest.raises(TypeError, match=r"closes over an array.*in params"):
        run(lambda key: game_of(jax.random.uniform(key)))


def test_metrics_may_use_numpy_and_plain_python(tmp_path):
    def metrics(game, sol):
        x = np.asarray(sol.x).ravel()
        return {"sorted": np.sort(x), "large": len(x[x > 0.9]), "top": float(max(x))}

    options = {"metrics": metrics, "solutions": True, "out": tmp_path}
    run(market, 3, **options)
    result = run(market, 9, **options)
    assert_close(result["sorted"], np.sort(result["x"]), 0)
    assert_close(result["large"], (result["x"] > 0.9).sum(axis=1), 0)
    assert_close(result["top"], result["x"].max(axis=1), 0)


def test_a_plain_metric_of_varying_length_is_named():
    with pytest.raises(ValueError, match="'large' has another length"):
        run(market, 9, metrics=lambda game, sol: {"large": sol.x[sol.x > 0.9]})


def test_an_earlier_result_stays_readable_as_its_folder_grows(tmp_path):
    options = {"metrics": lambda game, sol: {"sales": jnp.sum(sol.x)}, "out": tmp_path}
    first = run(market, grid={"price": [3, 5]}, **options)
    table, copy = first.to_pandas(), pickle.dumps(first)
    for n, prices in [(2, [2, 5, 3]), (3, [2, 2.5, 3, 5])]:  # renamed, and then written anew
        run(market, n, grid={"price": prices}, **options)
        for result in (first, pickle.loads(copy)):
            pd.testing.assert_frame_equal(result.to_pandas(), table, check_exact=True)
    shutil.rmtree(tmp_path)
    run(market, key=1, grid={"price": [3, 5]}, **options)
    with pytest.raises(FileNotFoundError, match="no longer holds"):
        first["sales"]


@pytest.fixture
def press_ctrl_c():
    """The function that sends the signal. Test runners may have set it to be ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, handler)


def test_ctrl_c_ends_a_long_solve_and_keeps_the_chunks_before(press_ctrl_c, tmp_path, monkeypatch):
    solve, calls = job.Job.solve, []

    def slow_solve(self, games):
        calls.append(threading.current_thread())
        if len(calls) == 4:  # after the fingerprint and two chunks
            press_ctrl_c()
            time.sleep(30)
            pytest.fail("The interrupt did not reach the solve.")
        return solve(self, games)

    monkeypatch.setattr(job.Job, "solve", slow_solve)
    with pytest.raises(KeyboardInterrupt):
        run(market, 40, chunk_size=8, out=tmp_path)
    assert set(calls) == {threading.main_thread()}
    assert not [t for t in threading.enumerate() if t.name.startswith("sweep")]
    assert run(market, 40, out=tmp_path).computed == 24


def test_ctrl_c_ends_slow_metrics_within_their_chunk(press_ctrl_c, tmp_path):
    measured = []

    def metrics(game, sol):
        measured.append(float(sol.x.sum()))
        if len(measured) == 4 + 100 + 1:  # the first game of the second chunk
            press_ctrl_c()
        time.sleep(0.2 * (len(measured) > 4 + 100))
        return {"sales": measured[-1]}

    with pytest.raises(KeyboardInterrupt):
        run(market, 300, chunk_size=100, metrics=metrics, out=tmp_path)
    assert len(measured) < 150 and len(pd.read_parquet(tmp_path)) == 100
