"""Models from the literature. Each has ``.game()``, and ``.random(key)`` to draw an instance."""

from ._affine import Affine
from ._cournot import Cournot
from ._demand_side import DemandSide
from ._ev_charging import EVCharging
from ._flow_control import FlowControl
from ._participation_cournot import ParticipationCournot
from ._rate_control import RateControl
from ._task_allocation import TaskAllocation

__all__: list[str] = [
    "Affine",
    "Cournot",
    "DemandSide",
    "EVCharging",
    "FlowControl",
    "ParticipationCournot",
    "RateControl",
    "TaskAllocation",
]
