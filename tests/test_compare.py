"""Timing methods at equal accuracy."""

import jax
import numpy as np
import pytest

import jaxgne as gne
from jaxgne.methods import Auto, FoRB

from .common import affine, duel

STIFF = np.diag([1.0, 0.01])


@pytest.fixture(scope="module")
def result():
    """The answer is (1, 1). The last method's steps are far too short to get there."""
    methods = {"auto": Auto(), "FoRB": FoRB(0.4), "slow": FoRB(1e-3)}
    return gne.compare(affine(STIFF, -np.diag(STIFF)), methods, tol=1e-5, max_iter=20_000)


def test_a_method_stops_at_the_wanted_error_and_not_much_later(result):
    game, row = affine(STIFF, -np.diag(STIFF)), result["FoRB"]
    same = gne.solve(game, FoRB(0.4), tol=0, max_iter=int(row.iterations))
    assert row.solved == 1 and 1e-6 < row.error <= 1e-5
    assert row.error == pytest.approx(float(abs(same.x - 1).max()), rel=1e-3)
    assert row.seconds > 0 and row.compile_seconds >= 0
    assert result["auto"].solved == 1 and result["auto"].iterations < 10


def test_a_method_that_does_not_get_there_is_shown_as_such(result):
    assert result["slow"].solved == 0 and result["slow"].error > 0.5
    rows = {line.split()[0]: line for line in str(result).splitlines()}
    assert "0/1" in rows["slow"] and rows["slow"].endswith("not reached")
    assert "1/1" in rows["FoRB"] and "not reached" not in rows["FoRB"]


def test_the_frame_and_the_picture(result):
    frame = result.to_pandas()
    assert list(frame.index) == ["auto", "FoRB", "slow"]
    assert list(frame)[:5] == ["solved", "iterations", "error", "seconds", "compile_seconds"]
    by_time, by_iterations = gne.plot.comparison(result)
    row, names = result["FoRB"], [text.get_text() for text in by_iterations.get_legend().texts]
    assert names == ["auto", "FoRB", "slow (not reached)"]
    assert by_time.lines[1].get_xydata()[-1].tolist() == [1e3 * row.seconds, row.error]
    assert by_iterations.lines[1].get_xydata()[-1].tolist() == [row.iterations, row.error]


@pytest.mark.slow
def test_another_equilibrium_counts_unless_a_reference_is_given():
    game = affine(np.ones((2, 2)), [-1, -1])  # any x₁ + x₂ = 1
    methods = {"uneven": FoRB({"x": np.array([0.2, 0.05])})}  # which end at (0.8, 0.2)
    assert gne.compare(game, methods)["uneven"].solved == 1
    assert gne.compare(game, methods, reference=[0.5, 0.5])["uneven"].solved == 0


@pytest.mark.slow
def test_a_method_is_not_measured_against_its_own_rounding():
    with jax.enable_x64(False):
        result = gne.compare(affine(STIFF, -np.diag(STIFF)), {"FoRB": FoRB(0.4)})
    assert result["FoRB"].solved == 0 and result["FoRB"].error > 1e-6
    assert "float32" in str(result)


@pytest.mark.slow
def test_a_mixed_game_without_x_is_judged_by_its_expected_actions():
    actions, costs = [[-1, 2], [-1, 3]], [[0, 1], [-1, 0]]
    game = gne.MixedGame(actions, interaction=costs, action_cost=lambda a, *_: 0.5 * a.sum())
    row = gne.compare(game, {"B-FoRB": gne.methods.BFoRB()})["B-FoRB"]
    assert row.solved == 1 and 0 < row.error <= 1e-6


@pytest.mark.slow
def test_a_batch_with_a_game_that_has_no_solution():
    result = gne.compare(jax.vmap(duel)(np.array([1.0, -1.0, 0.8])), {"FoRB": FoRB()})
    assert result["FoRB"].solved == 2 and result["FoRB"].error <= 1e-6
    assert "1 of the games count as unsolved" in str(result)


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ([FoRB()], {}, "methods must be a dict"),
        ({"a": FoRB}, {}, r"methods\['a'\] must be an instance"),
        ({"a": FoRB()}, {"tol": 0}, "between 0 and 1"),
        ({"a": FoRB()}, {"reference": np.zeros(3)}, r"reference has shape \(3,\)"),
        ({"a": FoRB(), "b": gne.methods.ProximalADMM()}, {}, "only equalities"),
    ],
)
def test_mistakes_are_named(methods, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gne.compare(duel(), methods, **options)
