"""Sweeps: their table, their folder, interruptions, devices and clusters."""

import errno
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from importlib.metadata import version
from pathlib import Path

import filelock
import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxgne as gne
from jaxgne._cli import main

from .common import affine, assert_close, compilations
from .samples import market, sales

HERE = Path(__file__).parent
OWN = f"{HERE / 'samples.py'}:market"

pytestmark = pytest.mark.filterwarnings("error:The sampler")


def run(out=None, n=100, sample=market, **changes):
    options = {"key": 7, "metrics": sales, "solutions": True, "chunk_size": 16, "progress": False}
    return gne.sweep(sample, n, out=out, **options | changes)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != ".lock"}


def chunks(folder):
    return sorted(folder.glob("chunk-*.parquet"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("sweep"))
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_the_table_has_the_closed_form_and_any_game_can_be_rebuilt(finished):
    table = pd.read_parquet(finished)
    assert table.game.tolist() == list(range(100))
    assert set(table.status) == {"SOLVED"}
    assert (table.residual <= 1e-9).all() and (table.iterations > 0).all()
    fees = np.stack(table.fees)
    assert_close(table.sales, (3 * 4 - fees.sum(1)) / 4)
    assert_close(np.stack(table.x), 4 - fees - table.sales.to_numpy()[:, None])
    assert_close(fees[37], market(jax.random.fold_in(jax.random.key(7), 37)).agents[:, 0], 0)
    other = run(n=50, chunk_size=7, key=jax.random.PRNGKey(7))
    pd.testing.assert_frame_equal(other.to_pandas(), table[:50], check_dtype=False, rtol=1e-12)
    assert "50 SOLVED" in repr(other)


def test_a_grid_uses_the_same_keys_at_each_point_and_floats_compile_once(tmp_path):
    jax.random.key(0)  # which compiles once in a process
    with compilations() as events:
        result = run(tmp_path, 20, grid={"price": np.linspace(2, 5, 12)})
    assert len(events) < 6
    assert_close(result["price"], np.repeat(np.linspace(2, 5, 12), 20))
    assert_close(result["fees"], np.tile(result["fees"][:20], (12, 1)), 0)
    assert_close(result["sales"], (3 * result["price"] - result["fees"].sum(1)) / 4)
    sizes = run(n=2, grid={"n_firms": [3, 2]})
    assert [len(x) for x in sizes["x"]] == [3, 3, 2, 2]


def test_damaged_and_missing_chunks_are_done_again(folder):
    whole, files = contents(folder), chunks(folder)
    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:100])
    files[2].write_bytes(files[3].read_bytes())
    flipped = bytearray(files[4].read_bytes())
    flipped[len(flipped) // 3] ^= 1
    files[4].write_bytes(flipped)
    assert run(folder, chunk_size=50).computed == 4 * 16
    assert {k: v for k, v in contents(folder).items() if not k.startswith(".damaged")} == whole
    assert run(folder).computed == 0


def assert_same_table(table, whole):
    table = table if isinstance(table, pd.DataFrame) else pd.read_parquet(table)
    pd.testing.assert_frame_equal(table, whole.to_pandas(), check_exact=True)


def test_a_sweep_that_grows_solves_only_what_is_missing_and_equals_one_long_sweep(tmp_path):
    assert run(tmp_path, 2).computed == 2
    before = chunks(tmp_path)
    assert [run(tmp_path, n).computed for n in (21, 100, 100)] == [19, 79, 0]
    assert chunks(tmp_path)[:1] == before and len(chunks(tmp_path)) == 7 + 2
    assert_same_table(tmp_path, whole := run())
    assert_same_table(run(tmp_path).to_pandas(), whole)
    manifest = json.loads((tmp_path / "_manifest.json").read_text())
    assert manifest["versions"] == [{"jaxgne": version("jaxgne"), "jax": jax.__version__}]


def tagged(key, price, tag):
    return market(key, price)


def test_a_grid_grows_on_every_side_and_through_an_interruption(tmp_path, monkeypatch):
    options = {"sample": tagged, "solutions": False}
    run(tmp_path, 16, grid={"price": [5, 3], "tag": ["b"]}, **options)
    options["grid"] = {"price": [2.5, 3, 3, 5], "tag": ["a", "b"]}
    with monkeypatch.context() as patch:  # between writing a chunk anew and removing the old one
        patch.setattr(Path, "unlink", interrupt_at_a_chunk)
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, 20, **options)
    options["grid"]["price"].insert(0, 6)
    assert run(tmp_path, 20, **options).computed == 200 - 48  # both copies serve the price 3
    assert_same_table(tmp_path, run(n=20, **options))
    options["grid"]["price"].remove(5)
    with pytest.raises(ValueError, match=r"its grid has price=5\.0, and a sweep can only grow"):
        run(tmp_path, 20, **options)


