"""The commands' ``--plot``."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._base.extras import extra

FORMATS = (".png", ".pdf", ".svg")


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
def figure(path: Path, panels: int = 1) -> Iterator[list[Any]]:
    """Axes side by side, which are saved at the end. No window is involved."""
    canvas = extra("matplotlib.figure", "plot").Figure((6.4 * panels, 4.4), layout="constrained")
    yield list(canvas.subplots(1, panels, squeeze=False)[0])
    canvas.savefig(path, dpi=120)
