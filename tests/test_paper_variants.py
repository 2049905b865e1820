"""Variants that the papers list, each against its formula in NumPy."""

import jax
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import methods
from tools.stepping import Stepper

from .common import assert_close
from .fleet import LIMIT, NETWORKS, N, fleet, gradient

ALPHA, BETA, COUNT = 0.2, 0.5, 25  # β multiplies the average violation
STEPS = {"x": ALPHA, "multipliers": BETA / N}


def iterates(method, game=None, network=None):
    """Rows of x, and below them the multipliers."""

    def record():
        run = Stepper(game or fleet("rotating"), method, network)
        return run.record(lambda p: jax.numpy.vstack([run.x(p), *p.dual.parts]), COUNT + 1)

    return jax.jit(record)()


def forward(state):
    x, prices = state[:N], state[N]
    return np.vstack([ALPHA * (gradient("rotating", x) + prices), BETA * (LIMIT / N - x.mean(0))])


def project(state):
    return np.vstack([state[:N].clip(0, 1), state[N].clip(0)])


def tseng(state):
    trial = project(state - forward(state))
    return trial + forward(state) - forward(trial)


def test_projected_fbf_is_algorithm_4():
    states = [np.zeros((N + 1, 2))]
    for _ in range(COUNT):
        states.append(project(tseng(states[-1])))
    assert max(abs(tseng(state) - project(tseng(state))).max() for state in states) > 1e-3
    assert_close(iterates(methods.FBF(STEPS, project=True)), states, 1e-13)


def test_inertial_fbf_with_a_growing_inertia():
    schedule, states = [0.0, 0.1, 0.1, 0.25], [np.zeros((N + 1, 2))] * 2
    for inertia in [0, *schedule, *[0.25] * COUNT][:COUNT]:
        states.append(tseng(states[-1] + inertia * (states[-1] - states[-2])))
    assert_close(iterates(methods.Inertial(methods.FBF(STEPS), schedule)), states[1:], 1e-13)


def test_a_varying_relaxation():
    schedule, origin, states = [1.5, 0.5, 1.2], np.zeros((N + 1, 2)), []
    for relaxation in [*schedule, *[1.2] * COUNT][:COUNT]:
        x = project(origin - forward(origin))[:N]
        prices = origin[N] + BETA * ((2 * x - origin[:N]).mean(0) - LIMIT / N)
        states.append(np.vstack([x, prices.clip(0)]))
        origin = origin + relaxation * (states[-1] - origin)
    assert_close(iterates(methods.Relaxed(None, schedule, steps=STEPS))[1:], states, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["auto", "theory"])
def test_inertial_fbf_solves_a_skew_game(steps):
    method = methods.Inertial(methods.FBF(steps), [0.0, 0.1, 0.2])
    sol = gne.solve(fleet("skew"), method)
    assert sol.success
    assert sol.evaluations >= 2 * sol.iterations


def test_a_contribution_gives_each_agent_its_private_share_of_a_bound():
    shares, base = np.outer([0.6, 0.3, 0.1, 0, 0], LIMIT), fleet("rotating")
    private = gne.AggregativeGame(
        lambda x, excess, agent, price: base.cost(x, excess + LIMIT, agent[:2], price),
        (N, 2),
        (*base.agents, shares),
        base.params,
        gne.Box(0, 1),
        [gne.Capacity(0.0)],
        contribution=lambda x, agent: x - agent[2],
    )
    eye = np.eye(N)
    L = 2 * eye - np.roll(eye, 1, 0) - np.roll(eye, -1, 0)
    x, z, prices = np.zeros((3, N, 2))
    for _ in range(COUNT):
        new_x = (x - 0.1 * (gradient("rotating", x) + prices)).clip(0, 1)
        new_z = z - 0.1 * L @ prices
        excess = 2 * new_x - x - shares + L @ (2 * new_z - z - prices)
        x, z, prices = new_x, new_z, (prices + 0.1 * excess).clip(0)
    found = iterates(methods.PreconditionedFB(0.1), private, NETWORKS["ring"])
    assert_close(found[-1], np.vstack([x, prices]), 1e-13)


MISTAKES = {
    "never fall": lambda: methods.Inertial(inertia=[0.2, 0.1]),
    "inertia must lie": lambda: methods.Inertial(inertia=[0.2, 0.4]),
    "relaxation must lie": lambda: methods.Relaxed(relaxation=[0.0, 1.0]),
    "one for each step": lambda: methods.Relaxed(relaxation=[]),
    "Inertial needs an averaged": lambda: methods.Inertial(methods.FBF(project=True)),
    "Relaxed needs an averaged": lambda: methods.Relaxed(methods.FBF()),
    "dual_weight must lie": lambda: methods.HSDM(dual_weight=-1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_bad_setting_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


@pytest.mark.slow
def test_a_history_of_the_iterates_has_each_agents_multipliers():
    options = {"max_iter": COUNT, "history": "iterates"}
    states = [np.zeros((N + 1, 2))]
    for _ in range(COUNT):
        states.append(project(tseng(states[-1])))
    values = gne.solve(
        fleet("rotating"), methods.FBF(STEPS, project=True), **options
    ).history.values
    assert_close(np.hstack([values["x"], values["multipliers"][0][:, None]]), states, 1e-13)
    sol = gne.solve(fleet("rotating"), methods.FoRB(0.05), network=NETWORKS["ring"], **options)
    (copies,) = sol.history.values["multipliers"]
    assert_close(copies[-1], sol.local_multipliers[0], 1e-14)
    assert_close(abs(copies - copies.mean(1, keepdims=True)).max((1, 2)), sol.history.consensus)


@pytest.mark.slow
def test_cppp_warns_of_a_price_that_is_not_symmetric(recwarn):
    method = methods.AggregativeProximalPoint("theory")
    gne.solve(fleet("potential"), method, max_iter=0)
    assert not recwarn
    with pytest.warns(UserWarning, match="symmetric matrix C in the price, which this game lacks"):
        gne.solve(fleet("rotating"), method, max_iter=0)