def interrupt_at_a_chunk(file, **_):
    if file.suffix == ".parquet":
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda key: market(jax.random.key(np.random.randint(99))), "its 16 games are equal"),
        (lambda key: market(key, np.random.uniform(3, 4)), "another game each time"),
    ],
)
def test_a_sampler_with_other_random_numbers_gets_a_warning(sample, message):
    np.random.seed(0)
    with pytest.warns(UserWarning, match=message):
        run(n=16, sample=sample, metrics=None)


def test_a_full_disk_loses_nothing(finished, tmp_path, monkeypatch):
    calls = iter(range(100))

    def fsync(_):
        if next(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"No space left.*run the same sweep again"):
        run(tmp_path)
    assert len(pd.read_parquet(tmp_path)) == 32
    assert run(tmp_path).computed == 68
    assert contents(tmp_path) == contents(finished)


def dearer(key):
    return market(key, price=4.1)


dearer.__name__ = "market"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 99}, "its n is 100, not 99, and a sweep can only grow"),
        ({"n": 200, "sample": dearer}, "give other numbers"),
        ({"key": 8}, "its key"),
        ({"tol": 1e-6}, "its tol"),
        ({"method": gne.methods.FBF()}, "its method is Auto, not FBF"),
        ({"solutions": False}, "its solutions"),
        ({"grid": {"price": [4.0]}}, "its grid"),
        ({"sample": dearer}, "give other numbers"),
        (
            {"metrics": lambda game, sol: {"sales": sol.x.max(), "fees": game.agents}},
            "other numbers",
        ),
        ({"metrics": lambda game, sol: {"sold": sol.x.sum(), "fees": game.agents}}, "other"),
    ],
)
def test_other_settings_are_refused(folder, change, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(folder, **change)
    assert contents(folder) == before


def test_a_second_writer_a_strange_folder_and_a_bad_manifest_are_refused(folder, tmp_path):
    with filelock.FileLock(folder / ".lock"), pytest.raises(OSError, match="Another sweep"):
        run(folder)
    with pytest.raises(ValueError, match="holds copy but no sweep"):
        run(tmp_path)
    assert os.listdir(tmp_path) == ["copy"]
    manifest = folder / "_manifest.json"
    text = manifest.read_text()
    for new, message in [
        (text[:50], "damaged"),
        (text.replace('"chunk_size": 16', '"chunk_size": 17'), "damaged"),
        (text.replace('"version": 3', '"version": 4'), "newer jaxgne"),
    ]:
        manifest.write_text(new)
        with pytest.raises(ValueError, match=message):
            run(folder)


@pytest.mark.parametrize("name", ["sweep-1", "sweep-2", "sweep-3"])
def test_a_stored_folder_is_carried_on_and_grows(name, finished, tmp_path):
    folder = shutil.copytree(HERE / "stored" / name, tmp_path / "old")
    stored = pd.read_parquet(folder)
    assert [run(folder, n).computed for n in (40, 100)] == [24, 60]
    table, fresh = pd.read_parquet(folder), pd.read_parquet(finished)
    pd.testing.assert_frame_equal(table[:16], stored, check_exact=True)
    fresh.loc[:15, "iterations"] = stored.iterations  # of the release that solved them
    pd.testing.assert_frame_equal(table, fresh, rtol=1e-6, atol=1e-9)


def test_the_command_opens_a_finished_grid_of_version_1_as_it_is_and_grows_it(tmp_path, capsys):
    folder = shutil.copytree(HERE / "stored" / "sweep-1-grid", tmp_path / "old")
    before, stored = contents(folder), pd.read_parquet(folder)
    command = ["sweep", OWN, "--solutions", "--out", str(folder), "--games"]
    assert main([*command, "3", "--grid", "price=3,5"]) == 0
    assert contents(folder) == before
    assert main([*command, "4", "--grid", "price=2,3,4,5"]) == 0
    assert capsys.readouterr().out.count("(6 games were there already)") == 2
    table = pd.read_parquet(folder)
    assert table[["price", "game"]].values.tolist() == [
        [p, g] for p in range(2, 6) for g in range(4)
    ]
    kept = table[table.price.isin([3, 5]) & (table.game < 3)].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, stored, check_exact=True)


def _continuum(key):
    """Every point of the box with x₁ + x₂ = b is an equilibrium."""
    b = jax.random.uniform(key, minval=0.5)
    return affine(np.ones((2, 2)), -b * np.ones(2), 0, np.array([1.0, 5.0]))


