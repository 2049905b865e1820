"""The notebooks run, and their own assertions hold."""

import json
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path):
    plt.close("all")
    cells, names = json.loads(path.read_text("utf-8"))["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert plt.get_fignums()
    plt.gcf().canvas.draw()
    assert plt.gcf().axes[0].has_data()
