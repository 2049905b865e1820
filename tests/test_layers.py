"""Imports run only downwards."""

import re
from pathlib import Path

import jaxgne

LAYERS = [
    "_cli",
    "plot",
    "_io",
    "_sweep",
    "games",
    "_analysis",
    "_solve",
    "_solvers",
    "_methods",
    "_termination",
    "_kkt",
    "_problem",
    "_game",
    "_sets",
    "_linalg",
    "_jax",
    "_base",
]


def test_no_layer_imports_one_above_it():
    root, seen = Path(jaxgne.__file__).parent, 0
    for rank, layer in enumerate(LAYERS):
        for path in [*root.glob(f"{layer}/**/*.py"), *root.glob(f"{layer}.py")]:
            dots = r"\." * len(path.relative_to(root).parts)
            for used in re.findall(
                rf"^from {dots}(?: import )?(\w+)", path.read_text("utf-8"), re.M
            ):
                assert LAYERS.index("_solvers" if used == "methods" else used) > rank, (path, used)
                seen += 1
    assert seen > 100
