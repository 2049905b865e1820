"""Networks, and each distributed method against a plain loop over the agents."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import jaxgne as gne
from jaxgne import methods

from .common import assert_close, duel
from .fleet import KINDS, LIMIT, LINEAR, NETWORKS, N, fleet, gradient

STAR = NETWORKS["star"]
EDGES = [(i, j, w) for (i, j), w in zip(STAR.edges.tolist(), STAR.weights, strict=True)]
ALPHA, SIGMA, BETA = (
    np.linspace(0.05, 0.1, N),
    np.linspace(0.06, 0.04, N),
    np.linspace(0.03, 0.05, N),
)
STEPS = {"x": ALPHA, "consensus": SIGMA, "multipliers": BETA}
AGENTS, SHARE = range(N), LIMIT / N


def apart(values, i):
    """Σ w_ij (v_i − v_j) over agent i's neighbours."""
    return sum(w * (values[i] - values[a + b - i]) for a, b, w in EDGES if i in (a, b))


def inflow(flows, i):
    return sum(
        w**0.5 * ((b == i) - (a == i)) * f for (a, b, w), f in zip(EDGES, flows, strict=True)
    )


def across(values):
    return np.array([w**0.5 * (values[b] - values[a]) for a, b, w in EDGES])


def forces(x, z, prices, costs=1, damping=1):
    """Each agent's three forces, from its own state and its neighbours'."""
    slopes = gradient("rotating", x)
    return np.array(
        [
            [costs * slopes[i] + prices[i] for i in AGENTS],
            [apart(prices, i) for i in AGENTS],
            [SHARE - x[i] - apart(z, i) + damping * apart(prices, i) for i in AGENTS],
        ]
    )


def scaled(push):
    return np.stack([ALPHA, SIGMA, BETA])[..., None] * push


def projected(state):
    return np.array([np.clip(state[0], 0, 1), state[1], np.maximum(state[2], 0)])


def pfb(state, _):
    x, z, _ = projected(state - scaled(forces(*state)))
    excess = [
        2 * x[i] - state[0, i] - SHARE + apart(2 * z - state[1] - state[2], i) for i in AGENTS
    ]
    return projected([x, z, state[2] + BETA[:, None] * excess])


def fbf(state, _):
    trial = projected(state - scaled(forces(*state)))
    return trial + scaled(forces(*state) - forces(*trial))


def fbhf(state, _):
    trial = projected(state - scaled(forces(*state)))
    return trial + scaled(forces(*state, 0, 0) - forces(*trial, 0, 0))


def extragradient(state, _):
    return projected(state - scaled(forces(*projected(state - scaled(forces(*state))))))


def forb(state, earlier, damping=1):
    return projected(state - scaled(2 * forces(*state, 1, damping) - forces(*earlier, 1, damping)))


