"""One look for all figures, and the data that they are drawn from."""

import pickle

import matplotlib
import numpy as np
from cycler import cycler

matplotlib.use("agg")
from matplotlib import pyplot as plt

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^v<>P"
STYLE = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "font.size": 10.5,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "savefig.dpi": 150,
}


def panels(rows, columns, width=9.0, height=2.8, **options):
    """A figure for a page's width, and its axes. ``height`` is that of a row, in inches."""
    plt.rcParams.update(STYLE)
    return plt.subplots(rows, columns, figsize=(width, 0.5 + rows * height), **options)


def band(axis, x, samples, number, label, average=np.mean):
    """The average of each row of samples, within their range. ``number`` picks the look."""
    axis.plot(
        x, average(samples, axis=1), marker=MARKERS[number], color=COLOURS[number], label=label
    )
    ends = np.min(samples, axis=1), np.max(samples, axis=1)
    axis.fill_between(x, *ends, color=COLOURS[number], alpha=0.13, linewidth=0)


def legend_above(figure, *axes, where="upper"):
    """One legend for the curves of some axes, clear of them all."""
    entries = {}
    for axis in axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), entries, loc=f"outside {where} center", ncols=min(len(entries), 5)
    )


def results(options, name, compute):
    """``compute()``, which is also saved. With --redraw, what an earlier run saved."""
    path = options.out / f"{name}.pickle"
    if not options.redraw:
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())
