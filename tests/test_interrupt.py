"""Ctrl-C ends a compiled solve, and with it the process."""

import signal
import subprocess
import sys
import time

import pytest

PROGRAM = """
import signal, jax, jaxgne as gne
signal.signal(signal.SIGINT, signal.default_int_handler)
draw = lambda key: gne.games.Cournot.random(key, n_firms=4, n_markets=2).game()
keys, method = jax.random.split(jax.random.key(0), 300), gne.methods.FoRB(1e-9)
run = lambda max_iter: {}
run(10)
print(flush=True)
run(2 * 10**9)
"""
CALLS = {
    "solve": "gne.solve(draw(keys[0]), method, max_iter=max_iter)",
    "batch": "gne.solve_batch(jax.vmap(draw)(keys), method, max_iter=max_iter)",
    "sweep": "gne.sweep(draw, 300, method=method, max_iter=max_iter, progress=False)",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("call", CALLS)
def test_ctrl_c_ends_a_solve_that_would_take_hours(call):
    command, pipe = [sys.executable, "-c", PROGRAM.format(CALLS[call])], subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as child:
        try:
            child.stdout.readline()
            time.sleep(3)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
