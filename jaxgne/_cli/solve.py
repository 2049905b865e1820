"""``jaxgne solve`` and ``jaxgne init``: a game in a file."""

import argparse
import json
import tomllib
from pathlib import Path

from .. import plot
from .._base.names import plain
from .._io.contents import MODELS, Reading
from .._io.load import READERS, read
from .._io.solution_file import save_solution
from .._io.template import template
from .._io.text import as_lists, write_text
from .._solve.request import DEFAULT_MAX_ITER
from .._solve.solve import solve
from .arguments import positive, whole
from .catalogue import METHODS, UsageError, look_up, parse_method
from .figures import declare_plot, figure, output_path
from .summary import as_csv, as_text, summary

MOST_NAMES = 6  # of a table's header or labels, in the text


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=f"ending in one of: {', '.join(READERS)}")
    add("--json", action="store_true", help="print the summary as JSON, in full")
    add("--out", type=_result_path, metavar="FILE", help="the solution (.json) or decisions (.csv)")
    declare_plot(parser, "the allocation or the strategies")
    add("--method", default="auto", metavar="NAME", help=f"one of: {', '.join(METHODS)}")
    add("--tol", type=positive, default=1e-9, metavar="T", help="the residual (default 1e-09)")
    add("--max-iter", type=whole(1), default=DEFAULT_MAX_ITER, metavar="K", help="the most steps")
    parser.set_defaults(run=run)


def _result_path(text: str) -> Path:
    return output_path(text, (".json", ".csv"))


def run(options: argparse.Namespace) -> int:
    method, contents, out = parse_method(options.method), read(options.file), options.out
    if out and out.exists() and any(map(out.samefile, (options.file, *contents.sources))):
        raise UsageError(f"--out would overwrite {out}, which is part of the input.")
    game = contents.model.game()
    sol = solve(game, method, tol=options.tol, max_iter=options.max_iter)
    data = summary(contents, game, sol)
    if options.json:
        tables = [reading._asdict() for reading in contents.tables]
        print(json.dumps(data | {"tables": tables}), flush=True)
    else:
        tables_read = "\n".join(map(_told, contents.tables))
        print(*filter(None, [as_text(data, contents), tables_read]), sep="\n\n", flush=True)
    if out and out.suffix.lower() == ".csv":
        write_text(out, as_csv(data, contents))
    elif out:
        save_solution(sol, out)
    if options.plot:
        mixed, continuous = sol.expected_actions is not None, not hasattr(contents.model, "payoffs")
        names = {"players": contents.players, "labels": contents.common_entries}
        with figure(options.plot, mixed + continuous) as axes:
            if continuous:
                plot.allocation(game, sol, ax=axes[0], **names)  # type: ignore[arg-type]
            if mixed:
                plot.strategies(sol, game=game, ax=axes[-1], **names)
            axes[0].set_title(
                plot._label(contents.title) + ("" if sol.success else " (not solved)")
            )
    return int(not sol.success)


def _told(reading: Reading) -> str:
    """What was read from a table, for the user to check."""

    def listed(what: str, names: list[str] | None) -> str:
        shown = [plain(name, 20) for name in names or []]
        if len(shown) > MOST_NAMES:  # the ends are where a misreading shows
            shown[MOST_NAMES - 2 : -1] = ["…"]
        return f"{what} {', '.join(shown)}" if shown else f"no {what}"

    sheet = f", sheet {plain(reading.sheet)}" if reading.sheet else ""
    (rows, columns), (first, last) = reading.shape, reading.lines
    parts = [listed("header", reading.header), listed("labels", reading.labels), *reading.notes]
    return (
        f"Read {reading.field} from {plain(reading.file)}{sheet}, lines {first} to {last}: "
        f"{rows} x {columns}; {'; '.join(parts)}."
    )


def declare_init(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=f"one of: {', '.join(MODELS)}")
    parser.add_argument(
        "--out", metavar="FILE", help=".toml or .json (default MODEL.toml); - prints it"
    )
    parser.set_defaults(run=_init)


def _init(options: argparse.Namespace) -> int:
    text = template(look_up("model", options.model, MODELS))
    if options.out == "-":
        print(text, end="")
        return 0
    if (path := Path(options.out or f"{options.model}.toml")).exists():
        raise UsageError(f"{path} exists already, and is left as it is. Choose another with --out.")
    write_text(path, _as_json(text) if path.suffix.lower() == ".json" else text)
    print(f"Wrote {path}. Edit it, and then run: jaxgne solve {path}")
    return 0


def _as_json(toml: str) -> str:
    """The same model, with a line for each field."""
    document = tomllib.loads(toml)
    fields = [
        f"    {json.dumps(name)}: {json.dumps(as_lists(value))}"
        for name, value in document.pop("fields").items()
    ]
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}," for key, value in document.items()]
    return "\n".join(["{", *lines, '  "fields": {', ",\n".join(fields), "  }", "}", ""])
