"""The methods that ``solve`` can run. Each is built with no arguments, as in ``BFoRB()``."""

from ._methods.auto import Auto
from ._methods.bforb import BFoRB
from ._methods.forb import FoRB
from ._methods.preconditioned_forb import PreconditionedFoRB
from ._methods.projected_forb import ProjectedFoRB

__all__ = ["Auto", "BFoRB", "FoRB", "PreconditionedFoRB", "ProjectedFoRB"]
