"""One chunk as a Parquet file.

Its name holds a checksum of the sweep's identity, its place and its bytes. Its rows say which games
it holds, and the place in its name only sorts it, so a file is renamed when the grid grows around
it. It has every column of the table, since Parquet readers take the columns from one file. Those
that its point of the grid lacks are null.
"""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from .._base.extras import extra
from .columns import Columns, Kind, Kinds
from .job import Chunk

PATTERN = "chunk-*.parquet"
_NAME = re.compile(r"chunk-(\d{8}(?:-\d{10})?)-[0-9a-f]{16}\.parquet")  # version 1 has one number


def place_of(chunk: Chunk) -> str:
    return f"{chunk.point:08}-{chunk.first:010}"


def file_name(identity: str, place: str, content: bytes) -> str:
    salt = f"{identity}/{int(place) if place.isdecimal() else place}/"
    return f"chunk-{place}-{hashlib.sha256(salt.encode() + content).hexdigest()[:16]}.parquet"


def is_sound(file: Path, identity: str) -> bool:
    """Whether a file matches the checksum in its name."""
    found = _NAME.fullmatch(file.name)
    return found is not None and file.name == file_name(identity, found[1], file.read_bytes())


def encoded(rows: Columns, kinds: Kinds) -> bytes:
    arrow, count, columns = extra("pyarrow", "sweep"), len(rows["game"]), {}
    for name, kind in kinds.items():
        entry = arrow.string() if kind.dtype == object else arrow.from_numpy_dtype(kind.dtype)
        if name not in rows:
            columns[name] = arrow.nulls(count, arrow.list_(entry) if kind.is_list else entry)
            continue
        values = kind.holding(rows[name])
        columns[name] = arrow.array(values.ravel(), entry)
        if kind.is_list:
            ends = np.arange(count + 1, dtype=np.int32) * values.shape[1]
            columns[name] = arrow.ListArray.from_arrays(ends, columns[name])
    sink = arrow.BufferOutputStream()
    extra("pyarrow.parquet", "sweep").write_table(arrow.table(columns), sink)
    return sink.getvalue().to_pybytes()


def read_chunk(file: Path, names: Collection[str] | None = None) -> Columns:
    """Those of the named columns that the chunk's point of the grid has."""
    with extra("pyarrow.parquet", "sweep").ParquetFile(file) as source:
        table = source.read([n for n in source.schema_arrow.names if names is None or n in names])
    columns = {n: table[n].to_numpy() for n in table.column_names if not table[n].null_count}
    return {k: np.stack(v) if isinstance(v[0], np.ndarray) else v for k, v in columns.items()}


def read_kinds(file: Path) -> Kinds:
    types, kinds = extra("pyarrow", "sweep").types, {}
    for field in extra("pyarrow.parquet", "sweep").read_schema(file):
        entry = field.type.value_type if types.is_list(field.type) else field.type
        dtype = object if types.is_string(entry) else entry.to_pandas_dtype()
        kinds[field.name] = Kind(np.dtype(dtype), types.is_list(field.type))
    return kinds
