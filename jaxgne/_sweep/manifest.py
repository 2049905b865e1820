"""A folder's record of its sweep, and which other sweeps may carry it on."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.versions import version
from .._game.network import Network
from .._methods.base import Method
from .fingerprint import PROBED, SOLVER, Fingerprint
from .job import Job

FORMAT, VERSION = "jaxgne-sweep", 3
_COMMON = ("settings", "chunk_size", "solver", "identity", "versions")  # to versions 2 and 3


class Checksums(NamedTuple):
    """What versions 1 and 2 have in place of fingerprints."""

    point: list[str]
    games: int
    game: float
    x: float


@dataclasses.dataclass(frozen=True)
class Manifest:
    settings: dict[str, Any]
    chunk_size: int
    solver: int  # the generation that began the folder
    identity: str  # stays as the sweep grows, and ties the chunks to it
    versions: list[dict[str, str]]  # of each installation that has added to the folder
    fingerprints: list[Fingerprint]
    checksums: Checksums | None = None

    @classmethod
    def begun(cls, job: Job, fingerprints: list[Fingerprint]) -> Self:
        identity = _checksum([_settings(job), [each.encoded() for each in fingerprints]])
        return cls(_settings(job), job.chunk_size, SOLVER, identity, [_versions()], fingerprints)

    def grown(self, job: Job, fingerprints: list[Fingerprint]) -> Self:
        """The manifest once this job has added to the folder. It keeps its own fingerprints."""
        known = {each.chunk_in(job) for each in self.fingerprints}
        added = [each for each in fingerprints if each.chunk_in(job) not in known]
        return dataclasses.replace(
            self,
            settings=_settings(job),
            chunk_size=job.chunk_size,
            versions=self.versions + [_versions()] * (_versions() not in self.versions),
            fingerprints=self.fingerprints + added,
            checksums=None,
        )

    @classmethod
    def read(cls, file: Path) -> Self:
        try:
            document = json.loads(file.read_text("utf-8-sig"))
            if document["format"] != FORMAT or (stored := document["version"]) < 1:
                raise ValueError
            if stored <= VERSION:
                return cls(**_READERS[stored](document))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise ValueError(
                f"{file} is damaged or was edited. Restore it, or choose another folder."
            ) from None
        raise ValueError(f"{file} has version {stored}, which needs a newer jaxgne.")

    def encoded(self) -> bytes:
        fields = {name: getattr(self, name) for name in _COMMON}
        fields["fingerprints"] = [each.encoded() for each in self.fingerprints]
        document = {"format": FORMAT, "version": VERSION, **fields, "checksum": _checksum(fields)}
        return json.dumps(document, indent=2).encode()

    def check_settings(self, job: Job, folder: Path) -> None:
        """Refuse a job that is neither this sweep nor one with more games or grid values."""
        old, new = self.settings, _settings(job)
        for name in new:
            if name not in ("n", "grid") and old.get(name) != new[name]:
                raise refusal(folder, f"its {name} is {old.get(name)}, not {new[name]}")
        if job.n < old["n"]:
            raise refusal(folder, f"its n is {old['n']}, not {job.n}, and a sweep can only grow")
        if (names := [name for name, _ in old["grid"]]) != list(job.grid.axes):
            raise refusal(folder, f"its grid is over {names}, not {list(job.grid.axes)}")
        for name, texts in old["grid"]:
            if lost := [text for text in texts if not job.grid.axes[name].places(text)]:
                raise refusal(folder, f"its grid has {name}={lost[0]}, and a sweep can only grow")


def _of_version_3(document: dict[str, Any]) -> dict[str, Any]:
    fields = _sound_fields(document, *_COMMON, "fingerprints")
    return fields | {"fingerprints": list(map(Fingerprint.decoded, fields["fingerprints"]))}


def _of_version_2(document: dict[str, Any]) -> dict[str, Any]:
    fields = _sound_fields(document, *_COMMON, "probe", "fingerprint")
    probe, sums = fields.pop("probe"), fields.pop("fingerprint")
    checksums = Checksums(probe["point"], probe["games"], sums["game"], sums["x"])
    return fields | {"fingerprints": [], "checksums": checksums}


def _of_version_1(document: dict[str, Any]) -> dict[str, Any]:
    settings, size, sums = (document[name] for name in ("settings", "chunk_size", "fingerprint"))
    if document["identity"] != _checksum([settings, size, sums]):
        raise ValueError
    point = [texts[0] for _, texts in settings["grid"]]
    return {
        "settings": settings,
        "chunk_size": size,
        "solver": document.get("solver", 1),
        "identity": document["identity"],
        "versions": [dict.fromkeys(_versions(), "unknown")],
        "fingerprints": [],
        "checksums": Checksums(point, min(PROBED, size), sums["game"], sums["x"]),
    }


_READERS = {1: _of_version_1, 2: _of_version_2, 3: _of_version_3}


def _sound_fields(document: dict[str, Any], *names: str) -> dict[str, Any]:
    fields = {name: document[name] for name in names}
    if document["checksum"] != _checksum(fields):
        raise ValueError
    return fields


def refusal(folder: Path, cause: str) -> ValueError:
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
            if isinstance(value, int | float | str) and name not in job.grid.axes
        },
        "n": job.n,
        "key": [job.key_kind, *job.key_data.tolist()],
        "method": type(options["method"]).__name__,
        "method_options": _described(options["method"]),
        "tol": None if options["tol"] is None else float(options["tol"]),
        "max_iter": int(options["max_iter"]),
        "network": _described(options["network"]),
        "grid": [[name, axis.texts] for name, axis in job.grid.axes.items()],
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
