"""Sweeps on a Dask cluster whose workers are threads of this process, so nothing compiles again."""

import contextlib
import threading

import distributed
import jax
import pandas as pd
import pytest

import jaxgne as gne
from jaxgne._sweep import worker
from jaxgne._sweep.store import Store

from .samples import market

OPTIONS = {"n": 40, "chunk_size": 16, "solutions": True, "progress": False}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path_factory.mktemp("dask"),
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with distributed.Client(cluster.scheduler_address, set_as_default=False) as client:
        yield client


@pytest.fixture
def staffed(cluster, client):
    cluster.scale(1)
    client.wait_for_workers(1)
    return client


def test_a_scheduler_without_workers_is_named_and_a_late_worker_gives_the_table(cluster, client):
    with pytest.warns(UserWarning, match=r"tcp://127\.0\.0\.1:\d+ has no workers") as seen:

        def start_once_warned():
            while not (seen or finished.wait(0.01)):
                pass
            cluster.scale(1)

        finished, starter = threading.Event(), threading.Thread(target=start_once_warned)
        starter.start()
        try:
            table = gne.sweep(market, client=client, **OPTIONS).to_pandas()
        finally:
            finished.set()
            starter.join()
    pd.testing.assert_frame_equal(table, gne.sweep(market, **OPTIONS).to_pandas(), check_exact=True)


def elsewhere(key):
    """As if a worker read another file than the client."""
    with contextlib.suppress(ValueError):
        distributed.get_worker()
        key = jax.random.fold_in(key, 1)
    return market(key)


def test_a_worker_that_draws_other_games_is_refused_and_adds_no_rows(staffed, tmp_path):
    with pytest.raises(ValueError, match=r"worker 0 at tcp://127.* draws other games"):
        gne.sweep(elsewhere, client=staffed, out=tmp_path, **OPTIONS)
    assert not list(tmp_path.glob("chunk-*"))


def test_a_worker_with_another_setting_is_refused(staffed):
    with (
        jax.default_matmul_precision("bfloat16"),  # in this thread alone
        pytest.raises(ValueError, match=r"worker 0 at .* its jax_default_matmul_precision is None"),
    ):
        gne.sweep(market, client=staffed, **OPTIONS)


def test_a_worker_with_another_jax_is_refused(staffed, monkeypatch):
    client = threading.current_thread()
    monkeypatch.setattr(
        worker, "version", lambda name: "2" if threading.current_thread() is client else "1"
    )
    with pytest.raises(ValueError, match=r"worker 0 at .* is 1, but the client's 2"):
        gne.sweep(market, client=staffed, **OPTIONS)


def test_ctrl_c_keeps_the_chunks_that_have_come_back(staffed, tmp_path, monkeypatch):
    add = Store.add

    def add_until_interrupted(*arguments):
        if list(tmp_path.glob("chunk-*")):
            raise KeyboardInterrupt
        add(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "add", add_until_interrupted)
        gne.sweep(market, client=staffed, out=tmp_path, **OPTIONS)
    kept = len(pd.read_parquet(tmp_path))
    assert 0 < kept == 40 - gne.sweep(market, client=staffed, out=tmp_path, **OPTIONS).computed
