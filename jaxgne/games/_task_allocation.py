"""Workers who share out tasks."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.checks import as_count
from .._base.words import Words
from .._game.aggregative import AggregativeGame
from .._game.constraints import Capacity
from .._game.nonsmooth import MaxOf
from .._sets.box import Box
from ._model import Model, uniform_fields, worded

OUTPUTS = 4


class TaskAllocation(Model):
    """N workers with K outputs each must together meet the ``demand`` of T tasks.

    Worker i chooses 0 ≤ x_i ≤ upper_i, does the work w_i = allocation_i @ x_i, and pays

        Σ max(quadratic_cost_i·x_i² − discount_i·x_i, linear_cost_i·x_i) + (mix_i·x_i − target_i)²
        + x_i @ friction_i @ x_i − (reward − reward_decay·log(1 + Σw))·w_i

    with Σw = demand. Yi and Pavel, section VI-B.
    """

    allocation: Array
    demand: Array
    upper: Array
    quadratic_cost: Array
    discount: Array
    linear_cost: Array
    mix: Array
    target: Array
    friction: Array
    reward: Array
    reward_decay: Array

    _words = Words("worker", "task", "work", "demand")
    _axes: ClassVar = {
        "allocation": "NTK",
        "demand": "T",
        "upper": "NK",
        "quadratic_cost": "NK",
        "discount": "NK",
        "linear_cost": "NK",
        "mix": "NK",
        "target": "N",
        "friction": "NKK",
        "reward": "T",
        "reward_decay": "T",
    }
    _unbounded = ("upper",)
    _nonnegative = ("allocation", "upper", "quadratic_cost", "reward_decay")

    @classmethod
    def random(cls, key: Array, n_workers: int = 14, n_tasks: int = 8) -> "TaskAllocation":
        """Draw from the paper's ranges. Each pair of outputs serves one task, dealt out evenly."""
        tasks = as_count("n_tasks", n_tasks)
        shape = (as_count("n_workers", n_workers, minimum=tasks), OUTPUTS)
        real_key, task_key = jax.random.split(key)
        fields = uniform_fields(
            real_key,
            allocation=(0.5, 1, shape),
            demand=(1, 2, (tasks,)),
            upper=(1, 3, shape),
            quadratic_cost=(1, 2, shape),
            discount=(6, 12, shape),
            linear_cost=(1, 3, shape),
            mix=(0, 1, shape),
            target=(1, 2, shape[:1]),
            friction=(-0.5, 0.5, (*shape, OUTPUTS)),
            reward=(10, 20, (tasks,)),
            reward_decay=(0.1, 0.6, (tasks,)),
        )
        served = jax.random.permutation(task_key, 2 * n_workers).reshape(-1, 2) % tasks
        chosen = jax.nn.one_hot(jnp.repeat(served, 2, axis=1), tasks, axis=1, dtype=bool)
        fields["allocation"] = chosen * fields["allocation"][:, None]
        fields["mix"] /= fields["mix"].sum(axis=1, keepdims=True)
        fields["friction"] = fields["friction"] @ fields["friction"].mT + jnp.eye(OUTPUTS) / 2
        return cls(**fields)

    @worded
    def game(self) -> "AggregativeGame":
        """The game, whose ``sol.x`` has shape (N, K)."""
        self._check_single()
        workers = {name: getattr(self, name) for name, axes in self._axes.items() if axes[0] == "N"}
        return AggregativeGame(
            _smooth_cost,
            self.upper.shape,
            agents=workers,
            params=(self.reward, self.reward_decay),
            local=Box(0.0, self.upper),
            shared=[Capacity(equal=self.demand)],
            contribution=_work,
            nonsmooth=MaxOf(_effort),
        )


def _work(output: Array, worker: Any) -> Array:
    return worker["allocation"] @ output


def _effort(output: Array, worker: Any, _: Any) -> Array:
    curved = worker["quadratic_cost"] * output - worker["discount"]
    return jnp.stack([curved * output, worker["linear_cost"] * output], axis=-1)


def _smooth_cost(output: Array, total: Array, worker: Any, tasks: Any) -> Array:
    pay = tasks[0] - tasks[1] * jnp.log1p(total)
    strain = (worker["mix"] @ output - worker["target"]) ** 2 + output @ worker["friction"] @ output
    return strain - pay @ _work(output, worker)
