"""A commented model file to start from."""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np

from .._base.names import dashed
from .model_file import VERSION

GUIDE = """\
# Each field is a list, a list of rows, or one number for all its entries. inf is no limit.
# A field can also come from a CSV file beside this one:
#     field = { csv = "table.csv" }
#     field = { csv = "table.csv", column = "price", rows = [1, 24], scale = 0.001 }
"""


def template(kind: Any) -> str:
    """A small instance of the model, in which a shared constraint binds, as TOML."""
    defaults = {p.name: p.default for p in inspect.signature(kind.random).parameters.values()}
    sizes = {name: min(value, 3) for name, value in defaults.items() if type(value) is int}
    shares = {name: 1.0 for name, value in defaults.items() if type(value) is float}
    model = kind.random(jax.random.key(0), **sizes, **shares)
    model = dataclasses.replace(model, **kind._template)
    lines = [
        f"# {line}".rstrip()
        for line in inspect.cleandoc(kind.__doc__).replace("``", "").split("\n")
    ]
    lines += ["", f"version = {VERSION}", f'model = "{dashed(kind.__name__)}"']
    lines += ['# players = ["North", "South", "West"]', "", GUIDE + "[fields]"]
    for field in dataclasses.fields(kind):
        value, axes = getattr(model, field.name), kind._axes.get(field.name)
        shape = f"  # ({', '.join(axes)})" if axes else ""
        if value is None or field.name == "flow_bound":
            lines.append(f"# {field.name} is optional{shape.replace('  #', ':')}")
        else:
            first, *rest = _written(np.asarray(value)).split("\n")
            lines += [f"{field.name} = {first}{shape}", *rest]
    return "\n".join(lines) + "\n"


def _written(value: np.ndarray, indent: str = "") -> str:
    if value.ndim == 0:
        return (
            str(value).lower()
            if value.dtype == bool
            else repr(float(f"{value:.4g}")).removesuffix(".0")
        )
    if value.ndim == 1:
        return f"[{', '.join(map(_written, value))}]"
    rows = "".join(f"{indent}    {_written(row, indent + '    ')},\n" for row in value)
    return f"[\n{rows}{indent}]"
