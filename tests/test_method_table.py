"""Every method, on every kind of game that it claims, with a coordinator and over networks."""

import jax
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import methods
from tools.stepping import Stepper

from .common import affine, assert_close
from .fleet import KINDS, LIMIT, NETWORKS, N, fleet, kkt_error

POTENTIAL = ("potential", "linear")
COCOERCIVE = (*POTENTIAL, "rotating")
MONOTONE = (*COCOERCIVE, "skew")
# The games that a method suits, and its most iterations with a coordinator and on a network.
TABLE = {
    "Auto": (MONOTONE, 350, 3500),
    "FoRB": (MONOTONE, 2000, 15000),
    "BFoRB": (MONOTONE, 2000, 20000),
    "ProjectedFoRB": (MONOTONE, 2000, 15000),
    "PreconditionedFoRB": (MONOTONE, 950, 15000),
    "FBF": (MONOTONE, 2000, 8500),
    "Extragradient": (MONOTONE, 1500, 7500),
    "ProximalPoint": (MONOTONE, 300, 2500),
    "ProximalADMM": (MONOTONE, 300, 2000),
    "PreconditionedFB": (COCOERCIVE, 250, 2500),
    "FBHF": (COCOERCIVE, 750, 4500),
    "Inertial": (COCOERCIVE, 300, 2000),
    "AlternatingInertial": (COCOERCIVE, 300, 2000),
    "Relaxed": (COCOERCIVE, 350, 2000),
    "AggregativeProximalPoint": (POTENTIAL, 250, 2500),
}


@pytest.mark.slow
@pytest.mark.parametrize("topology", NETWORKS)
@pytest.mark.parametrize("name", TABLE)
def test_automatic_steps(name, topology):
    (kinds, *ceilings), network, equal = TABLE[name], NETWORKS[topology], name == "ProximalADMM"
    for kind in kinds:
        sol = gne.solve(fleet(kind, equal), getattr(methods, name)(), network=network)
        assert sol.success, kind
        assert kkt_error(kind, sol, equal) < 1e-7, kind
        assert sol.iterations <= ceilings[network is not None], kind
        if network is not None:
            assert_close(sol.local_multipliers[0], np.tile(sol.multipliers[0], (5, 1)), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TABLE if name != "Auto"])
def test_the_papers_steps_on_a_network(name):
    equal, method = name == "ProximalADMM", getattr(methods, name)(steps="theory")
    for kind in TABLE[name][0]:
        sol = gne.solve(fleet(kind, equal), method, network=NETWORKS["star"], tol=1e-7)
        assert sol.success, kind
        assert kkt_error(kind, sol, equal) < 1e-5, kind


@pytest.mark.parametrize("topology", ["coordinator", "ring"])
def test_iterative_tikhonov_gets_near_slowly(topology):
    for kind in ("potential", "skew"):
        sol = gne.solve(
            fleet(kind), methods.IterativeTikhonov(), network=NETWORKS[topology], tol=0.05
        )
        assert sol.success
        assert kkt_error(kind, sol) < 0.3


@pytest.mark.parametrize("steps", ["auto", 0.1])
def test_forward_backward_fails_on_a_skew_game_and_says_so(steps):
    sol = gne.solve(affine([[0, 1], [-1, 0]], [1, 2]), methods.PreconditionedFB(steps))
    # Automatic steps shrink once they meet the rotation, and the iterates may then circle for ever.
    circles = steps == "auto" and sol.status == gne.Status.MAX_ITER
    assert sol.status == gne.Status.DIVERGED or circles
    assert "cocoercive" in sol.message


def test_wrappers_speed_up_the_proximal_methods():
    @jax.jit
    def iterations(relaxation):
        plain = methods.AggregativeProximalPoint("theory")
        run = Stepper(fleet("potential"), methods.Relaxed(plain, relaxation))
        return run.until(lambda point: run.residual(point) < 1e-8, 2000)

    assert 10 < iterations(1.5) < 0.8 * iterations(1.0) < np.inf


