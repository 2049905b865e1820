"""Games that are not monotone: random finite games, and standard complementarity problems.

No method is sure to solve these. The tables count the answers that are right, judged in NumPy, and
those that are wrong although their status is SOLVED.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from tools.harness import table

ACCURACY = 1e-6
SIZES = ((2, 2), (3, 3), (5, 5), (10, 10), (2, 2, 2), (3, 3, 3), (4, 4, 4))
STARTS = (None, 1.0, 10.0)


def draw_costs(sizes, count=1000, seed=0):
    """Tables of independent normal costs, (count, players, *sizes)."""
    return np.random.default_rng(seed).normal(size=(count, len(sizes), *sizes))


def nash_error(costs, x):
    """The most that a player gains by changing strategy, or that x strays from the simplices."""
    strategies, errors = np.split(x, np.cumsum(costs.shape[1:-1])), [-x.min()]
    for player, own in enumerate(strategies):
        expected = np.moveaxis(costs[player], player, 0)
        for other in reversed(strategies[:player] + strategies[player + 1 :]):
            expected = expected @ other
        errors += [own @ expected - expected.min(), abs(own.sum() - 1)]
    return np.max(errors)


def solve_finite(costs):
    """For each game of a batch, whether it is SOLVED, and the error of its answer."""
    sols = gne.solve_batch(jax.vmap(gne.FiniteGame)(costs))
    return np.asarray(sols.success), np.array(list(map(nash_error, costs, np.asarray(sols.x))))


# Each problem is to find x ≥ 0 with F(x) ≥ 0 and x·F(x) = 0. ``xp`` is NumPy or jax.numpy.


def _quadratic_terms(x, xp):
    a, b = x[:2]
    return xp.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2,
            2 * a**2 + a + b**2,
            3 * a**2 + a * b + 2 * b**2,
            a**2 + 3 * b**2,
        ]
    )


def kojima_shindo(x, xp):
    linear = np.array([[1, 3], [10, 2], [2, 9], [2, 3]]) @ x[2:]
    return _quadratic_terms(x, xp) + linear - np.array([6, 2, 9, 3])


def josephy(x, xp):
    linear = np.array([[1, 3], [3, 2], [2, 3], [2, 3]]) @ x[2:]
    return _quadratic_terms(x, xp) + linear - np.array([6, 2, 1, 3])


def mathiesen(x, xp):
    """An economy with one activity and two endowments. The good that is made is the numeraire."""
    activity, first, second = x
    income = first + 0.5 * second
    return xp.array([first + second - 1, 1 - activity - 0.25 * income / first, 0.5 - activity])


def modified_mathiesen(x, xp):
    activity, made, first, second = x
    income = 5 * first + 3 * second
    return xp.array(
        [
            first + second - made,
            activity - 0.9 * income / (made + 1),
            5 - activity - 0.1 * income / (first + 1),
            3 - activity,
        ]
    )


def nash_cournot(x, xp):
    """The five firms of Murphy, Sherali and Soyster."""
    marginal_cost = np.array([10, 8, 6, 4, 2]) + (x / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return marginal_cost - (5000 / x.sum()) ** (1 / 1.1) * (1 - x / (1.1 * x.sum()))


def billups(x, xp):
    """The residual has a local minimum near 0, and the only solution is near 2."""
    return (x - 1) ** 2 - 1.01


def flat_cubic(x, xp):
    """The Jacobian vanishes at 1, halfway to the solution."""
    return (x - 1) ** 3 - 1


PROBLEMS = {
    "Kojima-Shindo": (kojima_shindo, 4),
    "Josephy": (josephy, 4),
    "Mathiesen": (mathiesen, 3),
    "Modified Mathiesen": (modified_mathiesen, 4),
    "Nash-Cournot": (nash_cournot, 5),
    "Billups": (billups, 1),
    "Flat cubic": (flat_cubic, 1),
}


def solve_complementarity(name, starts=STARTS):
    """The status and the largest |min(x, F(x))| from each start, of which None is the default."""
    F, size = PROBLEMS[name]
    game = gne.Game.from_pseudogradient(lambda x, _: F(x, jnp), [1] * size, local=gne.Box(0))
    outcomes = []
    for start in starts:
        sol = gne.solve(game, init=None if start is None else np.full(size, start))
        x = np.asarray(sol.x)
        with np.errstate(all="ignore"):
            outcomes.append((gne.Status(int(sol.status)), np.abs(np.minimum(x, F(x, np))).max()))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=1000, help="finite games of each size")
    count = parser.parse_args().games
    jax.config.update("jax_enable_x64", True)

    def finite_row(sizes):
        solved, errors = solve_finite(draw_costs(sizes, count))
        right = errors <= ACCURACY
        counts = (solved & right).sum(), (solved & ~right).sum(), (~solved).sum()
        return [" × ".join(map(str, sizes)), count, *counts]

    def verdict(status, error):
        wrong = status == gne.Status.SOLVED and not error <= ACCURACY
        return f"{'wrong at ' * wrong}{status.name}, {error:.0e}"

    table(["Strategies", "Games", "Right", "Wrong at SOLVED", "Not SOLVED"], map(finite_row, SIZES))
    starts = ["Default start" if start is None else f"From {start:g}" for start in STARTS]
    rows = [[name, *(verdict(*end) for end in solve_complementarity(name))] for name in PROBLEMS]
    table(["Problem", *starts], rows)


if __name__ == "__main__":
    main()
