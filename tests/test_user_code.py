"""Functions and data as users write them: changing, stateful, or short of derivatives."""

import copy
import dataclasses
import functools
import os
import pickle
import sys
import types
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from scipy.optimize import brentq, fsolve

import jaxgne as gne
from jaxgne._jax.closure import Closure
from jaxgne._jax.finiteness import has_finite_slopes
from jaxgne._jax.structure import absolute
from jaxgne._problem.inclusion import Inclusion

from .common import assert_close, assert_solves

TARGET = 1.0
THIS = sys.modules[__name__]


def inclusion(game):
    return Inclusion.of(game._formulate(np.float64), np.float64)


def slope_at_zero(game):
    """The pseudogradient, through ``jit`` as in a solve, but far quicker to compile."""
    return _slope_at_zero(game)


@jax.jit
def _slope_at_zero(game):
    form = game._formulate(np.float64)
    return form.gradient(tuple(jnp.zeros(block.shape) for block in form.blocks))[0].ravel()


def near(x, target):
    return jnp.sum((x - target) ** 2) / 2


def alike(a, b):
    return jax.tree.structure(a) == jax.tree.structure(b)


class Model:
    def __init__(self, target):
        self.target = target

    def cost(self, x, _):
        return near(x, self.target)


@dataclasses.dataclass(frozen=True)
class Cost:
    target: Any

    def __call__(self, x, _):
        return near(x, self.target)


def test_a_game_is_what_its_functions_computed_when_it_was_built():
    model = Model(1.0)
    first = gne.Game([model.cost], [1])
    model.target = 2.0
    second = gne.Game([model.cost], [1])
    model.target = 3.0
    assert_solves(gne.solve(first, gne.methods.FoRB()), [1.0])
    assert_solves(gne.solve(second, gne.methods.FoRB()), [2.0])
    assert first.costs[0](np.zeros(1), None) == 0.5 and first.costs[0].__name__ == "cost"
    with pytest.raises(ValueError, match="Put the numbers that differ in params"):
        gne.solve_batch([first, second])


def _global_target(x, _):
    return near(x, TARGET)


def _sources():
    """Costs that read a target, each with a way to change it."""
    array, scalar, table, module = np.ones(1), np.array(1.0), {"t": [1.0]}, types.ModuleType("m")
    module.target, holder = 1.0, Model(jnp.ones(1))

    class Slotted:
        __slots__ = ("target",)
        shared = 1.0

    slotted = Slotted()
    slotted.target = 1.0

    def looped(x, _):
        return lax.fori_loop(0, 2, lambda _, total: total + near(x, array) / 2, 0.0)

    def environment(x, _):
        return near(x, float(os.environ.get("JAXGNE_TEST_TARGET", "1")))

    def ruled(x, _):
        @jax.custom_jvp
        def flat(x):
            return 0 * x.sum()

        flat.defjvp(lambda x, dx: (flat(*x), (x[0] - table["t"][0]) @ dx[0]))
        return flat(x)

    return {
        "global": (_global_target, lambda m: m.setattr(THIS, "TARGET", 2.0)),
        "helper": (lambda x, p: _global_target(x, p), lambda m: m.setattr(THIS, "TARGET", 2.0)),
        "array": (lambda x, _: near(x, array), lambda _: array.fill(2)),
        "scalar array": (lambda x, _: near(x, scalar), lambda _: scalar.fill(2)),
        "default": (lambda x, _, t=array: near(x, t), lambda _: array.fill(2)),
        "partial": (functools.partial(Model.cost, Model(array)), lambda _: array.fill(2)),
        "dataclass": (Cost(array), lambda _: array.fill(2)),
        "loop": (looped, lambda _: array.fill(2)),
        "dict": (lambda x, _: near(x, table["t"][0]), lambda _: table["t"].insert(0, 2.0)),
        "module": (lambda x, _: near(x, module.target), lambda m: m.setattr(module, "target", 2)),
        "environment": (environment, lambda m: m.setenv("JAXGNE_TEST_TARGET", "2")),
        "jax array": (holder.cost, lambda m: m.setattr(holder, "target", jnp.full(1, 2.0))),
        "slot": (lambda x, _: near(x, slotted.target), lambda m: m.setattr(slotted, "target", 2)),
        "class": (lambda x, _: near(x, slotted.shared), lambda m: m.setattr(Slotted, "shared", 2)),
        "rule": (ruled, lambda _: table["t"].insert(0, 2.0)),
    }


