"""A sweep's folder: a manifest, and a Parquet file for each chunk.

A file appears whole or not at all, and its name holds a checksum of the sweep's identity, its place
and its bytes. Its rows say which games it holds, and the place in its name only sorts it, so a file
is renamed when the grid grows around it. Every other name starts with "_" or ".", which Parquet
readers skip.
"""

import contextlib
import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import extra
from .job import Chunk, Columns, Job
from .manifest import Manifest

MANIFEST = "_manifest.json"
_CHUNK = re.compile(r"chunk-(\d{8}(?:-\d{10})?)-[0-9a-f]{16}\.parquet")  # version 1 has one number


class Stored(NamedTuple):
    """A finished chunk."""

    chunk: Chunk
    file: Path
    statuses: Counter[str]
    retyped: bool  # whether the grid's whole numbers have since become floats


class Store:
    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.arrow, self.parquet = (extra(name, "sweep") for name in ("pyarrow", "pyarrow.parquet"))
        self.lock = extra("filelock", "sweep")
        self.identity = ""

    def manifest(self) -> Manifest | None:
        """The manifest, or None for a folder that is missing or empty."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, but a sweep needs a folder.")
        if (file := self.path / MANIFEST).exists():
            return Manifest.read(file)
        if other := next((p for p in self.path.glob("*") if not p.name.startswith(".")), None):
            raise ValueError(
                f"{self.path} holds {other.name} but no sweep. Choose an empty folder."
            )
        return None

    @contextlib.contextmanager
    def writing(self, job: Job) -> Iterator[Manifest | None]:
        """Be the only writer, of a folder that the job may carry on. Gives its manifest so far."""
        self.manifest()  # before the lock adds a file to a folder that is not ours
        self.path.mkdir(parents=True, exist_ok=True)
        try:  # the system drops the lock if the process dies
            held = self.lock.FileLock(self.path / ".lock").acquire(timeout=0)
        except self.lock.Timeout:
            raise BlockingIOError(f"Another sweep is writing to {self.path}.") from None
        with held:
            if manifest := self.manifest():
                manifest.check_settings(job, self.path)
            yield manifest

    def begin(self, job: Job, manifest: Manifest) -> list[Stored]:
        """The finished chunks. Unless they are all, the folder is laid out for the rest."""
        self.identity = manifest.identity
        found, grown = list(self._sound_chunks(job)), manifest.grown(job)
        if grown.settings == manifest.settings and not any(job.missing(s.chunk for s in found)):
            return found
        self._write(MANIFEST, grown.encoded())
        return [self._placed(stored, job) for stored in reversed(found)]  # places mostly rise

    def add(self, chunk: Chunk, columns: Columns) -> Path:
        def column(values: np.ndarray) -> Any:
            if values.ndim == 1:
                return self.arrow.array(values)
            ends = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
            return self.arrow.ListArray.from_arrays(ends, values.ravel())

        sink = self.arrow.BufferOutputStream()
        self.parquet.write_table(self.arrow.table({k: column(v) for k, v in columns.items()}), sink)
        content = sink.getvalue().to_pybytes()
        return self._write(self._name(_place(chunk), content), content)

    def _sound_chunks(self, job: Job) -> Iterator[Stored]:
        """Damaged chunks are hidden, to be done again, and so are those that repeat games."""
        points = defaultdict(list)  # a grid may name a value twice
        for index in range(job.n_points):
            points[tuple(job.point(index).values())].append(index)
        ends: dict[int, int] = defaultdict(int)
        for first, file, values, statuses in sorted(self._contents(job)):
            point = next((point for point in points[values] if ends[point] <= first), None)
            if point is None or first + statuses.total() > job.n:
                _hide(file)
                continue
            ends[point] = first + statuses.total()
            retyped = list(map(type, values)) != list(map(type, job.point(point).values()))
            yield Stored(Chunk(point, first, statuses.total()), file, statuses, retyped)

    def _contents(self, job: Job) -> Iterator[tuple[int, Path, tuple[Any, ...], Counter[str]]]:
        """The first game, grid values and statuses of each file that matches its checksum."""
        for file in list(self.path.glob("chunk-*.parquet")):
            found = _CHUNK.fullmatch(file.name)
            if found and file.name == self._name(found[1], file.read_bytes()):
                rows = read_chunk(file, ["game", "status", *job.grid])
                values = tuple(rows[name].item(0) for name in job.grid)
                yield int(rows["game"][0]), file, values, Counter(rows["status"].tolist())
            else:
                _hide(file)

    def _placed(self, stored: Stored, job: Job) -> Stored:
        """Give a chunk the name and the types that it would have in a sweep begun as this job."""
        chunk, file = stored.chunk, stored.file
        if stored.retyped:
            file = self.add(chunk, read_chunk(file) | job.grid_columns(chunk))
            stored.file.unlink()
        elif not file.name.startswith(f"chunk-{_place(chunk)}-"):
            file = file.replace(self.path / self._name(_place(chunk), file.read_bytes()))
        return stored._replace(file=file)

    def _name(self, place: str, content: bytes) -> str:
        salt = f"{self.identity}/{int(place) if place.isdecimal() else place}/"
        return f"chunk-{place}-{hashlib.sha256(salt.encode() + content).hexdigest()[:16]}.parquet"

    def _write(self, name: str, content: bytes) -> Path:
        partial = self.path / ".partial"
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            return partial.replace(self.path / name)
        except OSError as error:
            advice = "The finished chunks are kept: run the same sweep again to carry on"
            raise OSError(
                error.errno, f"Cannot write to {self.path}: {error.strerror}. {advice}."
            ) from None
        finally:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


def read_chunk(file: Path, names: list[str] | None = None) -> Columns:
    table = extra("pyarrow.parquet", "sweep").ParquetFile(file).read(names)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    return {k: np.stack(v) if isinstance(v[0], np.ndarray) else v for k, v in columns.items()}


def _place(chunk: Chunk) -> str:
    return f"{chunk.point:08}-{chunk.first:010}"


def _hide(file: Path) -> None:
    file.replace(file.with_name(f".damaged-{file.name}"))
