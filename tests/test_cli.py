"""The ``jaxgne`` command."""

import os
import subprocess
import sys

import pytest

import jaxgne as gne
from jaxgne._cli import main


@pytest.mark.parametrize("model", ["cournot", "participation-cournot"])
@pytest.mark.slow
def test_a_sweep_reports_statuses_iterations_and_times(model, capsys):
    command = ["sweep", model, "--games", "70", "--seed", "3", "--set", "n_firms=4", "n_markets=2"]
    assert main(command) == 0
    output = capsys.readouterr()
    for part in ("n_firms=4", "SOLVED 70", "median", "compile time", "games/s"):
        assert part in output.out
    assert "solving" in output.err


@pytest.mark.slow
def test_compare_prints_a_row_for_each_method(capsys):
    command = "compare cournot --methods fbf,relaxed:proximal-point --network ring --games 3"
    assert main([*command.split(), "--set", "n_firms=4", "n_markets=2"]) == 0
    rows = {row[0]: row[1:] for row in map(str.split, capsys.readouterr().out.splitlines())}
    solved, iterations, evaluations, rounds, *_ = rows["fbf"]
    assert (solved, int(evaluations), int(rounds)) == ("3/3", *[2 * int(iterations)] * 2)
    assert rows["relaxed:proximal-point"][0] == "3/3"


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["sweep cournot --method FoRB", "compare cournot --methods forb"]
)
def test_unsolved_games_set_the_exit_code_and_are_still_drawn(command, capsys, tmp_path):
    figure = tmp_path / "figure.png"
    assert main([*command.split(), "--games", "2", "--max-iter", "3", "--plot", str(figure)]) == 1
    assert ("MAX_ITER 2" if "sweep" in command else "0/2") in capsys.readouterr().out
    assert figure.stat().st_size > 5000


@pytest.mark.parametrize(
    ("command", "allowed"),
    [
        ("sweep bertrand", "cournot, demand-side"),
        ("sweep cournot --method newton", "auto, bforb, extragradient"),
        ("sweep cournot --games 0", "whole number from 1"),
        ("sweep cournot --tol nan", "positive number"),
        ("sweep cournot --tol 1e-30", "at least"),
        ("sweep cournot --set firms=3", "n_firms, n_markets"),
        ("sweep cournot --set n_firms=2.5", "whole number"),
        ("sweep cournot --set n_firms=-1", "at least 1"),
        ("sweep cournot --set density=2", "between 0 and 1"),
        ("sweep cournot --method proximal-admm", "only equalities"),
        ("sweep ev-charging --set scenario=cheap", "heterogeneous, homogeneous"),
        ("compare cournot --methods fbf,newton", "auto, bforb"),
        ("compare cournot --methods fbf:forb", "wraps no other"),
        ("compare cournot --methods relaxed:forb", "needs an averaged method"),
        ("compare cournot --methods proximal-admm", "only equalities"),
        ("compare cournot --network star", "ring"),
        ("sweep cournot --games 2.5", "whole number"),
        ("sweep cournot --metrics profit", "total_cost, costs"),
        ("sweep cournot --spread slope=1%", "needs a model file"),
        ("sweep table.csv", ".toml, .json"),
        ("fly", "sweep"),
        ("", "sweep"),
    ],
)
def test_a_mistake_gets_one_line_that_says_what_is_allowed(command, allowed, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert allowed in line


def test_list_runs_anywhere_and_only_enable_cache_changes_a_setting(tmp_path):
    program = """
import jax, os
before = dict(jax.config.values)
from jaxgne._cli import main
from jaxgne import *
main(["list"])
assert enable_cache() is None
assert all(jax.config.values[k] == v for k, v in before.items())
jax.jit(lambda x: x + 1)(1)  # JAX decides on its cache at the first compilation
folder = enable_cache("kept/programs")
assert folder.samefile("kept/programs") and folder.stat().st_mode & 0o077 == 0
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda x: x + 2)(1)
assert os.listdir(folder)
"""
    options = {"cwd": tmp_path, "text": True, "env": os.environ | {"JAXGNE_CACHE": "off"}}
    output = subprocess.check_output([sys.executable, "-c", program], **options)
    for name in ("cournot", "participation-cournot", "rate-control", "auto", "bforb", "forb"):
        assert f"  {name} " in output


def test_a_cache_that_cannot_be_written_raises(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        gne.enable_cache(tmp_path / "file")


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_the_version_and_the_help_need_no_jax(flag):
    program = "import sys; sys.modules['jax'] = None; from jaxgne._cli import main; main()"
    assert "jaxgne" in subprocess.check_output([sys.executable, "-c", program, flag], text=True)


def test_the_lazy_package_lists_its_names():
    assert {"solve", "plot", "enable_cache"} <= {*gne.__all__}
    assert [name for name in dir(gne) if not name.startswith("_")] == sorted(gne.__all__)
    assert not hasattr(gne, "slove")
