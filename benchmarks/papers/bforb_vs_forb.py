"""B-FoRB against FoRB on the three games of Ananduta and Grammatico (2022), at equal accuracy.

Both take automatic steps. ``bregman_timing.py`` has the paper's own steps, and its Figure 2.
"""

import jax

import jaxgne as gne
from tools.figures import legend_above, panels, results
from tools.harness import describe, figure_options
from tools.racing import draw

METHODS = {"B-FoRB": gne.methods.BFoRB(), "FoRB": gne.methods.FoRB()}
MODELS = {  # each with its size in a quick run
    "Demand side": (gne.games.DemandSide, {"n_households": 3}),
    "Participation Cournot": (gne.games.ParticipationCournot, {"n_firms": 4, "n_markets": 3}),
    "Flow control": (gne.games.FlowControl, {"n_users": 10, "n_links": 6}),
}


def comparisons(options):
    found = {}
    for number, (title, (model, small)) in enumerate(MODELS.items(), start=1):
        print(f"{title}, {options.games} games ({number} of {len(MODELS)})", flush=True)
        _, games = draw(model, options.games, **small if options.quick else {})
        found[title] = gne.compare(games, METHODS, tol=1e-6, progress=True)
        print(found[title], end="\n\n", flush=True)
    return found


def main():
    options = figure_options(__doc__, minutes=2, games=16)
    jax.config.update("jax_enable_x64", True)
    describe()
    found = results(options, "bforb_vs_forb", lambda: comparisons(options))
    figure, axes = panels(2, len(found), height=2.5, sharey=True)
    for (title, result), (top, bottom) in zip(found.items(), axes.T, strict=True):
        gne.plot.comparison(result, ax=(top, bottom))
        bottom.get_legend().remove()
        top.set(title=title, ylabel="")
    for curve, name in zip(axes[0, 0].lines, METHODS, strict=False):
        curve.set_label(name)
    figure.supylabel("Largest relative error in x", fontsize="medium")
    legend_above(figure, axes[0, 0])
    figure.savefig(path := options.out / "bforb_vs_forb.png")
    print(f"The picture is {path}.")


if __name__ == "__main__":
    main()
