"""Affine games from NumPy's and MATLAB's files."""

import io
import math
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from .._base.names import plain
from ..games import Affine
from .contents import Contents, build, by_known_name, check_size
from .text import MOST_BINARY, at, check_unpacked, check_version, library_reading, read_bytes

VERSION = 1
ALIASES = {"lb": "lower", "ub": "upper", "Aeq": "E", "beq": "h"}
NAMES = (*Affine._axes, "sizes", "version", *ALIASES)
_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")


def read_npz(path: Path) -> Contents:
    content, arrays = read_bytes(path, MOST_BINARY), {}
    with library_reading(".npz"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(archive, MOST_BINARY)
    members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    for name, given in _known("array", members, "np.savez(file, Q=Q, c=c)").items():
        member = members[given]
        with at(name), library_reading(".npz"), archive.open(member) as file:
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
    if re.match(rb"\s*[#%0-9-][ -~\s]{20}", content):
        raise ValueError("this is a text file. In Octave or MATLAB, use save('-v7', ...).")
    with library_reading(".mat"):
        listed = whosmat(io.BytesIO(content))
    for name, shape, kind in listed:
        check_size(name, shape)
        if kind == "struct":
            raise ValueError(
                f"{plain(name)} is a struct, not a matrix. To save its fields, "
                f"use save(file, '-struct', '{plain(name)}')."
            )
    names = _known("variable", [name for name, *_ in listed], "save(file, 'Q', 'c')")
    for name, _, kind in listed:
        if not kind.startswith(_MATLAB_NUMBERS):
            raise ValueError(f"{name} is a {kind}, not a matrix. Save it as numbers.")
    with library_reading(".mat"):
        found = loadmat(io.BytesIO(content))
        for matrix in filter(sparse.issparse, found.values()):
            getattr(matrix, "check_format", lambda: None)()
        arrays = {
            key: v.toarray() if sparse.issparse(v := found[name]) else v
            for key, name in names.items()
        }
    return _affine(arrays)


def _known(what: str, names: Iterable[str], example: str) -> dict[str, str]:
    """The file's name for each field. Others are refused, since they may be misspelt."""
    try:
        return by_known_name(what, ((name, name) for name in names), NAMES)
    except ValueError as error:
        raise ValueError(
            f"{error} Case is ignored, and the pseudogradient is Q x + c. Rename it, or save "
            f"only the game's {what}s, as in {example}."
        ) from None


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
