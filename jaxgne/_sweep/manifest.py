"""A folder's record of its sweep, and which other sweeps may carry it on."""

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._base.versions import version
from .._game.network import Network
from .._methods.base import Method
from .fingerprint import PROBED, SOLVER, Fingerprint, Probe, differences
from .job import Job

FORMAT, VERSION = "jaxgne-sweep", 2


@dataclasses.dataclass(frozen=True)
class Manifest:
    settings: dict[str, Any]
    chunk_size: int
    probe: dict[str, Any]  # the grid values and the number of games of the fingerprint
    fingerprint: Fingerprint
    solver: int
    identity: str  # stays as the sweep grows, and ties the chunks to it
    versions: list[dict[str, str]]  # of each installation that has added to the folder

    @classmethod
    def begun(cls, job: Job, probe: Probe, fingerprint: Fingerprint) -> Self:
        settings, values = _settings(job), list(map(str, job.point(probe.point).values()))
        identity = _checksum([settings, fingerprint])
        probed = {"point": values, "games": probe.games}
        return cls(settings, job.chunk_size, probed, fingerprint, SOLVER, identity, [_versions()])

    def grown(self, job: Job) -> Self:
        """The manifest once this job has added to the folder."""
        versions = self.versions + [_versions()] * (_versions() not in self.versions)
        return dataclasses.replace(
            self, settings=_settings(job), chunk_size=job.chunk_size, versions=versions
        )

    @classmethod
    def read(cls, file: Path) -> Self:
        try:
            document = json.loads(file.read_text("utf-8-sig"))
            if document["format"] != FORMAT or (stored := document["version"]) < 1:
                raise ValueError
            if stored <= VERSION:
                return cls(**(_of_version_1(document) if stored == 1 else _sound_fields(document)))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise ValueError(
                f"{file} is damaged or was edited. Restore it, or choose another folder."
            ) from None
        raise ValueError(f"{file} has version {stored}, which needs a newer jaxgne.")

    def encoded(self) -> bytes:
        document = {"format": FORMAT, "version": VERSION, **vars(self)}
        return json.dumps(document | {"checksum": _checksum(vars(self))}, indent=2).encode()

    def check_settings(self, job: Job, folder: Path) -> None:
        """Refuse a job that is neither this sweep nor one with more games or grid values."""
        old, new = self.settings, _settings(job)
        for name in new:
            if name not in ("n", "grid") and old.get(name) != new[name]:
                raise _refusal(folder, f"its {name} is {old.get(name)}, not {new[name]}")
        if job.n < old["n"]:
            raise _refusal(folder, f"its n is {old['n']}, not {job.n}, and a sweep can only grow")
        if (names := [name for name, _ in old["grid"]]) != list(job.grid):
            raise _refusal(folder, f"its grid is over {names}, not {list(job.grid)}")
        for name, texts in old["grid"]:
            if lost := [text for text in texts if _place(text, job.grid[name]) is None]:
                raise _refusal(folder, f"its grid has {name}={lost[0]}, and a sweep can only grow")

    def probe_in(self, job: Job) -> Probe:
        """Where the games of the fingerprint lie in a job whose grid may have grown."""
        point = 0
        for text, values in zip(self.probe["point"], job.grid.values(), strict=True):
            point = point * len(values) + (_place(text, values) or 0)
        return Probe(point, self.probe["games"])

    def check_fingerprint(self, fingerprint: Fingerprint, folder: Path) -> None:
        old = self.fingerprint
        differs = differences(old, fingerprint, self.settings["tol"], self.settings["float64"])
        if not differs:
            return
        if old.keys() != fingerprint.keys() or "game" in differs or self.solver == SOLVER:
            names = ", ".join(sorted(differs))
            raise _refusal(folder, f"its games or its metrics give other numbers (in {names})")
        warnings.warn(
            f"{folder} was begun by a release with another solver, and its first answers "
            "differ from today's. That is to be expected if the games have several equilibria. "
            "If you have changed their costs or the metrics, use a new folder.",
            stacklevel=3,
        )


def _sound_fields(document: dict[str, Any]) -> dict[str, Any]:
    fields = {field.name: document[field.name] for field in dataclasses.fields(Manifest)}
    if document["checksum"] != _checksum(fields):
        raise ValueError
    return fields


def _of_version_1(document: dict[str, Any]) -> dict[str, Any]:
    fields = {name: document[name] for name in ("settings", "chunk_size", "fingerprint")}
    if document["identity"] != _checksum(list(fields.values())):
        raise ValueError
    return fields | {
        "probe": {
            "point": [texts[0] for _, texts in fields["settings"]["grid"]],
            "games": min(PROBED, fields["chunk_size"]),
        },
        "solver": document.get("solver", 1),
        "identity": document["identity"],
        "versions": [dict.fromkeys(_versions(), "unknown")],
    }


def _place(text: str, values: list[Any]) -> int | None:
    """Where a stored grid value is in a list. Whole numbers turn to floats as fractions join."""
    for index, value in enumerate(values):
        if text == str(value) or (isinstance(value, float) and f"{text}.0" == str(value)):
            return index
    return None


def _refusal(folder: Path, cause: str) -> ValueError:
    return ValueError(f"{folder} holds another sweep, and is left as it is: {cause}.")


def _versions() -> dict[str, str]:
    return {package: version(package) for package in ("jaxgne", "jax")}


def _checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _settings(job: Job) -> dict[str, Any]:
    """What must match for a sweep to carry on in a folder."""
    options, sample = job.options, getattr(job.sample, "func", job.sample)
    owner = getattr(getattr(sample, "__self__", None), "__name__", None)
    return {
        "sample": owner or getattr(sample, "__name__", type(sample).__name__),
        "arguments": {
            name: value
            for name, value in getattr(job.sample, "keywords", {}).items()
            if isinstance(value, int | float | str) and name not in job.grid
        },
        "n": job.n,
        "key": [job.key_kind, *job.key_data.tolist()],
        "method": type(options["method"]).__name__,
        "method_options": _described(options["method"]),
        "tol": None if options["tol"] is None else float(options["tol"]),
        "max_iter": int(options["max_iter"]),
        "network": _described(options["network"]),
        "grid": [[name, list(map(str, values))] for name, values in job.grid.items()],
        "metrics": job.metrics is not None,
        "solutions": job.solutions,
        "float64": bool(job.x64),
    }


def _described(value: Any) -> Any:
    """Options as JSON, with a checksum for each array."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, dict):
        return {name: _described(entry) for name, entry in value.items()}
    if isinstance(value, Method | Network):
        return {"class": type(value).__name__, **_described(vars(value))}
    if np.ndim(array := np.asarray(value, "<f8")) == 0:
        return repr(float(array))
    return hashlib.sha256(array.tobytes()).hexdigest()[:16]
