"""What is compiled, and how large it is."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne._base import compiling
from jaxgne._base.control import once
from jaxgne._base.rewriting import equations
from jaxgne._solve import batch, placement, wide
from jaxgne._solve.program import solve_one
from jaxgne._solve.request import as_request
from jaxgne._sweep.job import Job

from .common import affine, assert_close, assert_solves, compilations, duel


def closing_over(level, weights):
    """The answer is (log level, weights·weights), with the second held below 30."""
    costs = [
        lambda x, _: jnp.exp(x[0]) - level * x[0],
        lambda x, _: (x[1] - weights @ weights) ** 2,
    ]
    return gne.Game(costs, [1, 1], shared=[gne.LinearInequality([[0, 1]], [30.0])])


def test_neither_a_start_nor_other_closed_over_values_compile_again():
    sol = gne.solve(closing_over(2.0, np.ones(300) / 10))
    with compilations() as events:
        warm = gne.solve(closing_over(3.0, np.ones(300) / 5), init=sol)
        others = [gne.solve(closing_over(1.0, np.ones(300)), init=x) for x in (0.5, np.ones(2))]
    assert not events
    assert_solves(warm, [np.log(3), 12])
    for other in others:
        assert_solves(other, [0, 30])


def test_a_plain_gradient_takes_its_value_from_the_plain_solve():
    def first(limit):
        return gne.solve(duel(limit)).x[0]

    first(1.0)
    with compilations() as events:
        assert_close(jax.grad(first)(1.0), 0.25)
    assert not [event for event in events if "solve_one" in str(event)]
    with compilations() as events:
        assert_close(jax.grad(first)(0.9), 0.25)
    assert not events
    _, linear = jax.linearize(first, 1.0)
    assert_close(jax.jit(jax.vmap(linear))(jnp.array([1.0, 4.0])), [0.25, 1])


@pytest.mark.parametrize(
    ("game", "most"),
    [
        (closing_over(2.0, np.ones(3)), 2100),
        (gne.games.Cournot.random(jax.random.key(0)).game(), 1100),
        (gne.games.ParticipationCournot.random(jax.random.key(0)).game(), 2700),
    ],
)
def test_the_first_programs_stay_small(game, most):
    game, start, options = as_request(game, None, None, 100, None)
    traced = jax.make_jaxpr(solve_one)(game, start, options._replace(depth=1))
    assert len(list(equations(traced))) <= most


def test_an_unknown_compiler_option_takes_no_other_with_it(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    found = compiling._usable.__wrapped__()
    assert "xla_cpu_no_such_option" not in found
    assert "xla_backend_optimization_level" in found


def test_the_accelerator_path_on_a_cpu(monkeypatch):
    monkeypatch.setattr(batch, "on_cpu", lambda: False)
    monkeypatch.setattr(batch, "on_host", None)
    monkeypatch.setattr(wide, "WIDEST", 8)
    limits = jnp.array([1.0, -1.0, 0.8, -2.0] * 5)
    sols = gne.solve_batch(jax.vmap(duel)(limits))
    assert sols.status.tolist() == [0, gne.Status.INFEASIBLE] * 10
    assert_close(sols.x[::2], [[0.5, 0.5], [0.45, 0.35]] * 5)
    with compilations() as events:
        gne.solve_batch(jax.vmap(duel)(limits[:11]))
    assert not [event for event in events if "_run_chunk" in str(event)]


def test_a_wide_block_leaves_room_for_what_a_task_computes_on_the_way(monkeypatch):
    def pairwise(x, _):
        return jnp.sum(jnp.sort(jnp.sin(x[:, None] * x), axis=1), axis=0)  # 8 MB for 8 kB of data

    monkeypatch.setattr(wide, "WIDE_BYTES", 2**27)
    assert 2 <= wide.width(pairwise, (np.ones((5, 1000)),), None) <= 16


def test_the_default_device_is_the_only_one_used():
    with jax.default_device(device := jax.devices()[-1]):
        assert placement.devices() == (device,)


def test_a_start_counts_where_cold_and_warm_programs_differ():
    large = gne.games.Cournot.random(jax.random.key(0), n_firms=400, n_markets=3).game()
    for game, method in ((large, None), (duel(), gne.methods.FoRB())):
        sol = gne.solve(game, method, tol=1e-12)
        assert sol.iterations > 0 == gne.solve(game, method, init=sol).iterations


def test_a_cost_with_a_checkpoint_in_a_tiny_loop_compiles():
    def cost(x, level):
        grow = jax.checkpoint(lambda y, _: (y + jnp.exp(x[0]) / 4, None))
        return jax.lax.scan(grow, 0.0, length=4)[0] - level * x[0]

    assert_solves(gne.solve(gne.Game([cost], [1], 2.0)), [np.log(2)])


def test_a_flag_of_the_user_has_the_last_word(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in compiling._usable.__wrapped__()


def test_only_a_short_sweep_by_newtons_method_skips_the_optimiser():
    def is_quick(n, size=2, method=None):
        def sample(key):
            return affine(jnp.eye(size), jax.random.normal(key, (size,)))

        options = {"method": method, "tol": None, "max_iter": 10, "network": None}
        key = np.zeros(2, np.uint32), "threefry2x32"
        job = Job(sample, n, *key, options, None, {}, False, True)
        job.plan()
        return job.quick

    assert is_quick(100)
    assert not (is_quick(10_000) or is_quick(100, size=100) or is_quick(9, 2, gne.methods.FoRB()))


def test_a_small_game_waits_for_none_of_scipys_packages():
    program = """
import sys, jaxgne as gne
assert gne.solve(gne.Game([lambda x, _: (x[0] - 1) ** 2], [1])).success
assert not {"scipy.sparse", "scipy.linalg"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_scatter_in_a_cost_runs_as_one_kernel():
    """Older compilers make it a loop over its entries, which must not call a kernel for each."""

    def loads(flows, links):
        return once(jax.ops.segment_sum(once(flows), links, 50))

    flows, links = np.arange(500.0), np.arange(500) % 50
    program = compiling.compiled(loads).lower(flows, links).compile()
    assert_close(program(flows, links), np.bincount(links, flows))
    assert " while(" not in program.as_text().partition("ENTRY")[2]