def bounds_in_the_papers(kind):
    """For each method, the longest steps for x and for the multiplier of the summed constraint."""
    wear, price = KINDS[kind]
    J = np.diag(wear.ravel()) + np.kron(1 + np.eye(N), price) + np.kron(np.eye(N), price.T - price)
    A = np.tile(np.eye(2), N)
    slope, least = np.linalg.norm(J, 2), np.linalg.eigvalsh(J + J.T)[0] / 2
    whole = np.linalg.norm(np.block([[J, A.T], [-A, np.zeros((2, 2))]]), 2)
    gamma = 1 / slope if kind == "potential" else least / slope**2

    def preconditioned(delta):  # the paper's β multiplies the average, and each ‖A_i‖ is 1
        return 1 / (1 + delta), 1 / (1 + delta / N) / N

    return [
        (methods.FoRB("theory"), 1 / (2 * whole)),
        (methods.FBF("theory"), 1 / whole),
        (methods.FBHF("theory"), 4 * gamma / (1 + (1 + 16 * gamma**2 * N) ** 0.5)),
        (methods.PreconditionedFB("theory"), preconditioned(1 / (2 * gamma))),
        (methods.PreconditionedFoRB("theory", 0.2), preconditioned(2 * slope / 0.4)),
        (methods.Inertial(None, 0.2, steps="theory"), preconditioned(0.8**2 / (2 * gamma * 0.4))),
        (methods.AlternatingInertial(None, 0.4, steps="theory"), preconditioned(1 / (1.2 * gamma))),
        (methods.ProximalPoint("theory"), preconditioned(0)),
        (
            methods.AggregativeProximalPoint("theory"),
            (1 / (1 + (N - 1) / N * np.linalg.norm(N * price, 2)), 1 / N),
        ),
    ]


@jax.jit
def steps_of(game, method):
    steps = Stepper(game, method).steps
    return steps.primal.parts[0], steps.dual.parts[0]


@pytest.mark.parametrize("kind", ["potential", "rotating"])
def test_theory_steps_lie_just_inside_the_papers_bounds(kind):
    for method, bounds in bounds_in_the_papers(kind):
        for steps, bound in zip(steps_of(fleet(kind), method), np.ones(2) * bounds, strict=True):
            assert np.all((steps > 0.97 * bound) & (steps < bound)), method


@pytest.mark.slow
def test_a_network_in_a_batch_and_under_a_derivative():
    def solve(limit):
        games = jax.vmap(lambda limit: fleet("rotating", limit=limit))(
            limit * np.array([[1], [-1]])
        )
        sols = gne.solve_batch(
            games, methods.FBF(), network=NETWORKS["ring"], tol=1e-11, failed_derivative="zero"
        )
        return (sols.x[0], sols.local_multipliers[0][0]), sols.status

    slope = jax.jit(lambda limit: jax.jvp(solve, (limit,), (np.ones(2),), has_aux=True))
    _, tangents, status = slope(LIMIT)
    assert status.tolist() == [gne.Status.SOLVED, gne.Status.INFEASIBLE]
    for tangent, up, down in zip(
        tangents, slope(LIMIT + 1e-4)[0], slope(LIMIT - 1e-4)[0], strict=True
    ):
        assert_close(tangent, (up - down) / 2e-4)


MISTAKES = {
    "only equalities": lambda: gne.solve(fleet("skew"), methods.ProximalADMM()),
    "needs the players' cost": lambda: gne.solve(
        affine([[1]], [1]), methods.AggregativeProximalPoint()
    ),
    "price that is affine": lambda: gne.solve(
        gne.games.TaskAllocation.random(jax.random.key(0)).game(),
        methods.AggregativeProximalPoint(),
    ),
    "needs an objective": lambda: gne.solve(fleet("skew"), methods.HSDM()),
    "needs an averaged method": lambda: methods.Inertial(methods.FoRB()),
    r"inertia must lie in \[0, 0.333\)": lambda: methods.PreconditionedFoRB(inertia=0.4),
    "relaxation must lie": lambda: methods.Relaxed(relaxation=2),
    "inner must be a method": lambda: methods.ProximalPoint(inner="forb"),
    "step_decay must exceed": lambda: methods.IterativeTikhonov(step_decay=0.2),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_method_that_does_not_suit_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
