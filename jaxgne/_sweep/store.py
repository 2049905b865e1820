"""A sweep's folder: a manifest, and a Parquet file for each chunk.

A file appears whole or not at all. Every name but a chunk's starts with "_" or ".", which Parquet
readers skip.
"""

import contextlib
import dataclasses
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from .._base.extras import extra
from .chunk_file import PATTERN, encoded, file_name, is_sound, place_of, read_chunk, read_kinds
from .columns import Columns, Kinds
from .grid import Grid
from .job import Chunk, Job
from .manifest import Manifest

MANIFEST = "_manifest.json"


class Stored(NamedTuple):
    """A finished chunk."""

    chunk: Chunk
    file: Path
    statuses: Counter[str]
    kinds: Kinds


@dataclasses.dataclass
class Index:
    """The file of each chunk, by its place in one grid. A later sweep may rename the files."""

    folder: Path
    identity: str
    grid: Grid
    files: dict[Chunk, Path] = dataclasses.field(default_factory=dict)

    def scan(self) -> list[Stored]:
        """The chunks at this grid's points, without those that are damaged or repeat games."""
        sound = [file for file in self.folder.glob(PATTERN) if is_sound(file, self.identity)]
        ends: dict[int, int] = defaultdict(int)
        found = []
        for first, file, texts, statuses in sorted(map(self._summary, sound)):
            point = next((point for point in self.grid.points(texts) if ends[point] <= first), None)
            if point is not None:
                ends[point] = first + statuses.total()
                chunk = Chunk(point, first, statuses.total())
                found.append(Stored(chunk, file, statuses, read_kinds(file)))
        return found

    def read(self, chunk: Chunk, names: Collection[str]) -> Columns:
        with contextlib.suppress(FileNotFoundError):
            return read_chunk(self.files[chunk], names)
        self.files |= {stored.chunk: stored.file for stored in self.scan()}
        if not self.files[chunk].exists():
            raise FileNotFoundError(
                f"{self.folder} no longer holds the rows of this result. Run the sweep again."
            )
        return read_chunk(self.files[chunk], names)

    def _summary(self, file: Path) -> tuple[int, Path, list[str], Counter[str]]:
        """A file's first game, grid values and statuses."""
        rows = read_chunk(file, ["game", "status", *self.grid.axes])
        texts = [str(rows[name][0]) for name in self.grid.axes]
        return int(rows["game"][0]), file, texts, Counter(rows["status"].tolist())


class Store:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        extra("pyarrow.parquet", "sweep")  # so that its lack shows before any work
        self.lock = extra("filelock", "sweep")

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

    def index(self, manifest: Manifest, grid: Grid) -> Index:
        return Index(self.path.absolute(), manifest.identity, grid)

    def hide_others(self, index: Index) -> None:
        """Take the chunks that are damaged, or repeat games, out of the table."""
        for file in set(index.folder.glob(PATTERN)) - set(index.files.values()):
            file.replace(file.with_name(f".damaged-{file.name}"))

    def lay_out(self, manifest: Manifest, index: Index, stored: list[Stored], kinds: Kinds) -> None:
        """Make the folder what it would be had it been begun with this grid and these columns."""
        self._write(MANIFEST, manifest.encoded())
        for chunk, file, _, old_kinds in reversed(stored):  # places mostly rise
            if old_kinds != kinds:
                self.add(index, chunk, read_chunk(file), kinds)
                file.unlink()
            elif not file.name.startswith(f"chunk-{place_of(chunk)}-"):
                name = file_name(index.identity, place_of(chunk), file.read_bytes())
                index.files[chunk] = file.replace(index.folder / name)

    def add(self, index: Index, chunk: Chunk, rows: Columns, kinds: Kinds) -> None:
        content = encoded(rows | index.grid.cells(chunk.point, chunk.games), kinds)
        name = file_name(index.identity, place_of(chunk), content)
        index.files[chunk] = self._write(name, content).absolute()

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
