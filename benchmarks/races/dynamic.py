"""A platoon as a DynamicGame, on one core: a warm step against NashOpt, and a longer horizon."""

from tools.harness import describe, pin_to_one_core, result, table, timed

pin_to_one_core()

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxgne as gne
from fields import platoon
from tools.racing import ACCURACY, race, timed_ready

# NashOpt's log_ipm, qp_gnep and op_extrap are far slower here, and would take most of the run.
PEERS = (
    "dr_daqp",
    "dr_daqp, warm x",
    "dr_daqp, warm multipliers",
    "lemke",
    "lemke_dual",
)


@jax.jit
def step(game, last, state, tol):
    game, guess = game.advance(last, state)
    return game, gne.solve(game, init=guess, tol=tol)


def controller(run):
    """``solver(tol) -> (x, seconds)`` for all steps but the first, each a call from Python."""
    first = jax.device_put(platoon.dynamic_game(run))
    plan, states = gne.solve(first), [np.stack([cars.position, cars.speed]) for cars in run[1:]]

    def loop(tol):
        game, sol, plans = first, plan, []
        for state in states:
            game, sol = step(game, sol, state, tol)
            plans.append(np.asarray(sol.inputs).T.ravel())
        return np.array(plans)

    return lambda tol: timed(lambda: loop(float(tol)))


def warm_steps(n_steps=100):
    run = platoon.drive(platoon.draw(), n_steps + 1)
    truth = np.array([platoon.answer(cars) for cars in run[1:]])
    ours = controller(run)
    worker_file, pipe = Path(__file__).with_name("nashopt_lq_worker.py"), subprocess.PIPE
    with subprocess.Popen([sys.executable, worker_file], stdin=pipe, stdout=pipe) as worker:

        def send(message):
            pickle.dump(message, worker.stdin)
            worker.stdin.flush()

        def peer(name):
            return lambda tol: send((name, tol)) or pickle.load(worker.stdout)

        send((len(run[0].speed), list(map(platoon.inequality, run))))
        solvers = {"jaxgne": ours} | {f"NashOpt, {name}": peer(name) for name in PEERS}
        race("Platoon, a warm step", 1, solvers, truth, compiling=ours(1e-9)[1])
        send(None)


def horizons(lengths=(20, 200), n_games=5, repeats=5):
    """Cold solves at the default tolerance. NumPy checks their KKT conditions."""
    rows, times = [], []
    for horizon in lengths:
        fleets = [platoon.draw(seed, horizon=horizon) for seed in range(n_games)]
        games = [platoon.dynamic_game([cars]) for cars in fleets]

        def solve_all(games=games):
            return [gne.solve(game) for game in games]

        sols = solve_all()
        error = max(map(platoon.kkt_error, fleets, sols))
        assert all(sol.success for sol in sols) and error < ACCURACY
        times.append(np.median([timed_ready(solve_all)[1] for _ in range(repeats)]) / n_games)
        steps = np.mean([sol.iterations for sol in sols])
        rows.append([horizon, steps, f"{1e3 * times[-1]:.3g}", f"{1e3 * times[-1] / steps:.3g}"])
    table(["Horizon", "Iterations", "A game, ms", "An iteration, ms"], rows)
    work = f"Platoon, horizon {lengths[-1]} against {lengths[0]}"
    result(work, "at most 15 times as long", f"{times[-1] / times[0]:.3g} times")


if __name__ == "__main__":
    describe("nashopt", "daqp")
    warm_steps()
    horizons()
