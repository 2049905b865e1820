"""The notebooks run, their own assertions hold, and they show their figures without being run."""

import json
from pathlib import Path

import pytest

from notebooks.refresh import executed

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def figures(notebook):
    """The number of figures under each cell."""
    outputs = [cell.get("outputs", []) for cell in notebook["cells"]]
    return [sum("image/png" in output.get("data", {}) for output in cell) for cell in outputs]


@each_notebook
def test_a_notebook_is_small_and_stores_its_figures(path):
    assert any(figures(json.loads(path.read_text("utf-8"))))
    assert path.stat().st_size < 200_000


@each_notebook
@pytest.mark.slow
def test_a_notebook_runs_and_draws_the_figures_that_it_stores(path):
    assert figures(executed(path)) == figures(json.loads(path.read_text("utf-8")))