@pytest.mark.parametrize("name", _sources())
def test_a_change_in_what_a_cost_reads_reaches_only_later_games(name, monkeypatch):
    cost, change = _sources()[name]
    before = gne.Game([cost], [1])
    assert alike(before, gne.Game([cost], [1]))
    change(monkeypatch)
    after = gne.Game([cost], [1])
    _slope_at_zero.clear_cache()
    assert_close(slope_at_zero(after), [-2.0], 0)
    assert_close(slope_at_zero(before), [-1.0], 0)


def test_a_cost_that_draws_from_numpy_keeps_its_draw():
    def cost(x, _):
        return near(x, np.random.rand())

    np.random.seed(0)
    games = [gne.Game([cost], [1]) for _ in range(2)]
    assert_close([-slope_at_zero(g)[0] for g in games], np.random.RandomState(0).rand(2), 0)


def _kinds(t):
    """Games that read the array t in each place that takes a function."""
    one, bits = [lambda x, _: near(x, 5.0)], [[0.0, 1.0]]

    def own(x, *_):
        return near(x, 5.0)

    def below(x, *_):
        return x - t

    def pieces(x, *_):
        return jnp.stack([x, t * x], -1)

    def crowd(cost=own, **options):
        return gne.AggregativeGame(cost, (2, 1), **options)

    return {
        "F": lambda: gne.Game.from_pseudogradient(below, [1]),
        "shared": lambda: gne.Game(one, [1], shared=[gne.ConvexInequality(below)]),
        "set": lambda: gne.Game(one * 2, [1, 2], local=gne.ConvexSet(below)),
        "pieces": lambda: gne.Game(one, [1], nonsmooth=[gne.MaxOf(pieces)]),
        "prox": lambda: gne.Game(one, [1], nonsmooth=gne.Prox(below)),
        "value": lambda: gne.Game(
            one, [1], nonsmooth=gne.Prox(lambda v, *_: v, lambda x, _: t @ x)
        ),
        "crowd": lambda: crowd(lambda x, *_: near(x, t)),
        "contribution": lambda: crowd(contribution=below, shared=[gne.Capacity(1.0)]),
        "crowd set": lambda: crowd(local=gne.ConvexSet(below)),
        "crowd pieces": lambda: crowd(nonsmooth=gne.MaxOf(pieces)),
        "finite": lambda: gne.FiniteGame([[1.0, 2.0]], [gne.ConvexInequality(below)]),
        "action": lambda: gne.MixedGame(bits, action_cost=lambda a, *_: near(a, t)),
        "mixed local": lambda: gne.MixedGame(bits, local=below),
        "mixed total": lambda: gne.MixedGame(bits, contribution=below, shared=gne.Capacity(1.0)),
    }


@pytest.mark.parametrize("name", _kinds(None))
def test_every_function_of_every_kind_of_game_is_fixed_when_it_is_built(name):
    def numbers(game):
        form = game._formulate(np.float64)
        x = tuple(jnp.full(block.shape, 0.5) for block in form.blocks)
        rest = form.blocks[0].set._resolve(x[0], x[0]) if name == "prox" else None
        rest = form.nonsmooth_costs(x) if name == "value" else rest
        found = form.gradient(x), [term.function(x) for term in form.terms], rest
        return jnp.concatenate([part.ravel() for part in jax.tree.leaves(found)])

    target = np.full(1, 2.0)
    build = _kinds(target)[name]
    before = build()
    target[:] = 3
    after = build()
    target[:] = 4
    found = [jax.jit(numbers)(game) for game in (before, after)]
    assert np.any(found[0] != found[1])
    for value, game, result in zip((2.0, 3.0), (before, after), found, strict=True):
        fresh = _kinds(np.full(1, value))[name]()
        assert alike(game, fresh)
        assert_close(result, jax.jit(lambda g: numbers(g))(fresh), 0)


def test_functions_that_compute_alike_give_one_structure():
    def build(target):
        weights = np.array([1.0, 2.0])
        return gne.Game([lambda x, p: weights @ jax.nn.softplus(x - p)], [2], np.full(2, target))

    first = build(1.0)
    assert alike(first, build(2.0))
    other = gne.Game([lambda y, q: np.arange(1.0, 3) @ jax.nn.softplus(y - q)], [2], np.ones(2))
    assert alike(first, other)
    assert alike(first, gne.Game(first.costs, [2], np.ones(2)))


def tracking(target):
    return gne.Game([near], [64], target)


def aligned(size):
    """JAX adopts memory that is so aligned, and copies any other."""
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size]


