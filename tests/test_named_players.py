"""Players with names and shapes. Closed forms judge, and so does the same game written flat."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxgne as gne
from jaxgne._game.costs import Costs

from .common import assert_close, compilations

SIZES = {"plant": (2, 3), "grid": 3, "agency": ()}  # not in the order in which JAX sorts keys
WISH = np.arange(6.0).reshape(2, 3)


def market(cap):
    """The plant's wish is cut to 4, 1 and 4 by hour, and then to the cap. The others follow it."""
    costs = {
        "agency": lambda x, _: (x["agency"] - x["grid"].sum()) ** 2,
        "plant": lambda x, _: jnp.sum((x["plant"] - WISH) ** 2),
        "grid": lambda x, _: jnp.sum((x["grid"] - x["plant"].sum(axis=0)) ** 2),
    }
    own = gne.Inequality(lambda x, cap: x["plant"][1, 0] + x["grid"][0] - cap, players=["plant"])
    return gne.Game(costs, SIZES, cap, {"plant": gne.Box(0, [4, 1, 4])}, [own])


def answer(cap):
    plant = np.array([[0, 1, 2], [cap / 2, 1, 4]])
    return {"plant": plant, "grid": plant.sum(axis=0), "agency": plant.sum()}


def assert_named(found, wanted):
    assert {name: np.shape(v) for name, v in found.items()} == jax.tree.map(np.shape, wanted)
    jax.tree.map(assert_close, found, wanted)


