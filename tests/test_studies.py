"""The commands on a user's model file: grids, spreads, metrics, and the model's own terms."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxgne as gne
from jaxgne._cli import main
from jaxgne._io.contents import MODELS

from .common import assert_close

TITLE = "Two firms in the wholesale markets of the north and the south, in the winter of 2031"
MARKET = f"""
version = 1
model = "cournot"
title = "{TITLE}"
[fields]
upper = inf
capacity = [1, 1e6]
intercept = 6
slope = 1
quadratic_cost = 0.5
linear_cost = [[0, 0], [0, 0]]
"""
OWN = """
import jaxgne as gne

def drawn(game, sol):
    return {"intercept": game.params[0], "sales": sol.x.sum()}

def market(key, top=5):
    import jax
    slope = 1 + 0 * jax.random.uniform(key, (2,))
    return gne.games.Cournot(9, [1, 1e6], 0.5, [[0, 0], [0, 0]], top, slope)
"""


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "market.toml").write_text(MARKET)
    return tmp_path / "market.toml"


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    return saved


def test_a_grid_over_a_file_gives_costs_and_prices_in_the_models_terms(file, figures, capsys):
    command = "sweep market.toml --out out --set intercept=8 --grid capacity_factor=1,5"
    assert main([*command.split(), "--plot", "a.png"]) == 0
    table = pd.read_parquet("out")  # each firm sells x with 4x + price = 8
    assert_close(np.stack(table.prices), [[6, 0], [0, 0]])
    assert_close(table.total_cost, [-6.75 - 12, -24])
    assert "3 (0 to 6)" in capsys.readouterr().out
    prices, costs = figures[0].axes
    assert (prices.get_xlabel(), prices.get_ylabel()) == ("market", "price of the capacity")
    assert_close(costs.lines[0].get_xydata(), table[["capacity_factor", "total_cost"]].values)
    assert TITLE in figures[0].get_suptitle().replace("\n", " ")
    file.write_text(MARKET.replace("1e6", "1.0000001e6"))
    assert main(command.split()) == 2
    assert "file_checksum" in capsys.readouterr().err


def test_a_spread_draws_each_entry_within_its_share(figures):
    command = "sweep market.toml --games 2e2 --spread intercept=10% --out out --plot a.png"
    assert main([*command.split(), "--metrics", "costs,use,own.py:drawn"]) == 0
    table = pd.read_parquet("out")
    drawn = np.stack(table.intercept)
    assert 5.4 <= drawn.min() < 5.45 and 6.55 < drawn.max() <= 6.6
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 0.2
    assert_close(np.stack(table.use), np.minimum(drawn / 2, [1, 1e6]))
    assert [ax.get_xlabel() for ax in figures[0].axes] == ["firm", "entry", "sales", "market"]


def test_a_setting_whose_default_is_whole_takes_fractions(capsys):
    assert main(["sweep", "own.py:market", "--games", "2", "--set", "top=2.5"]) == 0
    assert "0.25 (0 to 0.5)" in capsys.readouterr().out


def test_compare_takes_a_file(capsys):
    assert main(["compare", "market.toml", "--methods", "auto", "--spread", "slope=0.1"]) == 0
    assert "16/16" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "would be equal"),
        ("--grid slope=1,2 --games 5", "would be equal"),
        ("--grid upper=1,-1", "with upper=-1.0: upper is negative"),
        ("--grid upper_factor=1,0", "upper contains NaN"),
        ("--grid slop=1,2", "Did you mean 'slope'"),
        ("--spread slope=10", "as 0.1 or 10%"),
        ("--spread 10%", "The fields: upper, capacity"),
        ("--spread firms=10%", "unknown field"),
    ],
)
def test_a_mistake_in_a_study_is_named(flags, message, capsys):
    assert main(["sweep", "market.toml", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_solve_speaks_of_firms_and_markets_and_a_distant_limit_stays_outside(figures, capsys):
    assert main(["solve", "market.toml", "--plot", "a.png"]) == 0
    text, (ax,) = capsys.readouterr().out, figures[0].axes
    assert "firm 1" in text and "Capacity of market 0" in text
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("market", "sales")
    assert 3 < ax.get_ylim()[1] < 4
    assert ax.get_legend().get_texts()[-1].get_text() == "capacity ≥ 1e+06"
    assert ax.get_title().replace("\n", " ") == TITLE


def test_values_that_differ_by_rounding_get_one_bar():
    ax = gne.plot.distribution({"cost": [3, 3 + 4e-16, 3 + 1e-12]}, "cost", ax=Figure().subplots())
    assert ax.patches[0].get_data().values.max() == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_in_each_template_a_shared_constraint_has_a_price(name, capsys):
    assert main(["init", name, "--out", "start.toml"]) == 0
    capsys.readouterr()
    assert main(["solve", "start.toml", "--json"]) == 0
    assert any(abs(row["price"]) > 0.01 for row in json.loads(capsys.readouterr().out)["binding"])
