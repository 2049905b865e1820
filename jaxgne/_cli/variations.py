"""Games around the one in a model file.

The setting FIELD replaces every entry of a field, and FIELD_factor multiplies them. FIELD_spread
multiplies each entry by its own uniform draw from [1 − spread, 1 + spread].
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._base.checks import is_real, is_traced
from .._base.names import match
from .errors import UsageError


def settings_of(model: Any) -> dict[str, Any]:
    """What --set and --grid can change, each with a value of its type."""
    real = _real_fields(model)
    others = {
        field.name: value if isinstance(value := getattr(model, field.name), bool) else 0
        for field in dataclasses.fields(model)
        if field.name in getattr(model, "_whole", ()) or isinstance(getattr(model, field.name), int)
    }
    return dict.fromkeys(real, 0.0) | others | {f"{name}_factor": 1.0 for name in real}


def parse_spreads(model: Any, assignments: Sequence[str]) -> dict[str, float]:
    spreads = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        except ValueError:
            share = math.nan
        if not 0 < share <= 1:  # more would change signs
            raise UsageError(
                "--spread takes FIELD=SHARE with a share above 0 and up to 1, as 0.1 or 10%, "
                f"not {assignment!r}. The fields: {', '.join(_real_fields(model))}."
            )
        name = match("field", name, _real_fields(model))
        spreads[f"{name}_spread"] = share
    return spreads


def check(model: Any, settings: dict[str, Any], grid: dict[str, list[Any]]) -> None:
    """Build the game with each value of the grid, which no check can see once it is traced."""
    first = settings | {name: values[0] for name, values in grid.items()}
    others = [first | {name: value} for name, values in grid.items() for value in values[1:]]
    for point in (first, *others):
        try:
            with np.errstate(invalid="ignore"):  # the model names a NaN, as from 0·inf
                _varied(model, None, **point).game()
        except ValueError as error:
            shown = " ".join(f"{name}={value}" for name, value in point.items())
            raise UsageError(f"with {shown}: {error}") from None


def sampler_of(model: Any, settings: dict[str, Any]) -> Callable[..., Any]:
    """A sweep's folder records keyword arguments, and so notices any change of the numbers."""
    numbers = b"".join(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(model))
    checksum = hashlib.sha256(numbers).hexdigest()[:16]
    return functools.partial(_varied, model, file_checksum=checksum, **settings)


def _varied(model: Any, key: Any, /, **settings: Any) -> Any:
    fields = {}
    for index, field in enumerate(dataclasses.fields(model)):
        name, value = field.name, getattr(model, field.name)
        if name in settings:
            new = settings[name]
            fill: Any = jax.numpy.full if is_traced(new) else np.full
            value = fields[name] = fill(np.shape(value), new) if np.ndim(value) else new
        if f"{name}_factor" in settings:
            value = fields[name] = value * settings[f"{name}_factor"]
        if spread := settings.get(f"{name}_spread"):
            draws = jax.random.uniform(jax.random.fold_in(key, index), np.shape(value))
            fields[name] = value * (1 + spread * (2 * draws - 1))
    return dataclasses.replace(model, **fields)


def _real_fields(model: Any) -> list[str]:
    return [f.name for f in dataclasses.fields(model) if is_real(getattr(model, f.name))]
