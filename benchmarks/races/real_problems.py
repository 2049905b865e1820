"""Games from users' fields, against the solvers that those fields use, on one core.

Every answer is checked against one found without jaxgne. Compiling is timed apart, as the first
call less the second. The peers get the smallest equivalent program, and PIQP and DAQP set up their
workspaces ahead, which is their counterpart of compiling.
"""

from tools.harness import describe, pin_to_one_core, result, timed

pin_to_one_core()

import argparse
import multiprocessing
import re
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import daqp
import jax
import numpy as np

import jaxgne as gne
from fields import batteries, platoon, power_market, roads
from tools.qp_solvers import prepared_piqp, sparse_peers
from tools.racing import ACCURACY, race, timed_ready

VEHICLES = 1000  # the unit of flows in a race, which makes its accuracy 0.01 vehicles


def limits(options):
    return {} if options.max_iter is None else {"max_iter": options.max_iter}


def compiled_call(function):
    """The result, the seconds once compiled, and the seconds that tracing and compiling took."""
    (_, first), (value, second) = timed_ready(function), timed_ready(function)
    return value, second, max(first - second, 0)


def ending(sol):
    return f"{gne.Status(int(sol.status)).name} after {sol.iterations} iterations"


def race_game(work, target, game, peers, truth, options, read=np.ravel, jit=True):
    """Report the solve at the default tolerance, then race. ``read(x)`` is what is compared.

    A game that is solved many times goes under ``jit``. The direct call runs beside it.
    """

    def direct(game, tol=None):
        return gne.solve(game, tol=tol, **limits(options))

    def solver(solve):
        def run(tol):
            x, seconds = timed(lambda: np.asarray(solve(game, float(tol)).x))
            return read(x)[None], seconds

        return run

    sol, _, compiling = compiled_call(lambda: direct(game))
    error = np.abs(read(np.asarray(sol.x)) - truth).max()
    figure = f"{ending(sol)}, error {error:.1e}, after {compiling:.1f} s compiling"
    result(f"{work}, direct call at the default tolerance", "SOLVED", figure)
    ours = {"jaxgne, direct call": solver(direct)}
    if jit:
        jitted = jax.jit(direct)
        compiling = compiled_call(lambda: jitted(game, 1e-9))[2]
        ours = {"jaxgne, under jit": solver(jitted)} | ours
    if sol.success:
        race(work, target, ours | peers, truth[None], compiling)
    return sol


def program_peers(problem, profile, suffix=""):
    """The QP solvers, whose variables the matrix ``profile`` turns into the game's, untimed."""
    piqp = prepared_piqp(*problem)
    solvers = sparse_peers([problem], profile.shape[1])
    solvers["PIQP"] = lambda tol: timed(lambda: piqp(*problem[:2], tol)[None])

    def in_game_variables(solver):
        def run(tol):
            x, seconds = solver(tol)
            return x @ profile.T, seconds

        return run

    return {name + suffix: in_game_variables(solver) for name, solver in solvers.items()}


def exact(problem, profile):
    """Clarabel's best answers are near the races' accuracy. PIQP's are well within it."""
    return profile @ prepared_piqp(*problem)(*problem[:2], 1e-15)


def race_batteries(options):
    for n_homes in (300, 1000):
        data = batteries.draw(n_homes=n_homes)
        program = batteries.program(data)
        peers = program_peers(*program)
        del peers["OSQP"]  # ten times slower than PIQP, so it would take most of the time
        race_game(f"{n_homes} batteries", 1, batteries.game(data), peers, exact(*program), options)


def race_power_market(options):
    market = power_market.ieee30()
    by_factors, by_angles = (power_market.program(market, angles) for angles in (False, True))
    peers = program_peers(*by_factors) | program_peers(*by_angles, ", with angles")
    truth = exact(*by_factors)
    assert np.abs(peers["OSQP, with angles"](1e-11)[0] - truth).max() < ACCURACY / 10
    game = power_market.game(market, options.sparse)
    # The sparse factorisation runs on the host in any case.
    race_game("IEEE 30-bus market", 0.5, game, peers, truth, options, jit=False)


