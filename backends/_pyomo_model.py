"""A conic program as a Pyomo model, and the model's solution as vectors."""

from typing import Any

import numpy as np
from scipy import sparse

from lqdsl.conic import ConicProgram, Floats


def build(program: ConicProgram) -> Any:
    """The ``ConcreteModel``, with each second-order cone as a quadratic constraint on its slack."""
    import pyomo.environ as pyo
    from pyomo.core.expr import LinearExpression, MonomialTermExpression

    model = pyo.ConcreteModel(name="lqdsl")
    linear = program.cones.zero + program.cones.nonnegative
    model.x = pyo.Var(range(program.variables))
    x = list(model.x.values())

    def combination(weights: Floats, columns: np.ndarray) -> Any:
        terms = zip(weights.tolist(), columns.tolist(), strict=True)
        return LinearExpression([MonomialTermExpression((weight, x[j])) for weight, j in terms])

    # x'Px / 2 counts each entry above the diagonal once, and each one on it by half.
    upper = sparse.coo_array(sparse.triu(program.P, k=1) + sparse.diags_array(program.P.diagonal() / 2))
    entries = zip(upper.data.tolist(), upper.row.tolist(), upper.col.tolist(), strict=True)
    priced = np.flatnonzero(program.q)
    quadratic = pyo.quicksum(weight * x[i] * x[j] for weight, i, j in entries if weight)
    model.objective = pyo.Objective(expr=quadratic + combination(program.q[priced], priced))

    model.s = pyo.Var(range(linear, program.rows))
    model.cone = pyo.ConstraintList()
    for block in program.cones.blocks():
        head, *tail = (model.s[row] for row in range(block.start, block.stop))
        head.setlb(0.0)
        head.set_value(1.0)  # the constraint has no gradient at the apex, where a solver would start
        if tail:
            model.cone.add(pyo.quicksum(entry * entry for entry in tail) <= head * head)

    A = program.A.copy()
    A.sum_duplicates()
    A.eliminate_zeros()
    model.row = pyo.Constraint(range(program.rows))
    for row, bound in enumerate(program.b.tolist()):
        stored = slice(A.indptr[row], A.indptr[row + 1])
        body = combination(A.data[stored], A.indices[stored])
        if row >= linear:
            model.row[row] = body + model.s[row] == bound
        elif stored.start < stored.stop:  # Pyomo refuses a row without variables; residuals still cover it
            model.row[row] = (body, bound) if row < program.cones.zero else (None, body, bound)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def primal(model: Any) -> Floats:
    """The loaded solution. A variable that appears nowhere has no value, and is taken as zero."""
    return np.array([variable.value or 0.0 for variable in model.x.values()], dtype=np.float64)


def dual(model: Any, rows: int) -> Floats | None:
    """The loaded duals, if there are any. Pyomo's are the derivatives of the optimum by b, hence −z."""
    if len(model.row) and not len(model.dual):
        return None
    z = np.zeros(rows)
    for row, constraint in model.row.items():
        z[row] = -model.dual.get(constraint, 0.0)
    return z