def test_a_loop_may_write_into_one_array():
    target, start, method = aligned(64), aligned(64), gne.methods.FoRB()
    game, solved, stepped, batches = tracking(target), [], [], []
    for value in range(12):
        target[:], start[:] = value, -value
        solved.append(gne.solve(game, method, init=start))
        stepped.append(gne.unroll(game, method, 400, init=start))
        batches.append(gne.solve_batch([game, tracking(target + 1)], method, init=start))
    for value, (sol, steps, batch) in enumerate(zip(solved, stepped, batches, strict=True)):
        assert_close(sol.x, value, 1e-6)
        assert_close(steps.x, value, 1e-6)
        assert_close(batch.x[:, 0], [value, value + 1], 1e-6)


def test_games_survive_pickling_and_a_change_of_type():
    model = Model(np.array([1.5]))
    game = gne.Game([model.cost], [1], local=gne.Box(np.zeros(1), 9.0))
    for again in (pickle.loads(pickle.dumps(game)), pickle.loads(cloudpickle.dumps(game))):
        assert alike(game, again)
    for target in (1.5, 7.0):
        model.target = np.array([target])
        assert_close(game.costs[0](np.zeros(1, np.float32), None), 1.125, 0)
    assert alike(game, copy.deepcopy(game))
    with pytest.raises(pickle.PicklingError, match="Build the game again"):
        pickle.dumps(game)


class Controller(Model):
    def step(self):
        self.game = gne.Game([self.cost], [1])


def test_an_object_may_hold_the_game_of_its_own_method():
    controller = Controller(0.0)
    for controller.target in (1.0, 2.0, 2.0):
        controller.step()
        assert_close(slope_at_zero(controller.game), [-controller.target], 0)
    assert alike(pickle.loads(pickle.dumps(controller)).game, controller.game)


def test_games_whose_params_differ_in_type_still_stack():
    targets = (1, 2.5, np.float32(4))
    games = [gne.Game([near], [1], target) for target in targets]
    assert_close(gne.solve_batch(games, gne.methods.FoRB()).x[:, 0], targets, 1e-3)


def test_the_functions_of_a_call_are_read_at_that_call():
    model, game = Model(1.0), gne.Game([near], [1], np.zeros(1))

    def watch(x):
        return {"distance": model.cost(x, None)}

    for model.target in (1.0, 2.0):
        sol = gne.solve(game, gne.methods.FoRB(), max_iter=1, history=watch)
        assert_close(sol.history.values["distance"][0], model.target**2 / 2, 0)


def test_instances_of_a_dataclass_that_holds_an_array():
    for target in ([1.0, 2.0], [3.0, 4.0]):
        for xp in (np, jnp):
            assert_close(
                slope_at_zero(gne.Game([Cost(xp.array(target))], [2])), -np.array(target), 0
            )


class Layer(NamedTuple):
    """A pytree with a function among its leaves, as a neural network library makes them."""

    weight: Any
    activation: Any

    def __call__(self, x):
        return self.activation(self.weight * x) * TARGET


def test_a_network_as_params(monkeypatch):
    def build(weight):
        return gne.Game([lambda x, net: near(x, net(1.0))], [1], Layer(weight, jax.nn.softplus))

    games = jax.vmap(build)(jnp.array([1.0, 2.0]))
    assert_close(gne.solve_batch(games, gne.methods.FoRB()).x[:, 0], np.log1p(np.exp([1, 2])), 1e-8)
    assert_close(slope_at_zero(build(0.0)), [-np.log(2)], 1e-15)
    monkeypatch.setattr(THIS, "TARGET", 2.0)
    assert_close(slope_at_zero(build(0.0)), [-2 * np.log(2)], 1e-15)
    with pytest.raises(TypeError, match="Let the cost function close over"):
        gne.Game([lambda x, cost: cost(x, None)], [1], Cost(np.ones(1)))


@pytest.mark.slow
def test_random_keys_in_params_and_in_closures():
    keys = jax.random.split(jax.random.key(0), 8)
    draws = np.array([jax.random.normal(key) for key in keys])

    def build(key):
        return gne.Game([lambda x, key: near(x, jax.random.normal(key))], [1], key)

    for games in (jax.vmap(build)(keys), [build(key) for key in keys]):
        assert_close(gne.solve_batch(games, gne.methods.FoRB()).x[:, 0], draws, 1e-7)
    costs = [lambda x, _, i=i, k=k: near(x[i], jax.random.normal(k)) for i, k in enumerate(keys)]
    assert_close(slope_at_zero(gne.Game(costs, [1] * 8)), -draws, 1e-15)


