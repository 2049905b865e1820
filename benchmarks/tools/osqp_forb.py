"""The Bregman paper's baseline, FoRB with OSQP projections, and an outside residual."""

import itertools
import time

import numpy as np
import osqp
from scipy import sparse

from tools import programs


def outside_residual(model, x, entered, prices):
    """The largest error in the KKT conditions, in the game's own units and without jaxgne.

    Any sales with x ≥ 0 and Σx ≤ limit are possible, at entered = x / limit. So x must be optimal
    over that set, and the expected actions need only be feasible.
    """
    limit, total = model.production_limit[:, None], x.sum(axis=0)
    own = (2 * model.quadratic_cost[:, None] + model.slope) * x
    ahead = x - (own + model.linear_cost - model.intercept + model.slope * total + prices)
    ordered = np.cumsum(-np.sort(-ahead, axis=1), axis=1)
    shift = np.max((ordered - limit) / np.arange(1, x.shape[1] + 1), axis=1, keepdims=True)
    errors = (
        abs(x - np.maximum(ahead - np.maximum(shift, 0), 0)),
        abs(np.minimum(prices, model.capacity - total)),
        model.min_bid * entered - x,
        x - limit * entered,
        entered.sum(axis=1) - model.max_markets,
    )
    return max(error.max() for error in errors)


class Firm:
    """Projects (probabilities, sales) onto one firm's local set, starting from the last answer."""

    def __init__(self, min_bid, limit, most):
        size = len(min_bid)
        self.actions = np.array(
            [a for a in itertools.product((0, 1), repeat=size) if sum(a) <= most]
        )
        count, eye = len(self.actions), sparse.eye(size)
        blocks = [
            [sparse.eye(count), None],
            [np.ones((1, count)), None],
            [sparse.csr_matrix(min_bid[:, None] * self.actions.T), -eye],
            [sparse.csr_matrix(-limit * self.actions.T), eye],
            [None, np.ones((1, size))],
        ]
        lower = np.r_[np.zeros(count), 1, np.full(2 * size, -np.inf), 0]
        upper = np.r_[np.full(count, np.inf), 1, np.zeros(2 * size), limit]
        self.shares, self.solver = np.full(count, 1 / count), osqp.OSQP()
        program = sparse.eye(count + size, format="csc"), np.zeros(count + size)
        rows = sparse.bmat(blocks, format="csc")
        self.solver.setup(*program, rows, lower, upper, eps_abs=1e-10, eps_rel=1e-10, verbose=False)

    def project(self, sales):
        """The new sales, and how far the probabilities moved."""
        self.solver.update(q=-np.r_[self.shares, sales])
        shares, sales = np.split(self.solver.solve(raise_error=False).x, [len(self.shares)])
        move, self.shares = abs(shares - self.shares).max(), shares.copy()
        return sales.copy(), move


def run(model, goal=1e-5, step=None):
    """Iterations, seconds and outside residual: at the paper's stop, and at the goal.

    The step is by default the longest that FoRB's theorem allows. A given one ends at the stop.
    """
    H, f, A = programs.cournot(model)
    operator = np.block([[H, A.T], [-A, np.zeros((len(A), len(A)))]])
    wanted = ("stop", "goal") if step is None else ("stop",)
    step = step or 0.49 / np.linalg.norm(operator, 2)
    firms = list(
        map(Firm, itertools.repeat(model.min_bid), model.production_limit, model.max_markets)
    )
    x, prices = np.zeros(model.linear_cost.shape), np.zeros(len(A))
    earlier, seconds, marks = None, 0.0, {}
    for iteration in itertools.count(1):
        began = time.perf_counter()
        push = (H @ x.ravel() + f).reshape(x.shape) + prices, model.capacity - x.sum(axis=0)
        old, earlier = earlier or push, push
        sales, moves = zip(
            *map(Firm.project, firms, x - step * (2 * push[0] - old[0])), strict=True
        )
        new_prices = np.maximum(prices - step * (2 * push[1] - old[1]), 0)
        move = max(*moves, abs(sales - x).max(), abs(new_prices - prices).max())
        x, prices = np.array(sales), new_prices
        seconds += time.perf_counter() - began
        entered = np.array([firm.shares @ firm.actions for firm in firms])
        error = outside_residual(model, x, entered, prices)
        for name, reached in (("stop", move <= goal), ("goal", error <= goal)):
            if reached:
                marks.setdefault(name, (iteration, seconds, error))
        if all(name in marks for name in wanted):
            return tuple(marks[name] for name in wanted)
