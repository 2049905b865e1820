"""Affine games from NumPy's and MATLAB's files."""

import contextlib
import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from .._base.names import plain
from ..games import Affine
from .contents import Contents, build, by_known_name, check_size
from .text import MOST_BINARY, at, check_version, read_bytes

VERSION = 1
ALIASES = {"lb": "lower", "ub": "upper", "Aeq": "E", "beq": "h"}
NAMES = (*Affine._axes, "sizes", "version", *ALIASES)
_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")


@contextlib.contextmanager
def _library_reading(kind: str) -> Iterator[None]:
    """Damage makes these libraries raise almost anything, or only warn."""
    try:
        with warnings.catch_warnings(action="error"):
            yield
    except Exception as error:
        raise ValueError(f"this is not a sound {kind} file: {plain(error, 200)}") from None


def read_npz(path: Path) -> Contents:
    content, arrays = read_bytes(path, MOST_BINARY), {}
    with _library_reading(".npz"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if sum(member.file_size for member in members) > MOST_BINARY:
        raise ValueError(f"the arrays unpack to more than the limit of {MOST_BINARY // 2**20} MiB.")
    for name, member in by_known_name(
        "array", ((m.filename.removesuffix(".npy"), m) for m in members), NAMES
    ).items():
        with at(name), _library_reading(".npz"), archive.open(member) as file:
            formats = np.lib.format
            short = formats.read_magic(file) == (1, 0)
            shape, _, kind = (
                formats.read_array_header_1_0 if short else formats.read_array_header_2_0
            )(file)
            if kind.hasobject:
                raise ValueError(
                    "it holds pickled objects, which are never read. Save plain arrays."
                )
            if math.prod(shape) * kind.itemsize > member.file_size:
                raise ValueError(f"it declares the shape {shape}, but holds less.")
            file.seek(0)
            arrays[name] = formats.read_array(file, allow_pickle=False)
    return _affine(arrays)


def read_mat(path: Path) -> Contents:
    content = read_bytes(path, MOST_BINARY)
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("version 7.3 is not read. In MATLAB, use save(..., '-v7').")
    with _library_reading(".mat"):
        listed = whosmat(io.BytesIO(content))
    names = by_known_name("variable", ((name, name) for name, *_ in listed), NAMES)
    for name, shape, kind in listed:
        check_size(name, shape)
        if not kind.startswith(_MATLAB_NUMBERS):
            raise ValueError(
                f"{name} is a {kind}, not a matrix. For a struct s, use save(..., '-struct', 's')."
            )
    with _library_reading(".mat"):
        found = loadmat(io.BytesIO(content))
        for matrix in filter(sparse.issparse, found.values()):
            getattr(matrix, "check_format", lambda: None)()
        arrays = {
            key: v.toarray() if sparse.issparse(v := found[name]) else v
            for key, name in names.items()
        }
    return _affine(arrays)


def _affine(arrays: dict[str, np.ndarray]) -> Contents:
    fields: dict[str, Any] = {}
    for given, array in arrays.items():
        name = ALIASES.get(given, given)
        if name in fields:
            raise ValueError(f"{name} is given twice, under two names.")
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{given} must hold real numbers, not {array.dtype}.")
        if array.size == 0:  # MATLAB's [] for "none"
            continue
        if len(Affine._axes.get(name, "n")) == 2:
            array = np.atleast_2d(array)
        elif array.size == max(array.shape, default=1):  # a row, a column or a number
            array = array.reshape(-1 if array.size > 1 else ())
        fields[name] = array.astype(float)
    check_version(np.ravel(fields.pop("version", VERSION))[0].item(), VERSION)
    if (sizes := fields.get("sizes")) is not None:
        if not np.all(np.isfinite(sizes)) or np.any(sizes % 1):
            raise ValueError("sizes must hold whole numbers.")
        fields["sizes"] = [int(size) for size in sizes.ravel()]
    return Contents(build(Affine, fields), "Affine")
