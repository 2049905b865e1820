"""What is compiled, and how large it is."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne._jax import compiling
from jaxgne._jax.control import stored
from jaxgne._jax.devices import shaped_for
from jaxgne._solve import executor
from jaxgne._sweep.job import Job

from .common import affine, assert_close, assert_solves, compilations, duel


def closing_over(level, weights):
    """The answer is (log level, weights·weights), with the second held below 30."""
    costs = [
        lambda x, _: jnp.exp(x[0]) - level * x[0],
        lambda x, _: (x[1] - weights @ weights) ** 2,
    ]
    return gne.Game(costs, [1, 1], shared=[gne.LinearInequality([[0, 1]], [30.0])])


def test_other_closed_over_values_compile_nothing():
    sol = gne.solve(closing_over(2.0, np.ones(300) / 10))
    gne.solve(closing_over(2.5, np.ones(300) / 10), init=sol)
    with compilations() as events:
        warm = gne.solve(closing_over(3.0, np.ones(300) / 5), init=sol)
        cold = gne.solve(closing_over(1.0, np.ones(300)))
    assert not events
    assert_solves(warm, [np.log(3), 12])
    assert_solves(cold, [0, 30])


def test_a_direct_call_compiles_only_small_programs():
    """The interior point has over 10,000 operations, and none of them may be compiled."""
    with compilations() as events:
        sol = gne.solve(gne.Game([lambda x, _: jnp.cosh(x[0] - 2) + x[0] ** 4 / 1e9], [1]))
    assert_solves(sol, [2])
    names = {event["fun_name"] for event in events} - {"jit(<lambda>)", "jit(equal)"}
    steps = "_pose", "_value_and_slope", "differentiate", "point_of", "__call__"
    assert names == {f"jit({name})" for name in steps}


def test_a_plain_gradient_takes_its_value_from_the_direct_call():
    def first(limit):
        return gne.solve(duel(limit)).x[0]

    first(1.0)
    with compilations() as events:
        assert_close(jax.grad(first)(1.0), 0.25)
    names = {event["fun_name"] for event in events}
    assert "jit(_moving_fields)" in names and "jit(solve_traced)" not in names
    with compilations() as events:
        assert_close(jax.grad(first)(0.9), 0.25)
    assert not events
    _, linear = jax.linearize(first, 1.0)
    assert_close(jax.jit(jax.vmap(linear))(jnp.array([1.0, 4.0])), [0.25, 1])


def test_an_unknown_compiler_option_takes_no_other_with_it(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    found = compiling._usable.__wrapped__()
    assert "xla_cpu_no_such_option" not in found
    assert "xla_backend_optimization_level" in found


@pytest.mark.slow
def test_the_accelerator_path_on_a_cpu(monkeypatch):
    monkeypatch.setattr(executor, "on_host", None)  # no game may go through the host
    monkeypatch.setattr(executor, "WIDE_BYTES", 2**16)
    limits, method = jnp.array([1.0, -1.0, 0.8, -2.0] * 5), gne.methods.FoRB()
    with shaped_for("gpu"), compilations() as first:
        sols = gne.solve_batch(jax.vmap(duel)(limits), method)
    assert sols.status.tolist() == [0, gne.Status.INFEASIBLE] * 10
    assert_close(sols.x[::2], [[0.5, 0.5], [0.45, 0.35]] * 5)
    with shaped_for("gpu"), compilations() as again:
        gne.solve_batch(jax.vmap(duel)(limits[:11]), method)
    chunks = [[e for e in events if "_run_chunk" in e["fun_name"]] for events in (first, again)]
    assert list(map(len, chunks)) == [1, 0]


def test_a_wide_block_leaves_room_for_what_a_task_computes_on_the_way(monkeypatch):
    def pairwise(x):
        return jnp.sum(jnp.sort(jnp.sin(x[:, None] * x), axis=1), axis=0)  # 8 MB for 8 kB of data

    monkeypatch.setattr(executor, "WIDE_BYTES", 2**27)
    assert 2 <= executor.widest_block(pairwise, (jax.ShapeDtypeStruct((1000,), float),), ()) <= 16


def test_the_default_device_is_the_only_one_used():
    with jax.default_device(device := jax.devices()[-1]):
        assert executor.devices() == (device,)


@pytest.mark.slow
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


@pytest.mark.parametrize("flag", ["jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"])
def test_a_solve_and_its_gradient_under_a_preview_of_jaxs_next_defaults(flag):
    if flag not in jax.config.values:
        pytest.skip("This release of JAX has no such flag.")
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxgne as gne

@jax.custom_vjp
def square(x):
    return x**2

square.defvjp(lambda x: (square(x), x), lambda x, slope: (2 * x * slope,))

def x(p):  # the first minimises at sigmoid(x) = p, and the second follows it
    costs = [
        lambda x, p: jax.nn.softplus(x[0]) - p * x[0],
        lambda x, p: jax.checkpoint(square)(x[1] - x[0]),
    ]
    return gne.solve(gne.Game(costs, [1, 1], p, gne.Budget(-9, 9, max_total=5))).x[1]

np.testing.assert_allclose(jax.value_and_grad(x)(0.8), [np.log(4), 6.25], rtol=1e-7)
"""
    settings = os.environ | {flag.upper(): "1", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", program], check=True, env=settings)


def test_a_block_keeps_its_stored_arrays_even_in_a_small_loop():
    def doubled(x):
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: stored(x + 1) * 2, x)

    program = compiling.compiled_for_blocks(doubled).lower(np.ones(2)).compile()
    assert program(np.ones(2)).tolist() == [10, 10]
    assert ("opt-barrier" in program.as_text()) == compiling._keeps_stored_arrays()
