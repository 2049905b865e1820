"""Reading a model from a file of any format."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .contents import Contents
from .model_file import read_json, read_toml
from .nfg import read_nfg
from .text import at
from .workbook import ENDINGS


def _through_scipy(name: str) -> Callable[[Path], Contents]:
    """A reader whose slow imports wait until it is used."""
    return lambda path: pkgutil.resolve_name(f"{__package__}.matrices:{name}")(path)


READERS = {
    ".toml": read_toml,
    ".json": read_json,
    ".npz": _through_scipy("read_npz"),
    ".mat": _through_scipy("read_mat"),
    ".nfg": read_nfg,
}


def load(path: Any) -> Any:
    """Read a model, which has ``.game()``, from a TOML, JSON, .npz, .mat or Gambit .nfg file.

    No code in a file is ever run. A mistake raises ``ValueError``, with the file, the place and
    the cause.
    """
    return read(path).model


def read(path: Any) -> Contents:
    with at(path := Path(path)):
        if (reader := READERS.get(path.suffix.lower())) is None:
            hint = " A table is read through a model file: see 'jaxgne init'." * (
                path.suffix.lower() in (".csv", ".tsv", ".txt", *ENDINGS)
            )
            raise ValueError(f"the name must end in one of {', '.join(READERS)}.{hint}")
        return reader(path)
