"""Rewrite the reference at the end of api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import enum
import inspect
import re
import textwrap
from pathlib import Path

import jaxgne as gne

PAGE = Path(__file__).with_name("api.md")
MARK = "<!-- docs/make_api.py writes the rest of this page from the docstrings. -->"
MODULES = {"gne": gne, "gne.games": gne.games, "gne.methods": gne.methods, "gne.plot": gne.plot}


def signature(name, thing):
    """Without annotations, which are mostly ``Any``, and with the defaults that factories make."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    parameters = [
        p.replace(annotation=p.empty, default=made.get(p.name, p.default))
        for p in inspect.signature(thing).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    text = f"{name}{inspect.Signature(parameters)}"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)


def markdown(docstring):
    """Formulas are indented, and so are code blocks. Examples are text, which ruff leaves alone."""
    blocks = []
    for block in docstring.split("\n\n"):
        if block.startswith(">>>"):
            blocks.append(f"```text\n{block}\n```")
        elif block.startswith(("Args:\n", "Attributes:\n")):
            title, body = block.split(":\n", 1)
            rows = [f"| {'Argument' if title == 'Args' else 'Attribute'} | Meaning |", "|---|---|"]
            for entry in re.split(r"\n(?=\S)", textwrap.dedent(body)):
                name, _, meaning = " ".join(entry.split()).replace("|", r"\|").partition(": ")
                rows.append(f"| `{name}` | {meaning} |")
            blocks.append("\n".join(rows))
        else:
            blocks.append(block)
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(blocks))


def members(name, kind):
    """A line for each documented method and property that the class itself defines."""
    for key, value in vars(kind).items():
        is_member = isinstance(value, property | classmethod) or inspect.isfunction(value)
        if is_member and not key.startswith("_") and value.__doc__:
            member = getattr(kind, key)
            head = f"{name}.{key}" if isinstance(value, classmethod) else f".{key}"
            head = (
                head if isinstance(value, property) else " ".join(signature(head, member).split())
            )
            text = textwrap.indent(markdown(inspect.getdoc(member)), "  ").lstrip()
            yield f"- `{head}`: {text}"


def entry(prefix, name, thing):
    if isinstance(thing, enum.EnumMeta):
        head = ", ".join(f"`{member.name}`" for member in thing)
    elif thing is gne.Solution:  # only the solvers build one
        head = "See [A solution](#a-solution)."
    else:
        head = f"```text\n{signature(f'{prefix}.{name}', thing)}\n```"
    listed = "\n".join(members(name, thing)) if inspect.isclass(thing) else ""
    return "\n\n".join(filter(None, [f"### {name}", head, markdown(inspect.getdoc(thing)), listed]))


def current():
    """The page as it should be."""
    parts = [PAGE.read_text("utf-8").split(MARK)[0].rstrip(), MARK]
    for prefix, module in MODULES.items():
        things = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        things = {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}
        parts += [f"## `{prefix}`", *(entry(prefix, *pair) for pair in things.items())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(current(), "utf-8")
