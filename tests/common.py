"""Small games and checks that several test files use."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne._jax.backend import Host
from jaxgne._problem.complementarity import Complementarity
from jaxgne._solve.request import as_request
from jaxgne._solve.translation import Translation


def _first(x, p):
    a, b = x / p["unit"]
    return p["cost"] * (a**2 + a * b - p["linear"][0] * a)


def _second(x, p):
    a, b = x / p["unit"]
    return p["cost"] * (b**2 - a * b - p["linear"][1] * b)


def duel(b=1.0, *, A=((1.0, 1.0),), lower=0.0, upper=1.0, shared=None, **changes):
    """Costs x₁² + x₁x₂ − 4x₁ and x₂² − x₁x₂ − 3x₂ on [0, 1]², with x₁ + x₂ ≤ b.

    For b = 1 the answer is (0.5, 0.5), with the multiplier 2.5 and dx/db = (0.25, 0.75).
    """
    params = {"cost": 1.0, "unit": np.ones(2), "linear": np.array([4.0, 3.0])} | changes
    shared = [gne.LinearInequality(A, b)] if shared is None else shared
    box = gne.Box(lower * np.ones(2), upper * np.ones(2))
    return gne.Game([_first, _second], [1, 1], params, box, shared)


def _affine(x, params):
    return params[0] @ x + params[1]


def affine(J, q, lower=-np.inf, upper=np.inf, **options):
    J, q = jnp.asarray(J, float), jnp.asarray(q, float)
    box = gne.Box(lower * np.ones(len(q)), upper * np.ones(len(q)))
    return gne.Game.from_pseudogradient(_affine, [1] * len(q), (J, q), box, **options)


def matrix_game(costs):
    """A zero-sum game in which the row player pays ``costs``."""
    return gne.Game([_rows, _columns], np.shape(costs), jnp.asarray(costs, float), gne.Simplex())


def _rows(x, costs):
    return x[: len(costs)] @ costs @ x[len(costs) :]


def _columns(x, costs):
    return -_rows(x, costs)


def draw_models(model, count, seed=0, **sizes):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.jit(jax.vmap(lambda key: model.random(key, **sizes)))(keys)


def games_of(models):
    return jax.vmap(lambda model: model.game())(models)


def member(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def problem_of(game):
    """The game's complementarity problem, in float64."""
    return Host(quick=True).run(_problem_of, as_request(game, None, None, 0, None).game)


def _problem_of(game):
    return Complementarity.of(Translation(game, np.dtype(float)).inclusion)


def assert_close(found, wanted, atol=1e-6):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=atol, equal_nan=False)


def assert_solves(sol, x, atol=1e-6):
    assert np.all(sol.success), sol
    assert_close(sol.x, x, atol)


@contextlib.contextmanager
def compilations():
    """Collect every compilation in the block."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
