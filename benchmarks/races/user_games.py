"""Aggregative games as a user would write them, on one core.

The peers get the same games as sparse QPs, with watts rescaled by hand to kilowatts.
"""

from tools.harness import describe, pin_to_one_core

pin_to_one_core()

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxgne as gne
from tools import programs
from tools.qp_solvers import sparse_peers
from tools.racing import members, race, with_jaxgne

HOMES, HOURS = 40, 12


def household(key):
    keys = jax.random.split(key, 4)

    def uniform(index, shape, low, high):
        return jax.random.uniform(keys[index], shape, minval=low, maxval=high)

    return {
        "wanted": uniform(0, (HOMES, HOURS), 500, 3000),  # W
        "discomfort": uniform(1, (HOMES, 1), 0.5e-7, 4e-7),  # €/W²
        "tariff": uniform(2, (HOURS,), 1e-4, 4e-4),  # €/Wh
        "feeder": HOMES * uniform(3, (HOURS,), 1000, 1600),  # W
    }


def bill(power, total, home, tariff):
    wanted, discomfort = home
    return jnp.sum(discomfort * (power - wanted) ** 2) + (tariff + 2e-9 * total) @ power


def game(data, needs_energy):
    least = 0.55 * data["wanted"].sum(axis=1)
    local = gne.Budget(0, 2500, min_total=least) if needs_energy else gne.Box(0, 2500)
    homes, shared = (data["wanted"], data["discomfort"]), [gne.Capacity(data["feeder"])]
    return gne.AggregativeGame(bill, (HOMES, HOURS), homes, data["tariff"], local, shared)


def program(data, needs_energy):
    weight, wanted = 1e6 * data["discomfort"], data["wanted"] / 1e3
    linear = 1e3 * data["tariff"] - 2 * weight * wanted
    if not needs_energy:
        market = {"intercept": 0, "slope": np.full(HOURS, 2e-3), "capacity": data["feeder"] / 1e3}
        firms = {"quadratic_cost": weight[:, 0], "linear_cost": linear, "upper": 2.5 + 0 * wanted}
        return programs.sparse_cournot(SimpleNamespace(**market, **firms))
    grid = {"price_scale": 2e-3 * HOMES, "capacity": np.ones(HOURS), "base_demand": 0}
    fleet = {"quadratic_cost": 2 * weight, "linear_cost": linear, "upper": 2.5 + 0 * wanted}
    limits = {"energy": 0.55 * wanted.sum(axis=1), "limit": data["feeder"] / (1e3 * HOMES)}
    return programs.sparse_ev(SimpleNamespace(**grid, **fleet, **limits))


def tied_game(costs, linear, intercept, capacity):
    """Each firm's production cost is a full quadratic in its sales."""

    def cost(sales, total, firm, intercept):
        return sales @ (firm[0] @ sales / 2 + firm[1] - (intercept - 0.1 * total))

    shared = [gne.Capacity(capacity)]
    return gne.AggregativeGame(
        cost, linear.shape, (costs, linear), intercept, gne.Box(0, 2), shared
    )


def tied_program(costs, linear, intercept, capacity):
    market = {"intercept": intercept, "slope": np.full(len(capacity), 0.1), "capacity": capacity}
    firms = {"quadratic_cost": 0 * linear[:, 0], "linear_cost": linear, "upper": 2 + 0 * linear}
    P, *rest = programs.sparse_cournot(SimpleNamespace(**market, **firms))
    own = sparse.block_diag([*costs, np.zeros((len(capacity),) * 2)])
    return sparse.triu(P + own, format="csc"), *rest


def tied_markets(count, firms=30, markets=6):
    rng = np.random.default_rng(0)
    roots = 0.3 * rng.normal(size=(count, firms, markets, markets))
    batch = (
        roots @ roots.mT + np.eye(markets),
        rng.uniform(0, 4, (count, firms, markets)),
        rng.uniform(8, 9, (count, markets)),
        rng.uniform(20, 60, (count, markets)),
    )
    ours, compiling = with_jaxgne(jax.vmap(tied_game)(*batch), copies=160)
    peers = sparse_peers(list(map(tied_program, *batch)), firms * markets)
    work = f"A user's game whose costs tie a firm's markets, {firms} × {markets}"
    race(work, 4, {"jaxgne": ours, **peers}, peers["PIQP"](1e-13)[0], compiling)


def main(count=64):
    describe("clarabel", "osqp", "piqp")
    batch = jax.jit(jax.vmap(household))(jax.random.split(jax.random.key(0), count))
    for needs_energy, name in ((False, "boxes"), (True, "energy budgets")):
        ours, compiling = with_jaxgne(
            jax.vmap(lambda d, e=needs_energy: game(d, e))(batch), 1e3, copies=160
        )
        problems = [program(data, needs_energy) for data in members(batch)]
        peers = sparse_peers(problems, HOMES * HOURS)
        work = f"A user's game in watts and euros, {HOMES} × {HOURS}, {name}"
        race(work, 10, {"jaxgne": ours, **peers}, peers["OSQP"](1e-11)[0], compiling)
    tied_markets(count)


if __name__ == "__main__":
    main()
