"""Random programs, and SciPy's answers to them."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_chp.solvers.factored import DenseBlock, FactoredLp
from pypsa_chp.solvers.ipm.normal_equations import PRIVATE
from pypsa_chp.solvers.program import Program


def lp(matrix, row_lower, row_upper, lower, upper, cost):
    """An LP from lists. A number stands for all rows or columns."""
    program = Program.linear(sp.csr_array(np.array(matrix, dtype=float)))
    by_row = {"row_lower": row_lower, "row_upper": row_upper}
    by_column = {"lower": lower, "upper": upper, "cost": cost}
    return replace(
        program,
        **{name: np.zeros(program.n_rows) + values for name, values in by_row.items()},
        **{name: np.zeros(program.n_columns) + values for name, values in by_column.items()},
    )


def scipy_optimum(program):
    """The optimum of an LP or a MILP: inf if it is infeasible, and -inf if it is unbounded."""
    if not program.n_columns:
        is_met = (program.row_lower <= 1e-9).all() and (program.row_upper >= -1e-9).all()
        return program.offset if is_met else np.inf
    found = milp(
        program.cost,
        integrality=program.integer,
        bounds=Bounds(program.lower, program.upper),
        constraints=LinearConstraint(program.matrix, program.row_lower, program.row_upper),
        options={"mip_rel_gap": 0, "presolve": False},
    )
    return found.fun + program.offset if found.success else {2: np.inf, 3: -np.inf}[found.status]


def violation(program, x):
    """The most by which a point misses a bound of a row or a column."""
    activity = program.matrix @ x
    rows = program.row_lower - activity, activity - program.row_upper
    return np.concatenate([*rows, program.lower - x, x - program.upper]).max(initial=0.0)


def dense_matrix(factored):
    """`S + W @ V`, multiplied out by NumPy."""
    matrix, inner = factored.sparse_part.matrix.toarray(), factored.inner.toarray()
    for block in factored.blocks:
        matrix[block.rows] += block.weights @ inner[block.summed]
    return matrix


def _bounds_around(rng, values):
    """Return bounds that are equal, one-sided, two-sided or absent, and duals that fit them."""
    kind = rng.choice(5, len(values), p=[0.1, 0.2, 0.2, 0.45, 0.05])
    below, above = np.array([[0, 1, np.inf, 1, np.inf], [0, np.inf, 1, 1, np.inf]])[:, kind]
    duals = rng.uniform(np.isfinite(above) * -1.0, np.isfinite(below) * 1.0)
    return values - below, values + above, duals


def factored_lp(rng, groups, heights=(8, 8, 8)):
    """Return a factored LP, its `row_block`, and the same LP multiplied out.

    It has dense blocks of these `heights`, two sparse linking rows that belong to no block, and
    `groups` of so many private rows, all in random order. It is built around a feasible primal and
    dual point, so it has an optimum.
    """
    n_columns, width = 80, 10
    labels = [np.repeat(np.arange(len(heights)), heights), [-1, -1], np.full(sum(groups), PRIVATE)]
    row_block = rng.permutation(np.concatenate(labels))

    def sparse(n_rows, density):
        return rng.normal(size=(n_rows, n_columns)) * (rng.random((n_rows, n_columns)) < density)

    blocks = [
        DenseBlock(
            np.flatnonzero(row_block == k),
            slice(width * k, width * (k + 1)),
            rng.normal(size=(height, width)),
        )
        for k, height in enumerate(heights)
    ]
    inner = sp.csr_array(sparse(width * len(heights), 0.1))
    own = sparse(len(row_block), 0.04)
    private = np.flatnonzero(row_block == PRIVATE)
    own[private] = 0.0
    for k, rows in enumerate(np.split(private, np.cumsum(groups, dtype=int))[:-1]):
        own[rows, 6 * k : 6 * k + 6] = rng.normal(size=(len(rows), 6))

    matrix = dense_matrix(FactoredLp(Program.linear(sp.csr_array(own)), blocks, inner))
    x = rng.uniform(-5, 5, n_columns)
    lower, upper, reduced_costs = _bounds_around(rng, x)
    row_lower, row_upper, duals = _bounds_around(rng, matrix @ x)
    # Every row gets at least one bound.
    row_upper = np.where(np.isinf(row_lower), matrix @ x + 1, row_upper)
    program = lp(matrix, row_lower, row_upper, lower, upper, reduced_costs + duals @ matrix)
    program = replace(program, offset=100.0)
    return FactoredLp(replace(program, matrix=sp.csr_array(own)), blocks, inner), row_block, program