def platoon_peers(states):
    """Each solves all steps but the first, which only provides a start."""
    from nashopt.lq import lemke_dual

    first, *later = map(platoon.inequality, states)
    count, horizon = states[0].wished_speed.shape

    def warm_daqp(tol):
        model = daqp.Model()
        model.setup(*first, is_avi=True)
        model.settings = {"primal_tol": tol}
        model.solve()

        def step(H, f, A, upper, lower):  # keeps the factors and the active set
            model.update(f=f, bupper=upper)
            return model.solve()[0].copy()

        return timed(lambda: np.array([step(*problem) for problem in later]))

    def cold_daqp(tol):
        return timed(
            lambda: np.array([daqp.solve(*p, is_avi=True, primal_tol=tol)[0] for p in later])
        )

    def pivot(H, f, A, upper, lower):  # reads only a player's own rows of its matrix
        size = len(f)
        constraints = A, upper[size:], lower[:size], upper[:size]
        return lemke_dual.solve([H] * count, [f] * count, [horizon] * count, *constraints).x

    pivot(*first)  # Numba compiles here
    return {
        "DAQP, warm": warm_daqp,
        "DAQP, cold": cold_daqp,
        "NashOpt's Lemke": lambda _: timed(lambda: np.array([pivot(*p) for p in later])),
    }


def race_platoon(options, n_steps=100):
    """A controller's loop: one jitted call a step from Python, started from the last solution."""
    first, *later = states = platoon.drive(platoon.draw(), n_steps + 1)
    truth = np.array([platoon.answer(cars) for cars in later])
    start = gne.solve(platoon.game(first), **limits(options))

    def plan(cars, last, tol):
        return gne.solve(platoon.game(cars), init=last, tol=tol, **limits(options))

    def drive(step, tol=None):
        sol, sols, plans = start, [], []
        for cars in later:
            sols.append(sol := step(cars, sol, tol))
            plans.append(np.asarray(sol.x))
        return np.array(plans), sols

    jitted, work = jax.jit(plan), f"Platoon, {n_steps} warm steps"
    *_, compiling = compiled_call(lambda: jitted(later[0], start, 1e-9))
    (plans, sols), seconds, _ = compiled_call(lambda: drive(plan))
    solved, iterations = np.array([(sol.success, sol.iterations) for sol in sols]).T
    figure = (
        f"{solved.sum()} SOLVED in {iterations.mean():.1f} iterations on average, "
        f"error {np.abs(plans - truth).max():.1e}; {seconds / n_steps * 1e3:.3g} ms a step"
    )
    result(f"{work}, default tolerance, without jit", "all SOLVED", figure)
    if solved.all():
        solvers = {"jaxgne": lambda tol: timed(lambda: drive(jitted, tol)[0])}
        # At looser tolerances DAQP cycles until its limit of iterations.
        race(work, 1, solvers | platoon_peers(states), truth, compiling, loosest=5)


def road_network(options, name, **sizes):
    """A title, the network, and its published flows, of which a grid has none."""
    if options.roads is None:
        network = roads.draw(**sizes)
        return f"A road grid of {len(network.ends)} links", network, None
    stem = name.replace(" ", "")
    return name, roads.read(options.roads, stem), roads.published_flows(options.roads, stem)


def race_roads(options):
    work, network, published = road_network(options, "Sioux Falls", rows=4, columns=6)
    truth = roads.answer(network) if published is None else published

    def peer(newton):
        return lambda tol: timed(lambda: newton(tol)[None] / VEHICLES)

    def link_flows(x):
        return x.sum(axis=0) / VEHICLES

    peers = {
        "Newton over PIQP": peer(roads.newton(network, prepared_piqp)),
        "Newton over Clarabel": peer(roads.newton(network)),
    }
    game, title = roads.game(network, options.sparse), f"{work}, in thousands of vehicles"
    sol = race_game(title, 3, game, peers, truth / VEHICLES, options, link_flows)
    distance = np.abs(sol.x.sum(axis=0) - truth).max()
    source = "Newton's" if published is None else "the published"
    result(f"{work}, distance from {source} flows", "0.05 vehicles", f"{distance:.1e} vehicles")
    if sol.success:
        check_toll_gradient(work, network, truth, options)


