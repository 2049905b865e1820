"""The Cournot models as quadratic programs, for outside solvers. Both games have a potential."""

from types import SimpleNamespace

import clarabel
import daqp
import numpy as np
from scipy import sparse


def cournot(model):
    """Minimise ½xᵀHx + fᵀx with 0 ≤ x ≤ upper and Ax ≤ capacity. Returns H, f and A."""
    n_firms, n_markets = model.linear_cost.shape
    own = 2 * np.asarray(model.quadratic_cost)[:, None] + np.asarray(model.slope)
    H = np.diag(own.ravel()) + np.kron(np.ones((n_firms, n_firms)), np.diag(model.slope))
    A = np.tile(np.eye(n_markets), n_firms)
    return H, np.ravel(model.linear_cost - model.intercept), A


def daqp_cournot_data(model):
    H, f, A = cournot(model)
    upper = np.concatenate([np.ravel(model.upper), model.capacity])
    return H, f, A, upper, np.concatenate([np.zeros(len(f)), np.full(len(A), -1e30)])


def exact_cournot(model):
    """The equilibrium and the capacity prices, by an active-set method."""
    x, _, flag, info = daqp.solve(*daqp_cournot_data(model), primal_tol=1e-12)
    assert flag == 1
    return x.reshape(model.linear_cost.shape), info["lam"][len(x) :]


def sparse_cournot(model):
    """The same with a variable for each total: P, q, A, l and u, where l ≤ Av ≤ u."""
    n_firms, n_markets = model.linear_cost.shape
    size = n_firms * n_markets
    own = 2 * np.asarray(model.quadratic_cost)[:, None] + np.asarray(model.slope)
    P = sparse.diags(np.concatenate([own.ravel(), model.slope]), format="csc")
    q = np.concatenate([np.ravel(model.linear_cost - model.intercept), np.zeros(n_markets)])
    totals = np.hstack([np.tile(np.eye(n_markets), n_firms), -np.eye(n_markets)])
    A = sparse.vstack([sparse.csr_matrix(totals), sparse.eye(size + n_markets)], format="csc")
    top = np.ravel(model.upper) if hasattr(model, "upper") else np.full(size, np.inf)
    lower = np.concatenate([np.zeros(n_markets + size), np.full(n_markets, -np.inf)])
    return P, q, A, lower, np.concatenate([np.zeros(n_markets), top, model.capacity])


def sparse_participation(model):
    """``sparse_cournot``, with the expected actions as further variables."""
    P, q, A, lower, upper = sparse_cournot(model)
    n_firms, n_markets = model.linear_cost.shape
    size = n_firms * n_markets
    x = sparse.eye(size, size + n_markets)
    by_firm = sparse.kron(sparse.eye(n_firms), np.ones((1, n_markets)))
    blocks = [
        ([-x, sparse.diags(np.tile(np.asarray(model.min_bid), n_firms))], -np.inf, 0),
        ([x, -sparse.diags(np.repeat(np.asarray(model.production_limit), n_markets))], -np.inf, 0),
        ([by_firm @ x, None], -np.inf, model.production_limit),
        ([None, by_firm], -np.inf, model.max_markets),
        ([None, sparse.eye(size)], 0, 1),
    ]
    heights = [next(b for b in row if b is not None).shape[0] for row, _, _ in blocks]
    A = sparse.bmat([[A, None], *(row for row, _, _ in blocks)], format="csc")
    lower, upper = (
        np.concatenate(
            [first, *(np.full(n, b[side]) for b, n in zip(blocks, heights, strict=True))]
        )
        for side, first in ((1, lower), (2, upper))
    )
    P = sparse.block_diag([P, sparse.csc_matrix((size, size))], format="csc")
    return P, np.concatenate([q, np.zeros(size)]), A, lower, upper


def with_row_sums(program, shape, least, most):
    """Add bounds on the sum of each agent's variables."""
    P, q, A, lower, upper = program
    sums = sparse.kron(sparse.eye(shape[0]), np.ones((1, shape[1]))) @ sparse.eye(
        np.prod(shape), len(q)
    )
    least, most = np.broadcast_arrays(least, most)
    return P, q, sparse.vstack([A, sums], format="csc"), np.r_[lower, least], np.r_[upper, most]


