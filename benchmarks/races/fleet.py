"""One affine charging game with 2000 vehicles, against sparse QP solvers on one core."""

from tools.harness import describe, pin_to_one_core

pin_to_one_core()

import jaxgne as gne
from tools import programs
from tools.qp_solvers import sparse_peers
from tools.racing import draw, members, race, with_jaxgne


def main(size=2000):
    describe("clarabel", "osqp", "piqp")
    models, games = draw(gne.games.EVCharging, 1, n_vehicles=size)
    ours, compiling = with_jaxgne(games)
    peers = sparse_peers([programs.sparse_ev(members(models)[0])], size * 24)
    truth = peers["PIQP"](1e-14)[0]
    race(f"One affine EV game, {size} vehicles", 10, {"jaxgne": ours, **peers}, truth, compiling)


if __name__ == "__main__":
    main()