@pytest.mark.slow
def test_a_batch_is_started_read_saved_and_rebuilt_by_name(tmp_path):
    def solve(caps):
        init = {"agency": np.array(caps), "plant": 1.0, "grid": [1, 2, 3]}
        return gne.solve_batch([market(cap) for cap in caps], init=init)

    sols = solve([2.0, 4.0])
    assert sols.success.all() and list(sols.decisions) == list(SIZES)
    assert_named(sols.decisions, jax.tree.map(lambda *v: np.stack(v), answer(2), answer(4)))
    assert_close(sols.x[0], np.hstack([np.ravel(v) for v in answer(2).values()]))
    with compilations() as events:
        assert solve([1.0, 3.0]).success.all()
    assert not events

    gne.save_solution(sols, tmp_path / "solution.json")
    loaded = gne.load_solution(tmp_path / "solution.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(sols)
    assert_named(loaded.decisions, sols.decisions)
    with pytest.raises(ValueError, match="other names, shapes or order"):
        gne.solve(plain({"a": 5, "b": 5}), init=loaded)


@pytest.mark.slow
def test_derivatives_and_verify_go_by_name():
    slopes = jax.jacfwd(lambda cap: gne.solve(market(cap)).decisions)(2.0)
    assert_named(slopes, jax.tree.map(np.subtract, answer(3), answer(2)))
    assert_close(gne.verify(market(2.0), answer(2) | {"agency": 7.0}).gaps, [0, 0, 4])


@pytest.mark.slow
def test_objectives_and_histories_read_names():
    def F(x, _):
        return dict.fromkeys(x, x["a"] + x["b"] - 2)

    game = gne.Game.from_pseudogradient(F, {"b": (), "a": ()}, local=gne.Box(0, 2))
    best = gne.select(game, lambda x, _: x["a"] ** 2 + 3 * x["b"] ** 2)
    assert_close([best.decisions["a"], best.decisions["b"]], [1.5, 0.5], 1e-4)
    sol = gne.solve(game, history=lambda x: x["a"] + x["b"], max_iter=50)
    assert_close(sol.history.values[-1], 2)


def nothing(x, params):
    return 0.0


def plain(sizes=SIZES, **options):
    return gne.Game(options.pop("costs", [nothing] * len(sizes)), sizes, **options)


def assert_same_game(named, flat):
    """Compare all that a solver sees, at a random point."""
    x = np.random.default_rng(0).normal(size=sum(flat.sizes))

    @jax.jit
    def seen(game):
        whole = game._formulate(x.dtype)
        parts = whole.split(jnp.asarray(x))
        steps = [
            b.set._resolve(p, jnp.ones_like(p)) for b, p in zip(whole.blocks, parts, strict=True)
        ]
        terms = [(t.function(parts), t.dual, t.players) for t in whole.terms]
        found = whole.gradient(parts), steps, terms, whole.nonsmooth_costs(parts)
        return jnp.hstack([jnp.ravel(leaf) for leaf in jax.tree.leaves(found)])

    assert_close(seen(named), seen(flat), 1e-12)


def test_sets_and_nonsmooth_costs_take_the_shape_of_their_player():
    row, flat_row = np.array([0.1, 0.2, 0.3]), np.tile([0.1, 0.2, 0.3], 2)
    pairs = {
        "local": [
            (gne.Budget(-row, row, total=0.5), gne.Budget(-flat_row, flat_row, total=0.5)),
            (gne.Ball(0.5, row), gne.Ball(0.5, flat_row)),
            (gne.Polyhedron([1] * 6, 1, upper=row), gne.Polyhedron([1] * 6, 1, upper=flat_row)),
            (gne.ConvexSet(lambda x, _: x[1] ** 2), gne.ConvexSet(lambda x, _: x[3:] ** 2)),
        ],
        "nonsmooth": [
            (gne.L1(row, WISH), gne.L1(flat_row, WISH.ravel())),
            (gne.MaxOf(lambda x, _: x), gne.MaxOf(lambda x, _: x.reshape(2, 3))),
            (
                gne.Prox(lambda v, t, _: v - t * row, lambda x, _: jnp.sum(x @ row)),
                gne.Prox(lambda v, t, _: v - t * flat_row, lambda x, _: x @ flat_row),
            ),
        ],
    }
    for argument, cases in pairs.items():
        named, flat = zip(*cases, strict=True)
        names = "zyxw"[: len(cases)]
        by_name = plain(
            dict.fromkeys(names, (2, 3)), **{argument: dict(zip(names, named, strict=True))}
        )
        assert_same_game(by_name, plain([6] * len(cases), **{argument: flat}))


def test_constraints_weights_and_pseudogradients_go_by_name():
    A = np.random.default_rng(1).normal(size=(2, 10)) * (np.arange(10) != 9)
    padded = BCOO.fromdense(jnp.asarray(A[:, :6]), nse=14)
    named = [
        gne.LinearInequality(
            {"grid": A[:, 6:9], "plant": A[:, :6].reshape(2, 2, 3)}, 1, ["grid", 0]
        ),
        gne.LinearEquality({"plant": padded, "grid": A[:, 6:9]}, [1, 2]),
        gne.LinearInequality({"grid": sparse.eye_array(3)}, 1),
        gne.LinearInequality({"plant": WISH, "agency": -1}, 0),
        gne.Equality(lambda x, _: x["plant"][1] * x["agency"], players=["agency"]),
    ]
    flat = [
        gne.LinearInequality(A, 1, [0, 1]),
        gne.LinearEquality(A, [1, 2]),
        gne.LinearInequality(np.eye(10)[6:9], 1),
        gne.LinearInequality([0, 1, 2, 3, 4, 5, 0, 0, 0, -1], 0),
        gne.Equality(lambda x, _: x[3:6] * x[9], players=[2]),
    ]
    weights, of = {"agency": 3, "grid": 2, "plant": 1}, gne.Game.from_pseudogradient
    game = of(lambda x, _: jax.tree.map(jnp.sin, x), SIZES, shared=named, weights=weights)
    assert_same_game(game, of(lambda x, _: jnp.sin(x), [6, 3, 1], shared=flat, weights=[1, 2, 3]))
    assert_same_game(plain(shared=game.shared), plain([6, 3, 1], shared=flat))
    assert_same_game(
        pickle.loads(pickle.dumps(plain({"a": (2, 3), "b": (2, 3)}, shared=gne.Capacity(WISH)))),
        plain([6, 6], shared=gne.Capacity(WISH.ravel())),
    )


def test_costs_that_are_made_in_a_loop_compile_as_one():
    names = [f"firm {index}" for index in range(9)]
    costs = {k: lambda x, _, k=k: jnp.sum(x[k] * sum(x.values())) for k in names}
    game = gne.Game(costs, dict.fromkeys(names, (2, 2)))
    assert len(Costs(game.costs, game.sizes, None, np.float64).families) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": {0: 1}}, "0 is no string"),
        ({"sizes": {"a": (2, 0)}}, r"sizes\['a'\] must be at least 1"),
        ({"costs": {"plant": nothing}}, "costs has no entry for the player 'grid'"),
        ({"costs": [lambda x, _: x[0]] * 3}, "names 0, but the players are 'plant', 'grid'"),
        ({"costs": [lambda x, _: x["grid"]] * 3}, r"costs\['plant'\].* must return a scalar"),
        ({"sizes": [1], "costs": {"a": nothing}}, "sizes must be a dict"),
        ({"local": {"plants": gne.Box()}}, "local names 'plants'"),
        ({"local": gne.Box(0, [1, 1])}, r"local\['plant'\]'s upper has shape \(2,\)"),
        ({"local": {"grid": (0, 1)}}, r"local\['grid'\] must be a Box"),
        ({"shared": gne.Inequality(nothing, ["firm"])}, r"shared\[0\] names 'firm'"),
        ({"sizes": [1], "shared": gne.Inequality(nothing, ["a"])}, "players have no names"),
        ({"shared": gne.LinearInequality({"plant": WISH.T}, 1)}, r"player's shape \(2, 3\)"),
        ({"shared": gne.LinearEquality({"grid": WISH, "agency": 1}, 1)}, "one number of rows"),
        ({"sizes": {"a": (2, 3), "b": (3, 2)}, "shared": gne.Capacity(1)}, "equal sizes"),
    ],
)
def test_bad_names_and_shapes_are_named(options, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        plain(**options)


def test_a_bad_init_is_named():
    with pytest.raises(ValueError, match=r"init\['plant'\] has shape \(3, 2\)"):
        gne.solve(plain(), init=answer(1) | {"plant": WISH.T})
    with pytest.raises(ValueError, match="init has no entry for the player 'grid'"):
        gne.solve(plain(), init={"plant": 0})
    with pytest.raises(TypeError, match="players have no names"):
        gne.solve(plain([1]), init={"plant": 0})
