"""The commands' ``--plot``."""

import argparse
import contextlib
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import plot
from .._base.extras import extra

FORMATS = (".png", ".pdf", ".svg")
TITLE_WIDTH = 56  # characters on a line, for each panel


def declare_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--plot", type=_figure_path, metavar="FILE", help=f"draw {what}: {', '.join(FORMATS)}"
    )


def _figure_path(text: str) -> Path:
    """Checked before any work is done."""
    try:
        extra("matplotlib", "plot")
    except ImportError as error:
        raise argparse.ArgumentTypeError(error) from None
    return output_path(text, FORMATS)


def output_path(text: str, endings: tuple[str, ...]) -> Path:
    if (path := Path(text)).suffix.lower() not in endings:
        raise argparse.ArgumentTypeError(f"the name must end in one of {', '.join(endings)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {str(path.parent)!r}")
    return path


@contextlib.contextmanager
def figure(path: Path, panels: int = 1, title: str = "") -> Iterator[list[Any]]:
    """Axes in rows of two, which are saved at the end. No window is involved."""
    rows, columns = -(-panels // 2), min(panels, 2)
    size = 6.4 * columns, 4.4 * rows
    canvas = extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    axes = [canvas.add_subplot(rows, columns, index + 1) for index in range(panels)]
    yield axes
    if title:
        canvas.suptitle(textwrap.fill(plot._label(title), TITLE_WIDTH * columns))
    for ax in axes:
        ax.title.set_text(textwrap.fill(ax.get_title(), TITLE_WIDTH))
    canvas.savefig(path, dpi=120, bbox_inches="tight")  # which takes in whatever sticks out