def test_complex_numbers_and_fourier_transforms():
    gains, target = np.array([0.0, 1.0, 4.0, 1.0]), np.array([1.0, 3.0, -2.0, 0.5])

    def cost(x, target):
        spectrum = jnp.fft.fft(x)
        return near(x, target) + gains @ jnp.real(spectrum * spectrum.conj()) / 8

    expected = np.fft.ifft(np.fft.fft(target) / (1 + gains)).real
    assert_solves(gne.solve(gne.Game([cost], [4], target)), expected)
    with pytest.raises(TypeError, match="must return real numbers"):
        gne.Game([lambda x, _: x[0] * 1j], [1])


@pytest.mark.parametrize(
    "linear",
    [
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * np.array([1, 2j, -1])),
        lambda x: jnp.fft.ifft2(jnp.fft.fft2(x.reshape(2, 2)) / (1 - 2j)).imag.ravel(),
        lambda x: (np.exp(1j * np.arange(16.0)).reshape(4, 4) @ lax.complex(x, -x)).real,
    ],
)
def test_bounds_on_slopes_hold_through_complex_numbers(linear):
    x = np.array([1.0, 2.0, 0.0, 4.0])
    matrix, bound = jax.jit(lambda x: (jax.jacfwd(linear)(x), absolute(linear, x)(x)))(x)
    assert np.all(bound >= np.abs(matrix) @ x - 1e-12) and np.all(bound < 50)


def derivatives(build, x, p):
    """F and its slopes in x and in p, by both modes, as solvers and derivatives take them."""

    def F(x, p):
        found = inclusion(build(p))
        parts = found.zero().primal.map(lambda zero: x.reshape(zero.shape))
        return found.gradient(parts).parts[0].ravel()

    modes = jax.jacfwd(F, (0, 1)), jax.jacrev(F, (0, 1))
    value, forward, reverse = jax.jit(lambda *a: (F(*a), *(mode(*a) for mode in modes)))(x, p)
    for a, b in zip(forward, reverse, strict=True):
        assert_close(a, b, 1e-9)
    return value, *forward


@pytest.mark.slow
def test_a_cost_with_odeint():
    def cost(x, price):
        stock = odeint(
            lambda y, _, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), x[0], rtol=1e-11, atol=1e-11
        )
        return price * stock[-1] + x[0] ** 2 / 2

    x = brentq(lambda x: x - 2 * np.exp(-x), 0, 2)
    found = inclusion(gne.Game([cost], [1], 2.0))
    point = found.zero().primal.full(x)
    value, slope = jax.jit(lambda f: jax.jvp(f, (point,), (point.full(1),)))(found.gradient)
    assert_close([value.parts[0], slope.parts[0]], [[0], [1 + x]], 1e-8)


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda value, slope: (value * slope,))


def forward_exp(x):
    def step(state):
        k, term, total = state
        return k + 1, term * x / k, total + term

    return lax.while_loop(lambda state: state[0] < 30, step, (1.0, 1 + 0 * x, 0 * x))[2]


@jax.custom_jvp
def outside_exp(x):
    return jax.pure_callback(np.exp, x, x)


outside_exp.defjvp(lambda x, dx: (outside_exp(*x), outside_exp(*x) * dx[0]))


@pytest.mark.parametrize("exp", [reverse_exp, forward_exp, outside_exp])
@pytest.mark.parametrize("kind", ["costs", "F", "crowd"])
def test_functions_with_one_mode_of_derivative_get_the_other(exp, kind):
    def build(p):
        if kind == "F":
            return gne.Game.from_pseudogradient(lambda x, p: p * exp(p * x), [2], p)
        if kind == "costs":
            return gne.Game([lambda x, _: exp(p * x).sum()], [2])
        return gne.AggregativeGame(lambda x, _, __, p: exp(p * x[0]), (2, 1), params=p)

    x, p = np.array([0.3, -0.5]), 0.7
    value, in_x, in_p = derivatives(build, x, p)
    assert_close(value, p * np.exp(p * x), 1e-12)
    assert_close(in_x, np.diag(p**2 * np.exp(p * x)), 1e-12)
    assert_close(in_p, (1 + p * x) * np.exp(p * x), 1e-12)


def numpy_gradient(x, p):
    return np.asarray(x) ** 3 + np.array([[2.0, 1.0], [-1.0, 2.0]]) @ np.asarray(x) - np.asarray(p)


def called_back(p, upper=9.0):
    def F(x, p):
        return jax.pure_callback(numpy_gradient, x, x, p)

    return gne.Game.from_pseudogradient(F, [1, 1], p, gne.Box(0.0, upper))


