"""Today's metrics at stored solutions, and how far they may be from the stored metrics.

No one tolerance suits a profit of 1e9, a probability of 1e-9 and a slack that is only rounding. So
each entry gets its own: how far it moves when the solution is shaken by as much as is in doubt.
"""

import dataclasses
import functools

import jax
import numpy as np

from .._base.checks import is_real
from .._solve.solution import Solution
from .._termination.status import Status
from .accuracy import ROUNDING, Accuracy
from .columns import Columns, is_metric
from .fingerprint import Trial
from .job import Job

SHAKES = 8  # random directions in which a solution is moved
MARGIN = 3  # on the largest change that these show, since they may miss the worst direction
STEP = 0.01  # a relative move that shows the size of a metric's terms, even where they cancel
FAR = 10.0  # a relative move that changes any metric that reads what is moved

# The fields of a solution that say where it lies, apart from x.
_OTHER_PARTS = (
    "multipliers",
    "expected_actions",
    "states",
    "local_multipliers",
    "_private",
    "_flows",
    "_strategy",
)

Share = float | np.ndarray  # of a number's size: one for all games, or one for each


@dataclasses.dataclass(frozen=True)
class Replay:
    job: Job
    trial: Trial
    stored: Columns
    accuracy: Accuracy

    @functools.cached_property
    def solution(self) -> Solution:
        """Today's solutions, with every part that was stored in place of today's."""
        today = self.trial.solved

        def stored(name: str, like: jax.Array | None) -> np.ndarray | jax.Array | None:
            if like is None or name not in self.stored:
                return like
            return self.stored[name].astype(like.dtype).reshape(like.shape)

        names = "x", "expected_actions", "iterations", "residual"
        return today._replace(
            status=np.array([Status[name] for name in self.stored["status"]], today.status.dtype),
            multipliers=tuple(
                stored(f"multipliers_{i}", m) for i, m in enumerate(today.multipliers)
            ),
            **{name: stored(name, getattr(today, name)) for name in names},
        )

    @property
    def is_whole(self) -> bool:
        """Whether the stored columns hold all of a solution that its residual depends on."""
        today = self.trial.solved
        lacking = jax.tree.leaves([today._private, today._strategy, today._flows])
        return "x" in self.stored and not any(part.size for part in lacking)

    @functools.cached_property
    def metrics(self) -> Columns:
        return _as_tables(self.job.measure(self.trial.games, self.solution))

    def differing_entries(self, is_same_solver: bool) -> Columns:
        """A mask for each metric that differs by more than its inputs' accuracy explains."""
        old = _as_tables({name: v for name, v in self.stored.items() if is_metric(name)})
        if all(
            np.array_equal(old[name], new, equal_nan=True) for name, new in self.metrics.items()
        ):
            return {}
        rounding, error = self.accuracy.rounding, self.accuracy.solution
        noise = self._changes(self._shares(rounding, error, error), of_games=rounding)
        terms = self._changes(self._shares(STEP, STEP, STEP))
        masks = {}
        for name, new in self.metrics.items():
            # A metric may call the solver itself, as one does that verifies the solution.
            share = max(rounding if is_same_solver else error, _rounding_of(self.stored[name]))
            allowed = MARGIN * noise[name] + share * terms[name] / STEP
            masks[name] = ~np.isclose(old[name], new, share, allowed, equal_nan=True)
        return {name: mask for name, mask in masks.items() if mask.any()}

    def entries_that_read(self, x_of: np.ndarray, others_of: np.ndarray) -> Columns:
        """Masks of what depends on the solver's work, or on parts of some games not stored."""
        shares = self._shares(0.0, FAR * x_of, FAR * others_of)
        changes = self._changes(shares | {"evaluations": FAR, "rounds": FAR})
        return {name: change > 0 for name, change in changes.items()}

    def _shares(self, of_stored: Share, of_x: Share, of_others: Share) -> dict[str, Share]:
        """How far to move each field: the stored ones, and else x and the other parts."""
        shares = {"x": of_x} | dict.fromkeys(_OTHER_PARTS, of_others)
        return shares | dict.fromkeys(self._stored_parts, of_stored)

    @property
    def _stored_parts(self) -> tuple[str, ...]:
        return ("x", "multipliers", "expected_actions") if "x" in self.stored else ()

    def _changes(self, shares: dict[str, Share], of_games: float = 0.0) -> Columns:
        """The largest finite change in each entry when the solution's fields are shaken."""
        random, largest = np.random.default_rng(0), jax.tree.map(np.zeros_like, self.metrics)

        def moved(name: str) -> object:
            move = _scaled if name in self._stored_parts else _shifted
            move_leaf = functools.partial(move, random, shares[name])
            return jax.tree.map(move_leaf, getattr(self.solution, name))

        for _ in range(SHAKES):
            games = jax.tree.map(functools.partial(_rounded, random, of_games), self.trial.games)
            solution = self.solution._replace(**{name: moved(name) for name in shares})
            with np.errstate(all="ignore"):
                for name, values in _as_tables(self.job.measure(games, solution)).items():
                    change = np.nan_to_num(abs(values - self.metrics[name]), posinf=0)
                    largest[name] = np.maximum(largest[name], change)
        return largest


def _scaled(random: np.random.Generator, share: Share, leaf: np.ndarray) -> np.ndarray:
    """Move each entry by up to a share of itself."""
    return (leaf * (1 + _by_game(share, leaf) * random.uniform(-1, 1, leaf.shape))).astype(
        leaf.dtype
    )


def _shifted(random: np.random.Generator, share: Share, leaf: np.ndarray) -> np.ndarray:
    """Move each entry by up to a share of its game's largest, or of 1, and keep its sign."""
    size = abs(leaf).max(axis=tuple(range(1, leaf.ndim)), keepdims=True, initial=1)
    move = _by_game(share, leaf) * np.nan_to_num(size) * random.uniform(-1, 1, leaf.shape)
    return np.copysign(leaf + move, leaf).astype(leaf.dtype)


def _rounded(random: np.random.Generator, share: float, leaf: np.ndarray) -> np.ndarray:
    """Move a game's data as rounding might. Whole numbers are exact, and may be labels."""
    if not is_real(leaf):
        return leaf
    return np.where(leaf == np.round(leaf), leaf, _scaled(random, share, leaf))


def _by_game(share: Share, leaf: np.ndarray) -> np.ndarray:
    return np.reshape(share, (-1, *[1] * (leaf.ndim - 1)))


def _as_tables(metrics: Columns) -> Columns:
    """A row of real numbers for each game."""
    tables = {name: values.reshape(len(values), -1) for name, values in metrics.items()}
    return {
        name: np.hstack([v.real, v.imag]) if np.iscomplexobj(v) else v.astype(float)
        for name, v in tables.items()
    }


def _rounding_of(values: np.ndarray) -> float:
    return float(np.finfo(values.dtype).eps) ** ROUNDING if values.dtype.kind == "f" else 0.0
