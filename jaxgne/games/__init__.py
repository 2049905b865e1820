"""Models from the literature. Each has ``.game()``, and ``.random(key)`` to draw an instance."""

from ._cournot import Cournot
from ._demand_side import DemandSide
from ._flow_control import FlowControl
from ._participation_cournot import ParticipationCournot
from ._rate_control import RateControl

__all__ = ["Cournot", "DemandSide", "FlowControl", "ParticipationCournot", "RateControl"]