def test_a_folder_whose_solver_picked_other_equilibria_is_carried_on(tmp_path):
    folder = shutil.copytree(HERE / "stored" / "sweep-1-continuum", tmp_path / "old")
    options = {"n": 8, "out": folder, "solutions": True, "progress": False}
    others = functools.wraps(_continuum)(lambda key: _continuum(jax.random.fold_in(key, 1)))
    with pytest.raises(ValueError, match="give other numbers"):
        gne.sweep(others, **options)
    with pytest.warns(UserWarning, match="another solver"):
        assert gne.sweep(_continuum, **options).computed == 4


MISTAKES = {
    "Expected a game": {"sample": lambda key: 1.0},
    "cannot be named 'status'": {"metrics": lambda game, sol: {"status": sol.status}},
    "must return a dict": {"metrics": lambda game, sol: sol.x},
    "must be a list": {"grid": {"price": 4.0}},
    "key must be": {"key": 0.5},
    "n must be at least 1": {"n": 0},
    "distributed.Client": {"client": "tcp://127.0.0.1:1"},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_and_leaves_no_sweep_behind(message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        run(tmp_path, **MISTAKES[message])
    assert not contents(tmp_path)


@pytest.mark.slow
def test_the_command_grows_through_a_kill_and_ctrl_c_and_keeps_its_programs(tmp_path, capsys):
    out, cache = tmp_path / "out", tmp_path / "cache"
    command = ["sweep", OWN, "--games", "3e3", "--chunk-size", "10", "--set", "price=5", "--out"]
    assert main([*command, str(out), "--games", "25"]) == 0
    for how, code in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        had, kept = len(chunks(out)), set(cache.glob("*"))
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxgne", *command, out],
            env=os.environ | {"JAXGNE_CACHE": str(cache)},
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        while len(chunks(out)) < had + 3 and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(how)
        assert process.wait() == code
        assert 0 < len(pd.read_parquet(out)) < 3000
    assert kept  # the second run found the solver there
    assert max(cache.glob("*"), key=lambda file: file.stat().st_size) in kept
    assert main([*command, str(out)]) == main([*command, str(tmp_path / "whole")]) == 0
    assert "SOLVED 3000" in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_parquet(out), pd.read_parquet(tmp_path / "whole"))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_table(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, local_directory=tmp_path / "dask", **options) as cluster,
        Client(cluster) as client,
    ):
        victim, out, seen = min(client.run(os.getpid).values()), tmp_path / "out", []

        def kill():
            deadline = time.monotonic() + 120
            while len(chunks(out)) < 5 and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(victim, signal.SIGKILL)
            seen.append(len(chunks(out)))

        killer = threading.Thread(target=kill)
        killer.start()
        run(out, n=1600, client=client)
        killer.join()
        assert 5 <= seen[0] < 100
        command = ["sweep", OWN, "--games", "40", "--seed", "7", "--out", str(tmp_path / "own")]
        assert main([*command, "--solutions", "--scheduler", cluster.scheduler_address]) == 0
    run(tmp_path / "alone", n=1600)
    alone = pd.read_parquet(tmp_path / "alone")
    pd.testing.assert_frame_equal(pd.read_parquet(out), alone, check_exact=True)
    assert_close(np.stack(pd.read_parquet(tmp_path / "own").x), np.stack(alone.x[:40]), 1e-12)


@pytest.mark.slow
def test_a_worker_process_with_other_random_numbers_is_refused_by_name(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, env={"JAX_THREEFRY_PARTITIONABLE": "0"}, **options) as cluster,
        Client(cluster) as client,
        pytest.raises(ValueError, match=r"0 at tcp://127.* its jax_threefry_partitionable is F"),
    ):
        run(tmp_path / "out", client=client)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_three_virtual_devices_share_a_sweep(finished, wide):
    program = f"""
import jax, numpy as np, pandas as pd
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
import jaxgne as gne
from jaxgne._jax.devices import shaped_for
from tests.samples import market
shards, shard_map = [], jax.shard_map
jax.shard_map = lambda *a, **k: shards.append(k["mesh"].size) or shard_map(*a, **k)
with shaped_for("gpu" if {wide} else None):
    x = gne.sweep(market, 4000, key=7, solutions=True, chunk_size=3500, progress=False)
assert shards == [3] and x["success"].all()
np.testing.assert_allclose(x["x"][:100], np.stack(pd.read_parquet({str(finished)!r}).x), 1e-9)
fees = jax.vmap(lambda i: market(jax.random.fold_in(jax.random.key(7), i)).agents)(np.arange(4000))
np.testing.assert_allclose(x["x"], (1 - fees + fees.sum(1, keepdims=True) / 4)[..., 0], 1e-7)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=HERE.parent)
