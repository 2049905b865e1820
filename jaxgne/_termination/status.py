"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The outcome for one game. ``sol.status == Status.SOLVED`` also works on a batch."""

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    DIVERGED = 3
    NON_FINITE = 4
    NOT_CONVEX = 5

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: (
        "The KKT residual at the returned point is within tol. If a player's problem is not "
        "convex, this is a local equilibrium: verify(game, sol) looks for better responses."
    ),
    Status.MAX_ITER: (
        "No point passed the tests before the iterations ran out or progress stopped. If they ran "
        "out, continue with init=sol and a larger max_iter. Else try the default method, another "
        "init, float64 or a looser tol, and run diagnose(game) to see whether the game is "
        "monotone. PreconditionedFB and FBHF need it to be cocoercive too."
    ),
    Status.INFEASIBLE: (
        "No point meets all the constraints. Relax the shared constraints or widen the local sets; "
        "the largest multipliers mark the constraints in conflict."
    ),
    Status.DIVERGED: (
        "The iterates grew without bound, so there may be no equilibrium. Bound the variables, "
        "run diagnose(game), or shorten the steps if you set them. PreconditionedFB and FBHF "
        "also diverge on games that are not cocoercive."
    ),
    Status.NON_FINITE: (
        "The data, the start or a gradient held NaN or infinity. Check the parameters, pass an "
        "init at which the costs are defined, and bound the variables to their domain."
    ),
    Status.NOT_CONVEX: (
        "The point meets the KKT conditions, but a player's cost is not convex in its own "
        "variables there, so it need not be an equilibrium. Check the signs (costs are "
        "minimised), run verify(game, sol), or pass another init."
    ),
}
