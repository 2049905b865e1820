"""The nonlinear models as cone programs for Clarabel, in the form of ``programs.clarabel_data``."""

import clarabel
import numpy as np
from scipy import sparse


def _interleaved(*parts):
    """Rows (A, b) for three entries of each second-order cone, cone after cone."""
    order = np.arange(3 * len(parts[0][1])).reshape(3, -1).T.ravel()
    return sparse.vstack([A for A, _ in parts], "csr")[order], np.hstack([b for _, b in parts])[
        order
    ]


def _program(P, q, equalities, inequalities, cones):
    groups = [*equalities, *inequalities, cones]
    kinds = [clarabel.ZeroConeT(len(b)) for _, b in equalities]
    kinds += [clarabel.NonnegativeConeT(sum(len(b) for _, b in inequalities))]
    kinds += [clarabel.SecondOrderConeT(3)] * (len(cones[1]) // 3)
    A, b = sparse.vstack([A for A, _ in groups], "csc"), np.hstack([b for _, b in groups])
    return sparse.triu(P, format="csc"), q, A, b, kinds


def _selectors(*sizes):
    ends = np.cumsum(sizes)
    return [
        sparse.eye(n, ends[-1], end - n, format="csr") for n, end in zip(sizes, ends, strict=True)
    ]


def flow_control(m):
    """The potential, in the mean flows, each user's lost utility and each link's delay."""
    links, users = m.routes.shape
    flow, loss, delay = _selectors(users, users, links)
    load, free = sparse.csr_matrix(m.routes) @ flow, m.capacity + m.slack
    user, level = np.nonzero(np.arange(m.flow_bound) < m.max_flow[:, None])
    slope = -m.utility[user] * np.log((2 + level) / (1 + level))
    value = -m.utility[user] * np.log(1 + level)
    rows = [
        (sparse.diags(slope) @ flow[user] - loss[user], slope * level - value),
        (-flow, np.zeros(users)),
        (flow, m.max_flow),
        (load, m.capacity),
    ]
    # delay · (free − load) ≥ m.delay
    cones = _interleaved(
        (load - delay, free), (-load - delay, -free), (0 * delay, 2 * np.sqrt(m.delay))
    )
    q = np.r_[np.zeros(users), np.ones(users + links)]
    return _program(sparse.csc_matrix((len(q), len(q))), q, [], rows, cones)


def flow_control_error(m, flows, prices):
    """The KKT residual: each user's marginal cost must lie between its utility's two slopes."""
    room = m.capacity - m.routes @ flows
    marginal = (m.delay / (room + m.slack) ** 2 + prices) @ m.routes
    below, above = np.ceil(flows - 1e-9) - 1, np.floor(flows + 1e-9)
    most = np.where(below < 0, np.inf, m.utility * np.log((2 + below) / np.maximum(1 + below, 1)))
    least = np.where(above < m.max_flow, m.utility * np.log((2 + above) / (1 + above)), -np.inf)
    excess = marginal - np.clip(marginal, least, most)
    return max(abs(excess).max(), abs(np.minimum(prices, room)).max())


def task_allocation(m):
    """Where the demand is met, the game has a potential. Each maximum gets a variable."""
    size = m.upper.size
    x, level = _selectors(size, size)
    crowding = m.allocation.mT * (m.reward_decay / (1 + m.demand)) @ m.allocation
    blocks = 2 * m.mix[:, :, None] * m.mix[:, None] + m.friction + m.friction.mT + crowding
    q = np.r_[np.ravel(-2 * m.target[:, None] * m.mix), np.ones(size)]
    work = sparse.csr_matrix(np.hstack(m.allocation)) @ x
    rows = [
        (-x, np.zeros(size)),
        (x, m.upper.ravel()),
        (sparse.diags(m.linear_cost.ravel()) @ x - level, np.zeros(size)),
    ]
    # quadratic_cost · x² ≤ level + discount · x
    bound, root = level + sparse.diags(m.discount.ravel()) @ x, np.sqrt(m.quadratic_cost.ravel())
    one = np.ones(size)
    cones = _interleaved((-bound, one), (-bound, -one), (sparse.diags(-2 * root) @ x, 0 * one))
    return _program(x.T @ sparse.block_diag(blocks) @ x, q, [(work, m.demand)], rows, cones)
