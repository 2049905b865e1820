"""The default method. ``_solve/plan.py`` chooses its solvers."""

from .._methods.base import Rule
from .._methods.momentum import Momentum


class Auto(Momentum):
    """The default, which chooses its solvers by the game's structure.

    An affine aggregative game first gets Newton's method on its totals. Next comes splitting where
    it is likely to be the faster. Each gives up if it is slow or in doubt, and ``InteriorPoint``
    takes whatever remains. ``solve(game, verbose=True)`` prints the choice.

    Over a network, with a ``Prox``, and wherever single steps are asked for, it only splits.
    """

    def __init__(self, steps: str = "auto") -> None:
        if not isinstance(steps, str) or steps != "auto":
            raise ValueError("Auto chooses its own steps. To set them, name a method such as FoRB.")
        self._set(steps=Rule(steps))
