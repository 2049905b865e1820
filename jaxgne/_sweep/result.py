"""What a sweep returns."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import extra
from .job import Chunk, Columns
from .store import read_chunk


class Sweep(Mapping[str, np.ndarray]):
    """A table with a row for each game. ``result["residual"]`` is a column, as a NumPy array.

    Columns that were written to a folder are read when they are asked for.

    Attributes:
        counts: The number of games with each status, by its name.
        computed: The games that this call solved; the others were already in the folder.
        compile_seconds: The time before the first chunk.
        seconds: The time after that.
    """

    def __init__(self) -> None:
        self._chunks: dict[Chunk, Columns | Path] = {}
        self.counts: Counter[str] = Counter()
        self.computed, self.compile_seconds, self.seconds = 0, 0.0, 0.0

    def _add(self, chunk: Chunk, rows: Columns | Path, statuses: Counter[str]) -> None:
        self._chunks[chunk] = rows
        self.counts.update(statuses)

    def _tables(self, names: list[str]) -> Iterator[tuple[Chunk, Columns]]:
        for chunk, rows in sorted(self._chunks.items()):
            yield chunk, read_chunk(rows, names) if isinstance(rows, Path) else rows

    def _parts(self, name: str) -> Iterator[np.ndarray]:
        return (rows[name] for _, rows in self._tables([name]))

    def __getitem__(self, name: str) -> np.ndarray:
        parts = list(self._parts(name))
        if len({part.shape[1:] for part in parts}) == 1:
            return np.concatenate(parts)
        return np.fromiter((row for part in parts for row in part), object)  # a grid over sizes

    def __iter__(self) -> Iterator[str]:
        rows = self._chunks[min(self._chunks)]
        return iter(read_chunk(rows) if isinstance(rows, Path) else rows)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def to_pandas(self) -> Any:
        """The table as a ``pandas.DataFrame``."""
        columns = {name: list(v) if v.ndim > 1 else v for name, v in self.items()}
        return extra("pandas", "sweep").DataFrame(columns)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in self.counts.most_common())
        return f"Sweep({self.counts.total()} games: {counts}; columns: {', '.join(self)})"
