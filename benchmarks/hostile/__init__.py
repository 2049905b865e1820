"""Families of games that invite a false verdict or a wrong derivative, with answers from NumPy.

A name's ending says what is hostile: ``-huge`` has finite bounds of 1e15 to 1e38, ``-sizes`` has
players many decades apart, and ``-starts`` has poor starts. To look at a fault::

    case = hostile.case("log-huge", 17)
    gne.solve(case.game, init=case.init).x, case.answer

A derivative's family has its parameters in ``case.data["theta"]`` and the true Jacobian in
``case.data["jacobian"]``, and ``DERIVATIVES[name].game(data)`` builds the game for any theta.
"""

import numpy as np

from . import (
    contests,
    degenerate,
    derivatives,
    guards,
    linear,
    markets,
    nonconvex,
    nonsmooth,
    penalties,
    pricing,
    quadratic,
)

_SMOOTH = (markets, guards, pricing, contests, linear, quadratic, penalties, nonconvex, degenerate)
GAMES = {family.name: family for kind in (*_SMOOTH, nonsmooth) for family in kind.FAMILIES}
DERIVATIVES = {family.name: family for family in derivatives.FAMILIES}


def case(name, k, dtype=np.float64):
    """Game k of a family on its own, with its start and its answer."""
    return (GAMES | DERIVATIVES)[name].case(k, dtype)
