"""What ``jaxgne sweep --plot`` draws: a panel for each metric, over the solved games."""

import itertools
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._base.extras import extra
from .._sweep.columns import is_metric
from .._sweep.result import Sweep
from .figures import figure
from .samplers import Sampler

MOST_PANELS, MOST_CURVES = 6, 10

Curves = dict[str, list[np.ndarray]]  # by name: the games' values at each place on the axis


def draw(result: Sweep, sample: Sampler, path: Path) -> None:
    """With no metric or no solved game, the iterations are all there is to show."""
    names = [name for name in result if is_metric(name, sample.grid)][:MOST_PANELS]
    solved, total = result.counts["SOLVED"], result.counts.total()
    title = f"{sample.title}: {solved} of {total} games solved"
    if not (names and solved):
        with figure(path, title=title) as (ax,):
            plot.distribution(result, "iterations", next(iter(sample.grid), "status"), ax=ax)
        return
    with figure(path, len(names), title) as axes:
        for ax, name in zip(axes, names, strict=True):
            by_point = _by_point(result, name)
            if any(values.ndim > 1 and values.shape[1] > 1 for values in by_point):
                _by_entry(ax, name, by_point, sample)
            elif sample.grid:
                _along_grid(ax, name, by_point, sample)
            else:
                plot.distribution({name: by_point[0].ravel()}, name, ax=ax)
                ax.set_xlabel(_quantity(name, sample))


def _by_point(result: Sweep, name: str) -> list[np.ndarray]:
    parts = defaultdict(list)
    for chunk, rows in result._tables(["success", name]):
        parts[chunk.point].append(rows[name][rows["success"]] if name in rows else np.empty((0, 0)))
    return [np.concatenate(each).astype(float) for each in parts.values()]


def _along_grid(ax: Any, name: str, by_point: list[np.ndarray], sample: Sampler) -> None:
    """The grid's first name on the axis, and a curve for each combination of the others."""
    (first, places), *others = sample.grid.items()
    labels = _labels(dict(others))
    curves = {label: by_point[index :: len(labels)] for index, label in enumerate(labels)}
    if not all(type(place) in (int, float) and math.isfinite(place) for place in places):
        plot._ticks(ax.xaxis, list(map(str, places)), len(places))
        places = list(range(len(places)))
    elif all(isinstance(place, int) for place in places):
        ax.xaxis.get_major_locator().set_params(integer=True)
    order = np.argsort(places)
    for colour, label in _chosen(curves).items():
        low, middle, high = _quantiles(curves[label])[:, order]
        ax.plot(np.sort(places), middle, "o-", color=colour, label=label)
        ax.fill_between(np.sort(places), low, high, color=colour, alpha=0.2, linewidth=0)
    _finish(ax, curves, plot._name(first), _quantity(name, sample))


def _by_entry(ax: Any, name: str, by_point: list[np.ndarray], sample: Sampler) -> None:
    """The markets, hours or players on the axis, and a series for each point of the grid."""
    curves = {k: list(v.T) for k, v in zip(_labels(sample.grid), by_point, strict=True)}
    chosen, count = _chosen(curves), max(map(len, curves.values()))
    shifts = np.linspace(-0.4, 0.4, len(chosen) + 2)[1:-1]
    for shift, (colour, label) in zip(shifts, chosen.items(), strict=True):
        low, middle, high = _quantiles(curves[label])
        places = np.arange(len(middle)) + shift
        ax.plot(places, middle, "o", color=colour, label=label, markersize=4)
        ax.vlines(places, low, high, colour, alpha=0.4, linewidth=2)
    rows = sample.words.row, sample.rows
    known = {"costs": (sample.words.player, sample.players), "prices": rows, "use": rows}
    entry, names = known.get(name, ("entry", None))
    plot._ticks(ax.xaxis, names if len(names or ()) == count else None, count)
    ax.set_xlim(-0.5, count - 0.5)
    _finish(ax, curves, entry, _quantity(name, sample))


def _labels(grid: dict[str, list[Any]]) -> list[str]:
    return [
        plot._label(", ".join(f"{name}={value}" for name, value in zip(grid, values, strict=True)))
        for values in itertools.product(*grid.values())
    ]


def _chosen(curves: Curves) -> dict[Any, str]:
    """As many curves as can be told apart, from the first to the last, by their colours."""
    labels, colours = list(curves), extra("matplotlib", "plot").colormaps["tab10"]
    places = np.linspace(0, len(labels) - 1, min(len(labels), MOST_CURVES)).round().astype(int)
    return {colours(index): labels[place] for index, place in enumerate(places)}


def _quantiles(groups: list[np.ndarray]) -> np.ndarray:
    finite = (values[np.isfinite(values)] for values in groups)
    rows = [np.quantile(values if values.size else np.nan, [0.1, 0.5, 0.9]) for values in finite]
    return np.reshape(rows, (-1, 3)).T


def _quantity(name: str, sample: Sampler) -> str:
    words = {"costs": "cost", "prices": f"price of the {sample.words.limit}"}
    return plot._name((words | {"use": sample.words.use}).get(name, name.replace("_", " ")))


def _finish(ax: Any, curves: Curves, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if any(values.size > 1 for groups in curves.values() for values in groups):
        ax.set_title("median, and 10 to 90% of the games", fontsize="medium")
    if len(curves) > 1:
        part = f"{MOST_CURVES} of {len(curves)}" if len(curves) > MOST_CURVES else None
        ax.legend(title=part, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
