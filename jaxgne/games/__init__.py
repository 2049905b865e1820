"""Models from the literature. Each has ``.game()``, and ``.random(key)`` to draw an instance."""

from ._cournot import Cournot
from ._participation_cournot import ParticipationCournot

__all__ = ["Cournot", "ParticipationCournot"]
