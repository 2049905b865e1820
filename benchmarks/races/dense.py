"""Dense affine games that are not symmetric, against DAQP's solver for them, on one core."""

from tools.harness import describe, pin_to_one_core, timed

pin_to_one_core()

import daqp
import jax
import numpy as np

import jaxgne as gne
from tools.racing import members, race, with_jaxgne


def random_games(size, count):
    """Q = GGᵀ + (K − Kᵀ)/2 + I/10, for G and K with entries of variance 1/n; n/4 dense rows."""
    normal = np.random.default_rng(0).normal
    G, K = normal(size=(2, count, size, size)) / size**0.5
    Q, box = G @ G.mT + (K - K.mT) / 2 + np.eye(size) / 10, np.ones((count, size))
    A, b = normal(size=(count, size // 4, size)) / size**0.5, np.full((count, size // 4), 0.2)
    return gne.games.Affine(Q, normal(size=(count, size)), -box, box, A, b)


def with_daqp(models):
    problems = [
        (m.Q, m.c, m.A, np.r_[m.upper, m.b], np.r_[m.lower, np.full(len(m.b), -1e30)])
        for m in members(models)
    ]

    def run(tol):
        return np.array([daqp.solve(*p, is_avi=True, primal_tol=tol)[0] for p in problems])

    return lambda tol: timed(lambda: run(tol))


def main():
    describe("daqp")
    for size, count, target in ((20, 1024, 1), (200, 64, 1)):
        models = random_games(size, count)
        ours, compiling = with_jaxgne(jax.vmap(lambda model: model.game())(models))
        peer, work = with_daqp(models), f"Dense affine, {size} variables, {count} games"
        race(work, target, {"jaxgne": ours, "DAQP": peer}, peer(1e-12)[0], compiling)


if __name__ == "__main__":
    main()
