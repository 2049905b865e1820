"""From a new process to a table of 100,000 games, on one core and with no cache.

jaxgne's time includes Python's start, the imports, compiling and drawing the games. The peer's is
that of its start and imports, and of 100,000 solves at the rate that it keeps over 256 games.
Drawing its games and building its matrices are left out.
"""

from tools.harness import describe, pin_to_one_core, table, timed

pin_to_one_core()

import subprocess
import sys

import numpy as np

from jaxgne.games import Cournot, DemandSide, ParticipationCournot
from tools import programs
from tools.qp_solvers import sparse_peers
from tools.racing import calibrate, draw, members

GAMES, SAMPLE = 100_000, 256
PROGRAMS = {  # each model's potential, and the entries of x in it
    Cournot: (programs.sparse_cournot, 20 * 7),
    ParticipationCournot: (programs.reduced_participation, 20 * 9),
    DemandSide: (programs.reduced_demand_side, 10 * 24),
}
SWEEP = """
import jaxgne as gne
found = gne.sweep(gne.games.{name}.random, {games}, progress=False)
assert found.to_pandas().success.all()
print(found.seconds)
"""


def in_new_process(code):
    command = [sys.executable, "-c", code]
    return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def fastest_peer(model):
    """Its name, and its seconds for a game."""
    program, size = PROGRAMS[model]
    peers = sparse_peers(list(map(program, members(draw(model, SAMPLE)[0]))), size)
    truth, rates = peers["PIQP"](1e-13)[0], {}
    for name in ("OSQP", "PIQP"):
        tol = calibrate(peers[name], truth)[0]
        rates[name] = np.median([peers[name](tol)[1] for _ in range(5)]) / SAMPLE
    return min(rates.items(), key=lambda pair: pair[1])


def row(model):
    printed, ours = in_new_process(SWEEP.format(name=model.__name__, games=GAMES))
    name, rate = fastest_peer(model)
    peer_start = in_new_process(f"import pandas, {name.lower()}")[1]
    our_rate = float(printed) / GAMES
    level = (ours - float(printed) - peer_start) / (rate - our_rate)
    theirs = f"{peer_start + GAMES * rate:.1f} ({name})"
    return [model.__name__, f"{ours:.1f}", theirs, f"{round(level, -3):,.0f}"]


if __name__ == "__main__":
    describe("osqp", "piqp")
    header = ["100,000 games", "jaxgne, s", "Fastest peer, s", "Games from which jaxgne is ahead"]
    table(header, list(map(row, PROGRAMS)))
