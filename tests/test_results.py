"""``jaxgne solve``, solution files, and what the figures show."""

import csv
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne._cli import main
from tools import programs

from .common import assert_close
from .fleet import LIMIT, NETWORKS, fleet

STORED = Path(__file__).parent / "stored"
MARKET, DUEL = (str(STORED / "model-1" / name) for name in ("market.toml", "affine.json"))


def test_the_summary_of_a_market(capsys, tmp_path):
    assert main(["solve", MARKET, "--plot", str(tmp_path / "market.png")]) == 0
    text, model = capsys.readouterr().out, gne.load(MARKET)
    assert (tmp_path / "market.png").read_bytes().startswith(b"\x89PNG")
    for part in ("Two markets", "SOLVED", "North", "Köln: ", "Capacity Zürich", "gap"):
        assert part in text
    assert "Capacity Köln" not in text
    assert main(["solve", MARKET, "--json", "--out", str(tmp_path / "sol.json")]) == 0
    data = json.loads(capsys.readouterr().out)
    x, prices = programs.exact_cournot(model._replace(upper=np.full((3, 2), 1e30)))
    costs = np.sum((x + model.linear_cost - model.intercept + model.slope * x.sum(0)) * x, axis=1)
    assert_close([player["decision"] for player in data["players"]], x)
    assert_close([player["cost"] for player in data["players"]], costs)
    assert_close([player["gap"] for player in data["players"]], 0)
    assert_close([[row["value"], row["price"]] for row in data["binding"]], [[0.75, prices[0]]])
    assert gne.solve(model.game(), init=gne.load_solution(tmp_path / "sol.json")).iterations == 0


def test_exit_codes_tell_solved_unsolved_and_bad_input_apart(capsys, tmp_path):
    path = Path(shutil.copy(DUEL, tmp_path))
    assert main(["solve", str(path), "--json"]) == 0
    assert_close([p["cost"] for p in json.loads(capsys.readouterr().out)["players"]], [-1.5, -1.5])
    assert main(["solve", str(path), "--out", str(path)]) == 2
    path.write_text(path.read_text().replace('"b": [1]', '"b": [-1]'))
    assert main(["solve", str(path)]) == 1
    assert "INFEASIBLE" in capsys.readouterr().out
    for command in (["missing.toml"], [str(tmp_path)], [DUEL, "--plot", "figure.txt"]):
        assert main(["solve", *command]) == 2
        assert len(capsys.readouterr().err.splitlines()) == 1


def test_names_from_a_file_stay_plain_text(capsys, tmp_path):
    names = '"\x1b[2J\x1b]0;title\x07$\\frac{$" { "=cmd|a" "_$x^$\u202e" }'
    names += ' { { "@a" "+b" } { "@a" "+b" } }'
    (tmp_path / "game.nfg").write_text(f"NFG 1 R {names} 2 0 0 2 0 2 1 1", "utf-8")
    files = ["--out", str(tmp_path / "out.csv"), "--plot", str(tmp_path / "out.svg")]
    assert main(["solve", str(tmp_path / "game.nfg"), *files]) == 0
    assert capsys.readouterr().out.replace("\n", "").isprintable()
    header, first, _ = csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines())
    assert (header[4:], first[0]) == (["'@a", "'+b"], "'=cmd|a")
    assert_close(np.array(first[2:], float), [-2 / 3, 0, 1 / 3, 2 / 3])


@pytest.fixture(scope="module")
def runs():
    games = jax.vmap(lambda limit: fleet("rotating", limit=limit))(
        LIMIT * np.array([[1], [0.5], [2]])
    )
    options = {
        "network": NETWORKS["ring"],
        "max_iter": 1000,
        "history": lambda x: {"a": (x[0], x.sum())},
    }
    return gne.solve_batch(games, gne.methods.FBF(), **options)


def _fee(action, fee, _):
    return fee @ action


@pytest.fixture(scope="module")
def switched():
    return gne.solve(
        gne.MixedGame(gne.Switches((2, 3), [1, 2]), action_cost=_fee, agents=-np.eye(3)[:2] + 0.1)
    )


def test_solutions_come_back_whole(runs, switched, tmp_path):
    broken = switched._replace(residual=np.float64(np.inf), x=np.array([np.nan, -np.inf, 0.1]))
    for sol in (runs, switched, broken):
        gne.save_solution(sol, tmp_path / "sol.json")
        json.loads((tmp_path / "sol.json").read_text(), parse_constant=pytest.fail)
        again = gne.load_solution(tmp_path / "sol.json")
        jax.tree.map(
            lambda a, b: np.testing.assert_array_equal(a, b, strict=True),
            again,
            jax.tree.map(np.asarray, sol),
        )


def test_a_solution_of_version_1_and_damaged_copies(tmp_path):
    sol = gne.load_solution(STORED / "solution-1.json")
    assert sol.success
    assert_close(sol.probabilities[0], [0.2, 0.8])
    assert sol.likeliest_actions.tolist() == [1, 1]
    assert len(sol.history.residual) == sol.iterations + 1
    document, path = json.loads((STORED / "solution-1.json").read_text()), tmp_path / "sol.json"
    for key in document:
        for damaged in ({k: v for k, v in document.items() if k != key}, document | {key: "x"}):
            path.write_text(json.dumps(damaged))
            with pytest.raises(ValueError, match=r"sol\.json: "):
                gne.load_solution(path)


def test_the_figures_show_the_numbers(runs, switched):
    _, axes = plt.subplots(5)
    assert gne.plot.convergence({"_FBF $": runs}, ax=axes[0]) is axes[0]
    assert_close(
        axes[0].lines[0].get_ydata()[:50], np.median(runs.history.residual[:, :50], axis=0)
    )
    assert axes[0].collections  # the band
    assert axes[0].get_legend().get_texts()[0].get_text() == r"_FBF \$"

    sol = jax.tree.map(lambda leaf: leaf[0], runs)
    bars = gne.plot.allocation(fleet("rotating"), sol, ax=axes[1]).patches
    assert_close([bar.get_height() for bar in bars], sol.x.ravel())
    assert_close([line[0, 1] for line in axes[1].collections[0].get_segments()], LIMIT)

    assert_close(gne.plot.strategies(switched, ax=axes[2]).images[0].get_array(), np.eye(3)[:2])
    table = {"cost": np.array([1, 2, 2, np.nan]), "kind": np.array(["a", "a", "b", "b"])}
    steps = gne.plot.distribution(table, "cost", by="kind", ax=axes[3]).patches
    assert [patch.get_data().values.sum() for patch in steps] == [2, 1]
    gne.plot.sensitivities({"a": np.array([[1.0, -3.0]]), "b": 2.0}, top=2, ax=axes[4])
    assert [label.get_text() for label in axes[4].get_yticklabels()] == ["b", "a[0, 1]"]
    assert [bar.get_width() for bar in axes[4].patches] == [2, -3]
    axes[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="no history"):
        gne.plot.convergence(switched)
    plt.close("all")