def reduced_participation(model, fees=0):
    """Without the switches: a firm enters a market with the probability x / limit."""
    costs = model.linear_cost + fees / model.production_limit[:, None]
    program = sparse_cournot(SimpleNamespace(**vars(model) | {"linear_cost": costs}))
    return with_row_sums(program, costs.shape, -np.inf, model.production_limit)


def reduced_demand_side(model):
    """Without the switches, for one device a household, in kilowatts."""
    base, shape = model.base_load.sum(axis=0) / 1e3, model.base_load.shape
    market = SimpleNamespace(
        quadratic_cost=np.zeros(shape[0]),
        linear_cost=np.zeros(shape),
        intercept=-model.price_slope * base,
        slope=model.price_slope,
        upper=np.broadcast_to(model.max_power / 1e3, shape),
        capacity=model.grid_max / 1e3 - base,
    )
    return with_row_sums(sparse_cournot(market), shape, model.energy[:, 0] / 1e3, np.inf)


def clarabel_data(P, q, A, lower, upper):
    """The same program in Clarabel's conic form."""
    equal = lower == upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    A = sparse.csr_matrix(A)
    rows = sparse.vstack([A[equal], A[below], -A[above]], format="csc")
    bounds = np.concatenate([upper[equal], upper[below], -lower[above]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())]
    return sparse.triu(P, format="csc"), q, rows, bounds, cones


def run_clarabel(data, tol):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    result = clarabel.DefaultSolver(*data, settings).solve()
    return np.array(result.x) if "Solved" in str(result.status) else np.full(len(data[1]), np.nan)


def solve_clarabel(*program, tol=1e-12):
    return run_clarabel(clarabel_data(*program), tol)


def best_equilibrium(model, P, q):
    """The least ½xᵀPx + qᵀx over the equilibria of an ``Affine`` game with boxes and Ax ≤ b.

    Where Q and Qᵀ share their null space, all equilibria have the same Qx and the same c·x. One
    equilibrium comes from DAQP's solver for affine variational inequalities.
    """
    Q, c, A, b = (np.array(field) for field in (model.Q, model.c, model.A, model.b))
    upper, lower = np.r_[model.upper, b], np.r_[model.lower, np.full(len(b), -1e30)]
    x = np.zeros(len(c))
    for _ in range(200):  # proximal steps, since Q is singular
        shifted = Q + 0.01 * np.eye(len(c))
        x, _, flag, info = daqp.solve(
            shifted, c - 0.01 * x, A, upper, lower, is_avi=True, primal_tol=1e-12
        )
        assert flag == 1
    _, sizes, directions = np.linalg.svd(Q)
    fixed = directions[sizes > 1e-9 * sizes[0]]
    binding = abs(info["lam"]) > 1e-9  # these constraints hold with equality at every equilibrium
    rows = np.vstack([np.eye(len(c)), A, fixed])
    ends = [
        np.r_[np.where(binding, rows[: len(end)] @ x, end), fixed @ x] for end in (lower, upper)
    ]
    return solve_clarabel(
        sparse.csc_matrix(P), q, rows, np.where(ends[0] < -1e29, -np.inf, ends[0]), ends[1]
    )


def sparse_ev(model):
    """An affine ``EVCharging`` game as a QP, with a variable for each hour's total."""
    count, hours = model.upper.shape
    slope = np.asarray(model.price_scale / (count * model.capacity))
    P = sparse.diags(np.r_[np.ravel(model.quadratic_cost + slope), slope], format="csc")
    price = model.price_scale * model.base_demand / model.capacity
    q = np.r_[np.ravel(model.linear_cost + price), np.zeros(hours)]
    blocks = [
        [sparse.kron(np.ones((1, count)), sparse.eye(hours)), -sparse.eye(hours)],
        [sparse.kron(sparse.eye(count), np.ones((1, hours))), None],
    ]
    A = sparse.vstack([sparse.bmat(blocks), sparse.eye(len(q))], format="csc")
    lower = np.r_[np.zeros(hours), model.energy, np.zeros(count * hours), np.full(hours, -np.inf)]
    upper = np.r_[
        np.zeros(hours), np.full(count, np.inf), np.ravel(model.upper), count * model.limit
    ]
    return P, q, A, lower, upper
