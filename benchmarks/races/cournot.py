"""Cournot games, 20 firms by 7 markets: jaxgne against QP solvers on one core."""

from tools.harness import describe, peak_mib, pin_to_one_core, timed

pin_to_one_core()

import daqp
import numpy as np

import jaxgne as gne
from tools import programs
from tools.qp_solvers import sparse_peers
from tools.racing import draw, members, race, with_jaxgne


def with_daqp(models):
    problems = [programs.daqp_cournot_data(model) for model in models]
    return lambda tol: timed(
        lambda: np.array([daqp.solve(*p, primal_tol=tol)[0] for p in problems])
    )


def main(count=256):
    describe("clarabel", "daqp", "osqp", "piqp")
    batch, games = draw(gne.games.Cournot, count)
    ours, compiling = with_jaxgne(games, copies=40)
    ours(1e-5)
    print(f"Peak memory, before the peers run: {peak_mib():.0f} MiB\n")
    models = members(batch)
    peers = sparse_peers([programs.sparse_cournot(model) for model in models], 20 * 7)
    truth = np.array([programs.exact_cournot(model)[0].ravel() for model in models])
    solvers = {"jaxgne": ours, **peers, "DAQP": with_daqp(models)}
    race("Cournot, 20 × 7", 25, solvers, truth, compiling)


if __name__ == "__main__":
    main()