def check_toll_gradient(work, network, flows, options, n_links=5):
    """Of the total travel time, in all tolls. The most congested links are compared."""

    def total_time(toll):
        game = roads.game(roads.with_tolls(network, toll), options.sparse)
        return roads.total_time(gne.solve(game, **limits(options)).x.sum(axis=0), network.links)

    jitted = jax.jit(jax.grad(total_time))
    gradient, seconds, compiling = compiled_call(lambda: jitted(network.links.toll))
    tolled = np.argsort(flows / network.links.capacity)[-n_links:]
    differences = roads.toll_gradient(network, tolled)
    error = np.abs(gradient[tolled] - differences).max() / np.abs(differences).max()
    figure = f"relative error {error:.1e}; {seconds:.3g} s, after {compiling:.0f} s compiling"
    result(f"{work}, toll gradient", "agrees with differences", figure)


def memory_mib(field):
    """From /proc, since the peak in ``getrusage`` starts at that of the parent process."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure_large_roads(options):
    """Newton's method would take minutes here, so shortest paths judge the answer."""
    work, network, published = road_network(options, "Anaheim", rows=15, columns=16, n_zones=38)
    game = roads.game(network, sparse=True)
    sol, seconds = timed_ready(lambda: gne.solve(game, **limits(options)))
    peak, x = memory_mib("VmHWM"), np.asarray(sol.x)
    figure = f"{ending(sol)}; {seconds:.1f} s, with compiling; {peak:.0f} MiB"
    result(f"{work}, {x.size:,} variables", "SOLVED within 30 s and 2 GiB", figure)
    flows, imbalance = x.sum(axis=0), x @ roads.node_link_matrix(network).T - network.supply
    violation = max(np.abs(imbalance).max(), -x.min(), np.max(x - network.upper))
    figure = f"relative gap {roads.relative_gap(network, flows):.1e}; violation {violation:.1e}"
    if published is not None:
        figure += f"; {np.abs(flows - published).max():.1e} vehicles from the published flows"
    result(f"{work}, accuracy", "none", figure)


def large_roads(options):
    in_fresh_process(measure_large_roads, options)


def measure_batteries(n_homes, options):
    """The seconds, the peak of memory, and how far that peak is above the idle process's."""
    jax.block_until_ready(jax.numpy.zeros(1))
    idle, data = memory_mib("VmRSS"), batteries.draw(n_homes=n_homes)
    game = batteries.game(data)
    sol, seconds, _ = compiled_call(lambda: gne.solve(game, **limits(options)))
    seconds = min(seconds, timed_ready(lambda: gne.solve(game, **limits(options)))[1])
    peak = memory_mib("VmHWM")
    error = np.abs(np.ravel(sol.x) - exact(*batteries.program(data))).max()
    result(f"{n_homes:,} batteries, for scale", "SOLVED", f"{ending(sol)}, error {error:.1e}")
    return seconds, peak, peak - idle


def scale_batteries(options):
    small, large = (in_fresh_process(measure_batteries, n, options) for n in (1000, 10_000))
    measures = ("time", "{:.3g} s"), ("peak memory", "{:.0f} MiB"), ("added memory", "{:.0f} MiB")
    for (name, form), few, many in zip(measures, small, large, strict=True):
        figure = f"{many / few:.1f} times: {form.format(many)} against {form.format(few)}"
        result(f"10,000 batteries against 1,000, {name}", "at most 15 times", figure)


RACES = {
    "batteries": race_batteries,
    "market": race_power_market,
    "platoon": race_platoon,
    "roads": race_roads,
    "large-roads": large_roads,
    "scale": scale_batteries,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"any of {', '.join(RACES)}; by default all")
    parser.add_argument(
        "--roads",
        type=Path,
        metavar="FOLDER",
        help="the TNTP files of Sioux Falls and Anaheim, from the Transportation Networks for "
        "Research collection; without it, grids of their sizes are drawn",
    )
    parser.add_argument("--sparse", action="store_true", help="SciPy matrices in market and roads")
    parser.add_argument("--max-iter", type=int, help="a limit on jaxgne's iterations")
    options = parser.parse_args()
    if unknown := set(options.races) - set(RACES):
        parser.error(f"unknown races: {', '.join(sorted(unknown))}")
    if options.roads is not None and not options.roads.is_dir():
        parser.error(f"{options.roads} is not a folder")

    describe("clarabel", "daqp", "nashopt", "osqp", "piqp")
    failed = []
    for name in options.races or RACES:
        try:
            RACES[name](options)
        except Exception:  # the other races still run
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
