"""Games that are not monotone, solved with no options and judged in NumPy."""

import numpy as np
import pytest

import jaxgne as gne
import nonmonotone


def test_the_judge_knows_an_equilibrium_from_other_points():
    pennies = np.array([[1.0, -1.0], [-1.0, 1.0]])
    costs = np.array([pennies, -pennies])
    assert nonmonotone.nash_error(costs, np.full(4, 0.5)) == 0
    assert nonmonotone.nash_error(costs, np.array([1.0, 0.0, 0.5, 0.5])) == 1
    assert nonmonotone.nash_error(costs, np.zeros(4)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(3, 3), (2, 2, 2)], ids=str)
def test_random_general_sum_games(sizes):
    solved, errors = nonmonotone.solve_finite(nonmonotone.draw_costs(sizes, 100))
    assert np.flatnonzero(~solved).tolist() == []
    assert errors.max() <= nonmonotone.ACCURACY


@pytest.mark.parametrize("name", ["Kojima-Shindo", "Mathiesen", "Billups"])
def test_complementarity_problems_from_several_starts(name):
    statuses, errors = zip(*nonmonotone.solve_complementarity(name), strict=True)
    assert set(statuses) == {gne.Status.SOLVED}
    assert np.max(errors) <= nonmonotone.ACCURACY
