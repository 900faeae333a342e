"""What a competent user would write instead: 3-point Radau collocation, in CasADi and in CVXPY.

Both take a plain problem with constant matrices, and impose its bands at the collocation points.
"""

import attrs
import casadi
import cvxpy
import numpy as np
from audit import band_values, over
from numpy.polynomial import polynomial
from plain import at

NODES = np.array([0.0, (4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
WEIGHTS = np.array([(16 - np.sqrt(6)) / 36, (16 + np.sqrt(6)) / 36, 1 / 9])


def lagrange(nodes):
    """Column j holds the coefficients of the polynomial that is 1 at node j and 0 at the others."""
    return np.linalg.inv(polynomial.polyvander(nodes, len(nodes) - 1))


SLOPES = polynomial.polyvander(NODES[1:], 2) @ polynomial.polyder(lagrange(NODES))


@attrs.frozen
class Answer:
    cost: float
    x: np.ndarray  # (n, 3 cells + 1)
    u: np.ndarray  # (m, 3 cells)


def transcribe(plain, cells, x, u, squares):
    """The objective and the constraints, in whichever library the variables belong to."""
    h = plain.T / cells
    times = (h * (np.arange(cells)[:, None] + NODES[1:])).ravel()
    A, B = at(plain.A, 0), at(plain.B, 0)
    stages = [x[:, j : 3 * cells + j - 2 : 3] for j in range(4)]
    objective, constraints = 0, []
    for j in range(3):
        state, control = stages[j + 1], u[:, j::3]
        constraints.append(
            sum(float(SLOPES[j, i]) * stages[i] for i in range(4)) == h * A @ state + h * B @ control
        )
        for weight, variable in ((plain.Q, state), (plain.R, control)):
            if weight is not None:
                objective += float(h * WEIGHTS[j]) * squares(np.linalg.cholesky(at(weight, 0)).T @ variable)
    if plain.qf is not None:
        objective += at(plain.qf, 0)[None] @ x[:, 3 * cells]
    for t, state in plain.stops.items():
        constraints += [x[i, 3 * round(t / h)] == value for i, value in enumerate(state) if value is not None]
    for band in plain.bands:
        values = at(band.C, 0) @ x[:, 1:] if band.C is not None else at(band.D, 0) @ u
        for sign, bound in ((1.0, band.upper), (-1.0, band.lower)):
            if bound is not None:
                limit = over(bound, times)
                limit = np.broadcast_to(limit.reshape(len(limit), -1).T, values.shape)
                constraints += [
                    sign * values[row, :] <= (sign * limit[row]).reshape(values[row, :].shape)
                    for row in range(values.shape[0])
                ]
    return objective, constraints


def with_cvxpy(plain, cells, solver=cvxpy.CLARABEL):
    n, m = plain.sizes
    x, u = cvxpy.Variable((n, 3 * cells + 1)), cvxpy.Variable((m, 3 * cells))
    objective, constraints = transcribe(plain, cells, x, u, cvxpy.sum_squares)
    cost = cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(solver=solver)
    return Answer(cost, x.value, u.value)


def with_casadi(plain, cells):
    n, m = plain.sizes
    opti = casadi.Opti()
    x, u = opti.variable(n, 3 * cells + 1), opti.variable(m, 3 * cells)
    objective, constraints = transcribe(plain, cells, x, u, casadi.sumsqr)
    opti.minimize(objective)
    for constraint in constraints:
        opti.subject_to(constraint)
    constant = {"hessian_constant": "yes", "jac_c_constant": "yes", "jac_d_constant": "yes"}
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", **constant})
    found = opti.solve()
    return Answer(
        float(found.value(objective)),
        np.reshape(found.value(x), (n, -1)),
        np.reshape(found.value(u), (m, -1)),
    )


def excess(plain, answer):
    """The worst excess of the collocation polynomials, against each band's scale."""
    cells, s = answer.u.shape[1] // 3, np.linspace(0, 1, 33)
    times = (plain.T / cells * (np.arange(cells)[:, None] + s)).ravel()
    columns = 3 * np.arange(cells)[:, None]
    x = answer.x[:, columns + np.arange(4)] @ (polynomial.polyvander(s, 3) @ lagrange(NODES)).T
    u = answer.u[:, columns + np.arange(3)] @ (polynomial.polyvander(s, 2) @ lagrange(NODES[1:])).T
    worst = 0.0
    for band in plain.bands:
        values = band_values(band, times, x.reshape(len(x), -1).T, u.reshape(len(u), -1).T)
        for sign, bound in ((1, band.upper), (-1, band.lower)):
            if bound is not None:
                limit = over(bound, times)
                limit = limit.reshape(len(limit), -1)
                scale = np.maximum(np.abs(values).max(axis=0), np.abs(limit).max(axis=0))
                worst = max(worst, (sign * (values - limit) / scale).max())
    return worst