LOOPS = {
    "PreconditionedFB": (pfb, 1, 2),
    "FBF": (fbf, 2, 2),
    "FBHF": (fbhf, 1, 2),
    "Extragradient": (extragradient, 2, 2),
    "FoRB": (forb, 1, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_forward_methods_equal_a_loop_over_the_agents(name):
    (step, evaluations, rounds), states = LOOPS[name], [np.zeros((3, N, 2))] * 2
    for _ in range(40):
        states.append(step(states[-1], states[-2]))
    states = np.array(states[1:])
    method = getattr(methods, name)(STEPS)
    sol = gne.solve(fleet("rotating"), method, network=STAR, max_iter=40, history=lambda x: x)
    assert_close(sol.history.values, states[:, 0], 1e-13)
    assert_close(sol.local_multipliers[0], states[-1, 2], 1e-13)
    prices = states[:, 2]
    assert_close(
        sol.history.consensus, abs(prices - prices.mean(1, keepdims=True)).max((1, 2)), 1e-13
    )
    assert_close(sol.history.violation, np.maximum(states[:, 0].sum(1) - LIMIT, 0).max(1), 1e-13)
    assert sol.history.consensus[-1] > 1e-3
    assert (sol.evaluations, sol.rounds) == (40 * evaluations, 40 * rounds)
    assert_close(sol.history.rounds, rounds * np.arange(41))


@pytest.mark.slow
def test_distributed_bforb_equals_algorithm_2():
    game = gne.MixedGame(
        [[0, 1, 2]] * N,
        fleet("rotating")._replace(shared=()),
        action_cost=lambda a, agent, _: agent[1][0] * a + 0.3 * a**2,
        contribution=lambda a, x, _: x + 0.2 * a,
        shared=[gne.Capacity(LIMIT)],
    )
    actions, mix, state, old = np.arange(3), np.full((N, 3), 1 / 3), np.zeros((3, N, 2)), None
    for _ in range(40):
        own = [
            LINEAR[i, 0] * actions + (0.3 * actions + 0.2 * state[2, i].sum()) * actions
            for i in AGENTS
        ]
        push = forces(*state, damping=0)
        push[2] -= 0.2 * (mix @ actions)[:, None]
        now = np.array(own), push
        ahead, old = [2 * a - b for a, b in zip(now, old or now, strict=True)], now
        mix = mix * np.exp(-ALPHA[:, None] * ahead[0])
        mix, state = mix / mix.sum(1, keepdims=True), projected(state - scaled(ahead[1]))
    sol = gne.solve(game, methods.BFoRB(STEPS | {"strategies": ALPHA}), network=STAR, max_iter=40)
    assert_close(sol.probabilities, mix, 1e-13)
    assert_close(sol.x, state[0], 1e-13)
    assert_close(sol.local_multipliers[0], state[2], 1e-13)


def subgame(center, prices):
    x = center
    for _ in range(200):
        x = np.clip(
            x - 0.04 * (gradient("rotating", x) + prices + (x - center) / ALPHA[:, None]), 0, 1
        )
    return x


def proximal(x, z, prices):
    new_x, new_z = subgame(x, prices), z - SIGMA[:, None] * across(prices)
    excess = [2 * new_x[i] - x[i] + inflow(2 * new_z - z, i) - SHARE for i in AGENTS]
    return new_x, new_z, np.maximum(prices + BETA[:, None] * excess, 0)


def admm(x, z, prices):
    def excess(x):
        return np.array([BETA[i] * (x[i] + inflow(z, i) - SHARE) for i in AGENTS])

    new_x = subgame(x, prices + excess(x))
    return new_x, z - SIGMA[:, None] * across(prices + 2 * excess(new_x)), prices + excess(new_x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "step", "inner"),
    [
        (methods.ProximalPoint, proximal, methods.FBF()),
        (methods.ProximalADMM, admm, methods.Auto()),
    ],
)
def test_proximal_methods_equal_a_loop_over_the_agents(kind, step, inner):
    state, rows = np.zeros((3, N, 2)), []
    for _ in range(30):
        new = np.array(step(*state))
        state = state + 1.1 * (new - state)
        rows.append(new[0])
    method = methods.Relaxed(kind(STEPS, inner=inner, accuracy=1e-12), 1.1)
    game = fleet("rotating", equal=step is admm)
    sol = gne.solve(game, method, network=STAR, max_iter=30, history=lambda x: x)
    assert_close(sol.history.values[1:], rows, 1e-10)
    assert_close(sol.local_multipliers[0], new[2], 1e-10)
    assert sol.rounds == sol.evaluations + 60 > 300


@pytest.mark.slow
def test_inertial_methods_and_cppp_follow_their_formulas():
    wear, price = KINDS["potential"][0], 0.3 * np.eye(2)
    game, steps = fleet("potential")._replace(params=price), {"x": 0.2, "multipliers": 0.1}

    def slopes(x):
        return wear * x + LINEAR + 0.3 * (x.sum(0) + x)

    def dual(state, x, start):
        return np.vstack([x, np.maximum(start + 0.1 * ((2 * x - state[:N]).sum(0) - LIMIT), 0)])

    def cppp(s):
        others = 0.3 * (s[:N].sum(0) - s[:N])
        return dual(
            s, np.clip((s[:N] / 0.2 - LINEAR - others - s[N]) / (wear + 0.6 + 5), 0, 1), s[N]
        )

    def forward(s):
        return dual(s, np.clip(s[:N] - 0.2 * (slopes(s[:N]) + s[N]), 0, 1), s[N])

    def reflected(s, old, _):
        start, push = s + 0.2 * (s - old), 2 * slopes(s[:N]) - slopes(old[:N]) + s[N]
        return dual(s, np.clip(start[:N] - 0.2 * push, 0, 1), start[N])

    exact = methods.AggregativeProximalPoint(steps, accuracy=1e-13)
    for method, step in [
        (methods.PreconditionedFoRB(steps, inertia=0.2), reflected),
        (
            methods.Inertial(inertia=0.3, steps=steps),
            lambda s, old, k: forward(s + 0.3 * (s - old)),
        ),
        (
            methods.AlternatingInertial(exact, 0.8),
            lambda s, old, k: cppp(s + k % 2 * 0.8 * (s - old)),
        ),
    ]:
        states = [np.zeros((N + 1, 2))] * 2
        for k in range(20):
            states.append(step(states[-1], states[-2], k))
        sol = gne.solve(game, method, max_iter=20)
        assert_close(np.vstack([sol.x, sol.multipliers[0]]), states[-1], 1e-11)
        assert sol.rounds == 20


@pytest.mark.slow
def test_success_needs_agreement_and_a_warm_start_keeps_the_local_state():
    game, method = fleet("rotating"), methods.FBF(STEPS)
    half = gne.solve(game, method, network=STAR, max_iter=20)
    whole = gne.solve(game, method, network=STAR, max_iter=40)
    assert_close(gne.solve(game, method, network=STAR, max_iter=20, init=half).x, whole.x, 0.05)
    sol = gne.solve(game, method, network=STAR)
    assert gne.solve(game, method, network=STAR, init=sol).iterations == 0
    split = sol._replace(
        local_multipliers=(sol.local_multipliers[0] + np.outer([1, -1, 0, 0, 0], [0.1, 0]),)
    )
    assert not gne.solve(game, method, network=STAR, init=split, max_iter=0).success


@pytest.mark.slow
def test_linear_constraints_are_divided_among_unequal_players():
    rows = np.random.default_rng(1).uniform(0, 1, (3, 6))
    model = gne.games.Affine(
        np.eye(6), -np.ones(6), A=rows[:2], b=[1, 9], E=rows[2:], h=[0.5], sizes=(1, 3, 2)
    )
    sol, central = (gne.solve(model.game(), network=net) for net in (gne.Network.complete(3), None))
    assert sol.success
    assert_close(sol.x, central.x)
    assert [part.shape for part in sol.local_multipliers] == [(3, 2), (3, 1)]


@pytest.mark.slow
def test_ten_thousand_agents_need_no_square_array():
    game = gne.games.Cournot.random(jax.random.key(0), n_firms=10_000, n_markets=2).game()
    network = gne.Network.random(jax.random.key(1), 10_000, degree=6)
    assert len(network.edges) == 30_000
    solve = jax.jit(
        lambda game, network: gne.solve(game, methods.FBF(), network=network, max_iter=15)
    )
    program = solve.lower(game, network).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * (30_000 * 2)
    assert program(game, network).iterations == 15


def test_every_source_gives_the_same_network():
    graph = nx.Graph()
    graph.add_weighted_edges_from(EDGES[::-1])
    matrix = nx.to_numpy_array(graph, nodelist=range(N))
    both_ways = EDGES + [(j, i, w) for i, j, w in EDGES]
    sources = graph, graph.to_directed(), matrix, matrix + np.eye(N), sparse.csr_matrix(matrix)
    for network in (*map(gne.Network, sources), gne.Network.from_edges(both_ways)):
        assert_close(network.edges, STAR.edges, 0)
        assert_close(network.weights, STAR.weights, 0)
    sizes = [len(gne.Network.ring(n).edges) for n in (1, 2, 3, 8)]
    assert (sizes, len(gne.Network.complete(6).edges)) == ([0, 1, 3, 8], 15)
    assert gne.Network(nx.path_graph("abc")).edges.tolist() == [[0, 1], [1, 2]]


MISTAKES = {
    "disconnected: it has 2 parts.*agent 2": lambda: gne.Network.from_edges([(0, 1), (2, 3)]),
    "asymmetric: the weight from agent 0 to agent 1 is 1": lambda: gne.Network([[0, 1], [2, 0]]),
    "asymmetric": lambda: gne.Network(nx.DiGraph([(0, 1)])),
    "two weights": lambda: gne.Network.from_edges([(0, 1, 1), (1, 0, 2)]),
    "negative": lambda: gne.Network([[0, -1], [-1, 0]]),
    "use Network.from_edges": lambda: gne.Network([(0, 1), (1, 2), (2, 0)]),
    "beyond the 2": lambda: gne.Network.from_edges([(0, 2)], 2),
    "network has 5 agents, but the game has 2": lambda: gne.solve(duel(), network=STAR),
    "must be a gne.Network": lambda: gne.solve(duel(), network=np.ones((2, 2))),
    "cannot divide it": lambda: gne.solve(
        duel(shared=[gne.ConvexInequality(lambda x, _: x @ x - 1)]), network=gne.Network.ring(2)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_bad_network_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
