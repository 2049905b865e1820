"""The Bregman paper's baseline: FoRB that projects onto each firm's local set by OSQP."""

import itertools
import time

import numpy as np
import osqp
from scipy import sparse

from tools import programs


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


def run(model, is_done, step=None):
    """The sales, the iterations and the seconds once ``is_done(x, largest move)``.

    The step is by default the longest that FoRB's theorem allows.
    """
    H, f, A = programs.cournot(model)
    operator = np.block([[H, A.T], [-A, np.zeros((len(A), len(A)))]])
    step = step or 0.49 / np.linalg.norm(operator, 2)
    bids = itertools.repeat(model.min_bid)
    firms = list(map(Firm, bids, model.production_limit, model.max_markets))
    x, prices = np.zeros(model.linear_cost.shape), np.zeros(len(A))
    earlier, seconds = None, 0.0
    for iteration in itertools.count(1):
        began = time.perf_counter()
        push = (H @ x.ravel() + f).reshape(x.shape) + prices, model.capacity - x.sum(axis=0)
        old, earlier = earlier or push, push
        ahead = x - step * (2 * push[0] - old[0])
        sales, moves = zip(*map(Firm.project, firms, ahead), strict=True)
        new_prices = np.maximum(prices - step * (2 * push[1] - old[1]), 0)
        move = max(*moves, abs(sales - x).max(), abs(new_prices - prices).max())
        x, prices = np.array(sales), new_prices
        seconds += time.perf_counter() - began
        if is_done(x, move):
            return x, iteration, seconds
