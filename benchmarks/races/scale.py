"""Two cores, a million games, and a hundred thousand vehicles."""

import contextlib
import os
import subprocess
import sys
import tempfile

from tools.harness import peak_mib, pin_to_one_core, result, timed


def cores():
    """Batches on one core and on two, in turn."""
    available = sorted(os.sched_getaffinity(0))
    import jaxgne as gne
    from tools.racing import draw, timed_ready

    _, games = draw(gne.games.Cournot, 32_768)
    gne.solve_batch(games)

    def seconds(count):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), available[:count])
        return timed_ready(lambda: gne.solve_batch(games))[1]

    ratios = sorted(seconds(1) / seconds(2) for _ in range(5))
    result("Two cores against one, Cournot", "at least 1.6 times", f"{ratios[2]:.2f} times")


def million():
    from jaxgne._cli import main

    with tempfile.TemporaryDirectory() as folder:
        code, seconds = timed(
            lambda: main(["sweep", "cournot", "--games", "1000000", "--out", folder])
        )
    assert code == 0
    figure = f"{peak_mib():.0f} MiB; {seconds:.0f} s in all"
    result("A million Cournot games, to a folder, on two cores", "under 1 GiB", figure)


def vehicles():
    pin_to_one_core()
    import jax

    import jaxgne as gne
    from tools.racing import timed_ready

    games = [gne.games.EVCharging.random(jax.random.key(0), n).game() for n in (10_000, 100_000)]
    turns = [[timed_ready(lambda g=g: gne.solve(g, tol=1e-6)) for g in games] for _ in range(2)]
    assert all(sol.success for sol, _ in turns[-1])
    small, large = (seconds for _, seconds in turns[-1])
    figure = f"{large / small:.1f} times: {large:.2f} s against {small:.2f} s"
    result("100,000 vehicles against 10,000", "at most 15 times", figure)


if __name__ == "__main__":
    os.environ["JAX_ENABLE_X64"] = "1"
    if len(sys.argv) > 1:
        globals()[sys.argv[1]]()
    else:  # each in a fresh process, with its own cores and its own peak of memory
        for part in (cores, million, vehicles):
            subprocess.run([sys.executable, __file__, part.__name__], check=True)