def test_a_callback_as_the_pseudogradient():
    assert_solves(gne.solve(called_back(3.0)), fsolve(numpy_gradient, np.ones(2), (3.0,)))
    for build in (called_back, functools.partial(called_back, 3.0)):
        with pytest.raises(TypeError, match=r"derivative of its equilibrium.*jax.custom_jvp"):
            jax.grad(lambda p, build=build: gne.solve(build(p)).x[0])(1.0)
    game = gne.Game([lambda x, _: jax.pure_callback(np.exp, x, x)[0]], [1])
    with pytest.raises(TypeError, match=r"no derivative.*from_pseudogradient"):
        gne.solve(game)


@pytest.mark.slow
def test_a_callback_with_a_first_derivative_only():
    @jax.custom_vjp
    def exp(x):
        return jax.pure_callback(np.exp, x, x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, slope: (slope * jax.pure_callback(np.exp, x, x),))
    costs = [lambda x, p: jnp.sum(exp(x) - p * x)]
    games = [gne.Game(costs, [1], p) for p in (2.0, 3.0)]
    assert_solves(gne.solve_batch(games, gne.methods.FoRB()), np.log([[2], [3]]))


def test_a_callback_stays_with_its_own_object():
    class Simulator(Model):
        def F(self, x, _):
            return jax.pure_callback(lambda x: np.asarray(x) - self.target, x, x)

    first, second = Simulator(1.0), Simulator(1.0)
    games = [gne.Game.from_pseudogradient(s.F, [1]) for s in (first, first, second)]
    assert alike(games[0], games[1])
    assert_close(slope_at_zero(games[0]), [-1.0], 0)
    first.target = 5.0
    assert_close(slope_at_zero(games[2]), [-1.0], 0)


def _given(x, a):
    return lax.stop_gradient(a - x.sum())


def price_takers(a, price=_given):
    return gne.Game(
        [lambda x, a, i=i: x[i] ** 2 / 2 - price(x, a) * x[i] for i in (0, 1)], [1, 1], a
    )


@pytest.mark.slow
def test_price_takers():
    x, slope = jax.jit(lambda a: jax.jvp(lambda a: gne.solve(price_takers(a)).x, (a,), (1.0,)))(6.0)
    assert_close(x, [2, 2], 1e-8)
    assert_close(slope, [1 / 3, 1 / 3], 1e-8)
    assert inclusion(price_takers(6.0)).affine


@pytest.mark.parametrize(
    "price",
    [
        jax.jit(_given),
        jax.checkpoint(_given),
        lambda x, a: lax.cond(x[0] > 0, _given, lambda x, a: 0 * a, x, a),
        lambda x, a: lax.scan(lambda p, own: (p - lax.stop_gradient(own), None), a, x)[0],
        lambda x, a: lax.stop_gradient(a - jnp.log(reverse_exp(x.sum()))),
        lambda x, a: lax.stop_gradient(a - jnp.log(forward_exp(x.sum()))),
    ],
)
def test_later_derivatives_see_through_stop_gradient(price):
    value, in_x, in_a = derivatives(lambda a: price_takers(a, price), np.array([1.0, 2.0]), 6.0)
    assert_close(value, [-2, -1], 1e-12)
    assert_close(in_x, [[2, 1], [1, 2]], 1e-12)
    assert_close(in_a, [-1, -1], 1e-12)


RIVALS_TERMS = {
    "gentle": (lambda y: jnp.log1p(y) / (2 + y**2), True),
    "root": (lambda y: jnp.sqrt(0 * y), False),
    "overflow": (lambda y: 1 / (1 + jnp.exp(1000 * y)), False),
    "hidden pole": (lambda y: jnp.tanh(1 / (0 * y)), False),
}


@pytest.mark.parametrize("name", RIVALS_TERMS)
def test_many_scalar_players_whose_costs_read_a_rivals_steep_term(name):
    """A term in a rival's x changes nothing, even where its slope is not finite."""
    term, is_finite = RIVALS_TERMS[name]
    assert has_finite_slopes(Closure(term, 1.0)) == is_finite

    def cost(i):
        return lambda x, p: (x[i] - p[i]) ** 2 + term(x[(i + 1) % 9])

    wishes = np.arange(9.0)
    sol = gne.solve(gne.Game(list(map(cost, range(9))), [1] * 9, wishes, gne.Box(0, 5)))
    assert_solves(sol, np.minimum(wishes, 5))
