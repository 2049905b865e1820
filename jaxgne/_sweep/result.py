"""What a sweep returns."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._base.extras import extra
from .columns import Columns, Kinds, kinds_of, merged
from .grid import Grid
from .job import Chunk
from .store import Index


class Sweep(Mapping[str, np.ndarray]):
    """A table with a row for each game. ``result["residual"]`` is a column, as a NumPy array.

    Columns that were written to a folder are read when they are asked for.

    Attributes:
        counts: The number of games with each status, by its name.
        computed: The games that this call solved; the others were already in the folder.
        compile_seconds: The time before the first chunk.
        seconds: The time after that.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._chunks: dict[Chunk, Columns | Index] = {}
        self._kinds: Kinds = {}  # of all columns but the grid's
        self.counts: Counter[str] = Counter()
        self.computed, self.compile_seconds, self.seconds = 0, 0.0, 0.0

    def _hold(self, chunk: Chunk, rows: Columns) -> None:
        """Add a chunk whose rows stay in memory."""
        self._add(chunk, rows, Counter(rows["status"].tolist()), kinds_of(rows))

    def _add(
        self, chunk: Chunk, rows: Columns | Index, statuses: Counter[str], kinds: Kinds
    ) -> None:
        self._chunks[chunk] = rows
        self._kinds = merged([self._kinds, kinds])
        self.counts.update(statuses)

    def _tables(self, names: list[str]) -> Iterator[tuple[Chunk, Columns]]:
        """For each chunk, those of the named columns that its point of the grid has."""
        for chunk, source in sorted(self._chunks.items()):
            rows = source.read(chunk, names) if isinstance(source, Index) else source
            yield chunk, {n: self._kinds[n].holding(rows[n]) for n in names if n in rows}

    def _parts(self, name: str) -> Iterator[np.ndarray]:
        return (rows[name] for _, rows in self._tables([name]))

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(name)
        if name in self._grid.axes:
            chunks = sorted(self._chunks)
            return np.concatenate([self._grid.columns(c.point, c.games)[name] for c in chunks])
        return _joined([(chunk.games, rows.get(name)) for chunk, rows in self._tables([name])])

    def __contains__(self, name: object) -> bool:
        return name in self._kinds or name in self._grid.axes

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(["game", *self._grid.axes, *self._kinds]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def to_pandas(self) -> Any:
        """The table as a ``pandas.DataFrame``."""
        columns = {name: list(v) if v.ndim > 1 else v for name, v in self.items()}
        return extra("pandas", "sweep").DataFrame(columns)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in self.counts.most_common())
        return f"Sweep({self.counts.total()} games: {counts}; columns: {', '.join(self)})"


def _joined(parts: list[tuple[int, np.ndarray | None]]) -> np.ndarray:
    """One column from each chunk's number of games and its values, with NaN where it has none."""
    present = [values for _, values in parts if values is not None]
    shapes = {values.shape[1:] for values in present}
    shape = shapes.pop() if len(shapes) == 1 else (0,)
    gap = present[0].dtype if present[0].dtype.kind == "f" else float
    filled = [np.full((games, *shape), np.nan, gap) if v is None else v for games, v in parts]
    if shapes:  # a grid over sizes
        return np.fromiter((row for values in filled for row in values), object)
    return np.concatenate(filled)
