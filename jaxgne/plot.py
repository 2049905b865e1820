"""Figures, on matplotlib (the extra ``plot``). Each function takes ``ax``, and returns its axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle as _cycle
from typing import Any

import jax
import numpy as np

from ._analysis.comparison import Comparison as _Comparison
from ._analysis.outcome import Outcome as _Outcome
from ._base.extras import extra as _extra
from ._base.names import match as _match
from ._base.names import plain as _plain
from ._base.words import words_of as _words_of

__all__ = ["allocation", "comparison", "convergence", "distribution", "sensitivities", "strategies"]

_MOST_NAMES = 24  # on an axis or in a legend
_BINS = 41  # odd, so that equal values lie inside the middle one


def comparison(result: Any, *, ax: Any = None) -> Any:
    """The largest error against the time, and against the iterations, for ``compare``'s result.

    Each marker is a run at one tolerance, and the dotted line is ``tol``. ``ax`` is a pair of axes.
    """
    if not isinstance(result, _Comparison):
        raise TypeError(f"comparison takes the result of gne.compare, not {type(result).__name__}.")
    if ax is None:
        looks = {"figsize": (9, 3.8), "sharey": True, "layout": "constrained"}
        ax = _extra("matplotlib.pyplot", "plot").subplots(1, 2, **looks)[1]
    if np.shape(ax) != (2,):
        raise ValueError("comparison draws two panels, so ax must be a pair of axes.")
    curves, names = [], []
    for marker, (name, timing) in zip(_cycle("osD^v<>P"), result.items(), strict=False):
        iterations, errors, seconds = np.array(timing.runs).T
        errors = np.maximum(errors, np.finfo(result._dtype).eps)  # an exact 0 has no logarithm
        curves += ax[0].semilogy(1e3 * seconds / result._games, errors, marker=marker)
        ax[1].semilogy(iterations, errors, marker=marker, color=curves[-1].get_color())
        names.append(_name(name) + ("" if result._is_reached(name) else " (not reached)"))
    for axis, label, column in zip(
        ax, ("Time a game (ms)", "Iterations (median)"), (2, 0), strict=True
    ):
        axis.axhline(result._tol, color="black", linestyle=":", linewidth=1)
        ends = [timing.runs[-1][column] for timing in result.values()]
        is_wide = max(ends) > 20 * min(ends) > 0
        axis.set(xlabel=label, **({"xscale": "log"} if is_wide else {"xlim": 0}))
    ax[0].set(ylabel="Largest relative error in x")
    ax[1].legend(curves, names, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def convergence(
    solutions: Any, quantity: str = "residual", against: str = "iterations", *, ax: Any = None
) -> Any:
    """A curve for each solution in a dict by name, from its history.

    A batch gives its median, in a band from the 10th to the 90th percentile. ``quantity`` is any
    field of the history, and ``against`` is "iterations", "evaluations" or "rounds".
    """
    ax, named = _axes(ax), solutions if isinstance(solutions, Mapping) else {"": solutions}
    quantity = _match("quantity", quantity, ("residual", "violation", "consensus", "values"))
    against = _match("count", against, ("iterations", "evaluations", "rounds"))
    curves = []
    for name, sol in named.items():
        if getattr(sol.history, quantity, None) is None:
            raise ValueError(
                f"The solution {name!r} has no history of {quantity}: solve with history=."
            )
        rows = _held(getattr(sol.history, quantity), sol.iterations)
        steps: np.ndarray = np.arange(rows.shape[1])
        if against != "iterations":  # a game that has ended no longer counts
            steps = np.nanmean(
                np.reshape(getattr(sol.history, against), (len(rows), -1))[:, : len(steps)], axis=0
            )
        low, middle, high = np.quantile(rows, [0.1, 0.5, 0.9], axis=0, method="nearest")
        curves += ax.plot(steps, middle)
        if len(rows) > 1:
            ax.fill_between(steps, low, high, color=curves[-1].get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel=against, ylabel=quantity)
    ax.set_yscale("log", nonpositive="mask")
    if isinstance(solutions, Mapping):
        ax.legend(curves, map(_name, named))
    return ax


def _held(history: Any, iterations: Any) -> np.ndarray:
    """A row for each game, which keeps its last value once it has ended."""
    if np.ndim(history) != np.ndim(iterations) + 1:
        raise ValueError("Only a history with one number for each iteration can be drawn.")
    ends = np.reshape(iterations, (-1, 1))
    places = np.minimum(np.arange(ends.max() + 1), ends)
    return np.take_along_axis(np.reshape(history, (len(ends), -1)), places, axis=1)


def allocation(
    game: Any,
    sol: Any,
    constraint: int = 0,
    *,
    players: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """The players' shares of one shared constraint, stacked against its bounds.

    A game with no shared constraint shows each player's decisions. ``labels`` name the bars.
    The game of a model is labelled in the model's terms. A limit that is far from the bars is
    marked at the edge.
    """
    ax, outcome, words = _axes(ax), _Outcome(game, sol), _words_of(game)
    if not (limits := outcome.limits()):
        decisions = np.concatenate(outcome.decisions())
        ax.bar(range(len(decisions)), decisions)
        _ticks(ax.xaxis, labels, len(decisions))
        return _labelled(ax, xlabel="variable", ylabel="decision")
    limit, known = limits[constraint], players or outcome.names(words.player)
    shares = limit.value[None] if limit.shares is None else limit.shares
    if len(shares) > _MOST_NAMES:
        shares, players = np.stack([shares.clip(0).sum(0), shares.clip(None, 0).sum(0)]), None
    places, above, below = np.arange(shares.shape[1]), 0, 0
    colours, legend = _extra("matplotlib", "plot").colormaps["tab20"], []
    for index, row in enumerate(shares):
        bottom, colour = np.where(row >= 0, above, below), colours((2 * index + index // 10) % 20)
        bars = ax.bar(places, row, bottom=bottom, color=colour)
        above, below = above + row.clip(0), below + row.clip(None, 0)
        if limit.shares is shares and (players or len(shares) <= 10):
            legend.append((bars, known[index]))
    if np.min(below) < -1e-3 * np.max(above):  # the top of a bar is then not the total
        legend.append((ax.scatter(places, limit.value, c="black", marker="D", zorder=3), "total"))
    whose = f" on {', '.join(known[i] for i in limit.players)}" if limit.players else ""
    legend += _bounds(ax, limit, words.limit + whose, np.min(below), np.max(above))
    handles, names = [handle for handle, _ in legend], [_name(name) for _, name in legend]
    if handles:
        ax.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    _ticks(ax.xaxis, labels, len(places))
    ax.use_sticky_edges = False
    ax.autoscale_view()
    return _labelled(ax, xlabel=words.row, ylabel=words.use)


def _bounds(ax: Any, limit: Any, name: str, low: float, high: float) -> list[tuple[Any, str]]:
    """Draw the bounds of bars that span from low to high. Returns the entries for the legend."""
    places, legend = np.arange(len(limit.value)), []
    reach = high - low or np.inf  # so that the bars keep half of the axis
    lower = np.where(limit.lower < limit.upper, limit.lower, -np.inf)  # an equality has one line
    for label, bound, style in ((name, limit.upper, "-"), ("lower limit", lower, ":")):
        finite = np.isfinite(bound)
        over, under = finite & (bound > high + reach), finite & (bound < low - reach)
        if (near := finite & ~over & ~under).any():
            ends = places[near] - 0.48, places[near] + 0.48
            legend.append((ax.hlines(bound[near], *ends, "black", style), label))
        for far, edge, marker, sign in ((over, 0.98, "^", "≥"), (under, 0.02, "v", "≤")):
            if far.any():
                looks = {"color": "black", "transform": ax.get_xaxis_transform()}
                (marks,) = ax.plot(places[far], np.full(far.sum(), edge), marker, **looks)
                nearest = min(bound[far], key=lambda value: abs(value - high))
                legend.append((marks, f"{label} {sign} {nearest:.4g}"))
    return legend


def strategies(
    sol: Any,
    *,
    game: Any = None,
    players: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """A heat map of the probability of each action, or of each switch being on.

    With the ``game`` of a model, the axes are labelled in the model's terms.
    """
    if sol.expected_actions is None or np.ndim(sol.status):
        raise ValueError("strategies needs the solution of one mixed or finite game.")
    ax, switches = _axes(ax), hasattr(sol._actions, "at_most")
    rows = sol.expected_actions if switches else sol.probabilities
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    colours = _extra("matplotlib", "plot").colormaps["Blues"].with_extremes(bad="lightgrey")
    image = ax.imshow(table, colours, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability of on" if switches else "probability")
    _ticks(ax.xaxis, labels, table.shape[1])
    _ticks(ax.yaxis, players, len(table))
    words = _words_of(game)
    action = words.action or ("switch" if switches else "action")
    return _labelled(ax, xlabel=action, ylabel="" if players else words.player)


def distribution(
    table: Any, column: str = "iterations", by: str | None = None, *, ax: Any = None
) -> Any:
    """A histogram of a column of a sweep or a data frame, with one for each value of ``by``."""
    ax, values = _axes(ax), np.asarray(table[_match("column", column, table)])
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError(f"The column {column!r} must hold one number for each game.")
    finite, values = np.isfinite(values), values.astype(float)
    groups = np.zeros(len(values)) if by is None else np.asarray(table[_match("column", by, table)])
    edges, kinds = _bins(values[finite]), np.unique(groups)
    handles = [
        ax.stairs(
            np.histogram(values[finite & (groups == kind)], edges)[0],
            edges,
            fill=True,
            alpha=1 if len(kinds) == 1 else 0.5,
        )
        for kind in kinds
    ]
    if by is not None:
        ax.legend(handles, map(_name, kinds), title=_name(by))
    return _labelled(ax, xlabel=_name(column), ylabel="games")


def _bins(values: np.ndarray) -> np.ndarray:
    """Values that differ only by rounding get one bar, and not a histogram of their errors."""
    if values.size and np.ptp(values) <= 1e-9 * abs(values).max():
        return values[0] + (abs(values[0]) or 1) * np.linspace(-0.1, 0.1, _BINS + 1)
    return np.histogram_bin_edges(values, _BINS)


def sensitivities(slopes: Any, top: int = 15, *, ax: Any = None) -> Any:
    """The ``top`` largest entries of a gradient: an array, a dict, a model or any other pytree."""
    ax, entries = _axes(ax), []
    for path, leaf in jax.tree.leaves_with_path(slopes):
        if (array := np.asarray(leaf)).dtype.kind == "f":
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if np.isnan(array).any():
                raise ValueError(f"The derivative in {name or 'the array'} is NaN: see sol.status.")
            for flat in np.argsort(-abs(array), axis=None)[:top]:
                place = [int(i) for i in np.unravel_index(flat, array.shape)]
                entries.append((f"{name}{place or ''}", array.flat[flat]))
    entries = sorted(entries, key=lambda entry: abs(entry[1]))[-top:]
    values = [value for _, value in entries]
    ax.barh(range(len(values)), values, color=["C0" if value > 0 else "C3" for value in values])
    ax.set_yticks(range(len(values)), [_name(name) for name, _ in entries])
    ax.axvline(0, color="black", linewidth=0.8)
    return _labelled(ax, xlabel="derivative")


def _axes(ax: Any) -> Any:
    return (
        _extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )


def _labelled(ax: Any, **labels: str) -> Any:
    ax.set(**labels)
    return ax


def _label(text: Any, most: int = 1000) -> str:
    """Text that matplotlib shows as it is, and does not read as a formula."""
    return _plain(text, most).replace("$", r"\$")


def _name(name: Any) -> str:
    """A label that is short enough for a tick or a legend."""
    return _label(name, 40)


def _ticks(axis: Any, names: Sequence[str] | None, count: int) -> None:
    if names is not None and len(names) != count:
        raise ValueError(f"There are {len(names)} names for {count} entries.")
    places = range(0, count, -(-count // (_MOST_NAMES if names else 12)) or 1)
    texts = [_name(i if names is None else names[i]) for i in places]
    crowded = axis.axis_name == "x" and sum(len(text) + 1 for text in texts) > 50
    axis.set_ticks(places, texts, rotation=90 if crowded else 0)
