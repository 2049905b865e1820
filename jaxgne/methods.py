"""The methods that ``solve`` can run. Each is built with no arguments, as in ``BFoRB()``."""

from ._methods.accelerations import AlternatingInertial, Inertial, Relaxed
from ._methods.aggregative_proximal_point import AggregativeProximalPoint
from ._methods.base import Method
from ._methods.bforb import BFoRB
from ._methods.extragradient import Extragradient
from ._methods.fbf import FBF
from ._methods.fbhf import FBHF
from ._methods.forb import FoRB
from ._methods.hsdm import HSDM
from ._methods.iterative_tikhonov import IterativeTikhonov
from ._methods.preconditioned_fb import PreconditionedFB
from ._methods.preconditioned_forb import PreconditionedFoRB
from ._methods.projected_forb import ProjectedFoRB
from ._methods.proximal_admm import ProximalADMM
from ._methods.proximal_point import ProximalPoint
from ._methods.tikhonov_pfb import TikhonovPFB
from ._solvers.auto import Auto
from ._solvers.interior.solver import InteriorPoint

__all__ = [
    "FBF",
    "FBHF",
    "HSDM",
    "AggregativeProximalPoint",
    "AlternatingInertial",
    "Auto",
    "BFoRB",
    "Extragradient",
    "FoRB",
    "Inertial",
    "InteriorPoint",
    "IterativeTikhonov",
    "Method",
    "PreconditionedFB",
    "PreconditionedFoRB",
    "ProjectedFoRB",
    "ProximalADMM",
    "ProximalPoint",
    "Relaxed",
    "TikhonovPFB",
]
