"""Run notebooks without Jupyter, and store their outputs: python notebooks/refresh.py [FILE ...]"""

import ast
import base64
import contextlib
import io
import json
import sys
from pathlib import Path

from matplotlib import pyplot as plt
from PIL import Image


def outputs_of(source, names):
    """Run one cell. As in Jupyter, the value of a last expression is shown, and then figures."""
    module, printed = ast.parse(source), io.StringIO()
    has_value = isinstance(module.body[-1], ast.Expr) and not source.rstrip().endswith(";")
    last = module.body.pop() if has_value else None
    with contextlib.redirect_stdout(printed):
        exec(compile(module, "<cell>", "exec"), names)
        value = last and eval(compile(ast.Expression(last.value), "<cell>", "eval"), names)
    shown = [] if value is None else [{"text/plain": repr(value).splitlines(keepends=True)}]
    shown += [{"image/png": small_png(plt.figure(number))} for number in plt.get_fignums()]
    plt.close("all")
    lines = printed.getvalue().splitlines(keepends=True)
    stream = [{"output_type": "stream", "name": "stdout", "text": lines}] if lines else []
    return stream + [{"output_type": "display_data", "data": d, "metadata": {}} for d in shown]


def small_png(figure):
    assert any(axis.has_data() for axis in figure.axes), "A figure is empty."
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=85)
    image = Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(small, "png", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def executed(path):
    notebook, names = json.loads(path.read_text("utf-8")), {}
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    plt.close("all")
    for count, cell in enumerate(cells, 1):
        cell.update(execution_count=count, outputs=outputs_of("".join(cell["source"]), names))
    return notebook


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        path.write_text(json.dumps(executed(path), indent=1, ensure_ascii=False) + "\n", "utf-8")
