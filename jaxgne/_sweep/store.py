"""A sweep's folder: a manifest, and a Parquet file for each chunk.

A file appears whole or not at all, and its name holds a checksum of the settings, its place and
its bytes. Every other name starts with "_" or ".", which Parquet readers skip.
"""

import contextlib
import hashlib
import json
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import extra
from .job import Columns

FORMAT, VERSION = "jaxgne-sweep", 1
SOLVER = 2  # rises whenever a release may pick another of several equilibria
MANIFEST = "_manifest.json"
_CHUNK = re.compile(r"chunk-(\d{8})-([0-9a-f]{16})\.parquet")


class Store:
    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.arrow, self.parquet = (extra(name, "sweep") for name in ("pyarrow", "pyarrow.parquet"))
        self.lock = extra("filelock", "sweep")
        self.identity = ""

    def manifest(self) -> dict[str, Any] | None:
        """The manifest, or None for a folder that is missing or empty."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, but a sweep needs a folder.")
        file = self.path / MANIFEST
        if not file.exists():
            if other := next((p for p in self.path.glob("*") if not p.name.startswith(".")), None):
                raise ValueError(
                    f"{self.path} holds {other.name} but no sweep. Choose an empty folder."
                )
            return None
        try:
            manifest = json.loads(file.read_text("utf-8-sig"))
            kind, version = manifest["format"], manifest["version"]
            sound = kind == FORMAT and version > 0
            sound &= version > VERSION or manifest["identity"] == _identity(manifest)
        except (ValueError, KeyError, TypeError, RecursionError):
            sound = False
        if not sound:
            raise ValueError(
                f"{file} is damaged or was edited. Restore it, or choose another folder."
            )
        if version > VERSION:
            raise ValueError(f"{file} has version {version}, which needs a newer jaxgne.")
        return manifest

    def check(self, settings: dict[str, Any], fingerprint: dict[str, float] | None = None) -> Any:
        """Refuse a folder that belongs to another sweep. Returns its manifest, if it has one."""
        if (manifest := self.manifest()) is None:
            return None
        refusal = f"{self.path} holds another sweep, and is left as it is"
        for name, value in json.loads(json.dumps(settings)).items():
            if (old := manifest["settings"].get(name)) != value:
                raise ValueError(f"{refusal}: its {name} is {old}, not {value}.")
        old = manifest["fingerprint"]  # another machine or release may round or stop differently
        rtol = max(100 * (settings["tol"] or 0), 1e-6 if settings["float64"] else 1e-2)
        if fingerprint is None:
            return manifest
        differs = old.keys() ^ fingerprint.keys() or {
            name
            for name, value in fingerprint.items()
            if not math.isclose(
                old[name], value, rel_tol=1e-6 if name == "game" else rtol, abs_tol=1e-12
            )
        }
        same_games = old.keys() == fingerprint.keys() and "game" not in differs
        if differs and not (same_games and manifest.get("solver", 1) != SOLVER):
            raise ValueError(f"{refusal}: its games or its metrics give other numbers.")
        if differs:
            warnings.warn(
                f"{self.path} was begun by a release with another solver, and its first answers "
                "differ from today's. That is to be expected if the games have several equilibria. "
                "If you have changed their costs or the metrics, use a new folder.",
                stacklevel=4,
            )
        return manifest

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer. The system drops the lock if the process dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = self.lock.FileLock(self.path / ".lock").acquire(timeout=0)
        except self.lock.Timeout:
            raise BlockingIOError(f"Another sweep is writing to {self.path}.") from None
        with held:
            yield

    def begin(
        self, settings: dict[str, Any], chunk_size: int, fingerprint: dict[str, float]
    ) -> None:
        """Write the manifest, or check the one that is there."""
        if (manifest := self.check(settings, fingerprint)) is None:
            manifest = {"format": FORMAT, "version": VERSION, "settings": settings}
            manifest |= {"chunk_size": chunk_size, "fingerprint": fingerprint, "solver": SOLVER}
            manifest["identity"] = _identity(manifest)
            self._write(MANIFEST, json.dumps(manifest, indent=2).encode())
        self.identity = manifest["identity"]

    def sound_chunks(self) -> Iterator[tuple[int, Path]]:
        """The finished chunks, in order. Damaged ones are hidden, to be done again."""
        for file in sorted(self.path.glob("chunk-*.parquet")):
            found = _CHUNK.fullmatch(file.name)
            if found and file.name == self._name(int(found[1]), file.read_bytes()):
                yield int(found[1]), file
            else:
                file.replace(file.with_name(f".damaged-{file.name}"))

    def add(self, chunk: int, columns: Columns) -> Path:
        def column(values: np.ndarray) -> Any:
            if values.ndim == 1:
                return self.arrow.array(values)
            ends = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
            return self.arrow.ListArray.from_arrays(ends, values.ravel())

        sink = self.arrow.BufferOutputStream()
        self.parquet.write_table(self.arrow.table({k: column(v) for k, v in columns.items()}), sink)
        content = sink.getvalue().to_pybytes()
        return self._write(self._name(chunk, content), content)

    def _name(self, chunk: int, content: bytes) -> str:
        checksum = hashlib.sha256(f"{self.identity}/{chunk}/".encode() + content).hexdigest()
        return f"chunk-{chunk:08}-{checksum[:16]}.parquet"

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


def _identity(manifest: dict[str, Any]) -> str:
    parts = [manifest[name] for name in ("settings", "chunk_size", "fingerprint")]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
