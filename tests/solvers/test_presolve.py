"""Presolve keeps the optimum, against SciPy's solution of the original program."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from random_programs import lp, scipy_optimum, violation

from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.presolve import bound_squares, presolve, subproblem
from pypsa_chp.solvers.program import Program

INF = np.inf


def same(expected):
    return pytest.approx(expected, abs=1e-6)


def reducible(rng, integer=False):
    """Return a program with fixed columns and singleton, forcing and redundant rows, and a point.

    The point is feasible, and all numbers but the costs are whole, so that ties are exact.
    """
    n_rows, n_columns = 12, 14
    matrix = np.zeros((n_rows, n_columns))
    for row in matrix:
        columns = rng.choice(n_columns, rng.choice([0, 1, 1, 2, 2, 3, 5, 6]), replace=False)
        row[columns] = rng.choice([-3, -2, -1, 1, 2, 3], len(columns))
    x = rng.integers(-3, 4, n_columns).astype(float)
    below, above = rng.choice([0, 1, 3], (2, n_columns))
    row_below, row_above = rng.choice([0, 0, 1, 30, INF], (2, n_rows))
    rows = matrix @ x - row_below, matrix @ x + row_above
    program = lp(matrix, *rows, x - below, x + above, rng.normal(size=n_columns))
    return replace(program, integer=integer & (rng.random(n_columns) < 0.6), offset=7.0), x


@pytest.mark.parametrize("integer", [False, True])
def test_the_optimum_is_kept_and_the_restored_point_attains_it(integer):
    rng, shares = np.random.default_rng(0), []
    for _ in range(40):
        program, _ = reducible(rng, integer)
        small = presolve(program)
        found = Highs(small.program, {"mip_rel_gap": 0.0}).solve()
        x = small.restore(found).x
        assert [found.objective, program.value(x)] == same([scipy_optimum(program)] * 2)
        assert violation(program, x) <= 1e-6
        assert x[program.integer] == same(np.round(x[program.integer]))
        assert small.values + small.lift @ found.x == same(x)
        shares.append(small.program.matrix.nnz / program.matrix.nnz)
    assert 0.1 < np.mean(shares) < 0.6


def test_the_duals_of_kept_rows_are_optimal_in_the_original():
    """Optimal duals are those at which relaxing the rows into the objective loses nothing."""
    rng, n_priced = np.random.default_rng(1), 0
    for _ in range(40):
        program, _ = reducible(rng)
        keep = rng.random(program.n_rows) < 0.4
        small = presolve(program, keep)
        assert np.isin(np.flatnonzero(keep), small.rows).all()
        duals = small.restore(Highs(small.program, {}).solve()).duals * keep
        sides = np.select([duals > 1e-9, duals < -1e-9], [program.row_lower, program.row_upper])
        lagrangian = replace(
            program,
            row_lower=np.where(keep, -INF, program.row_lower),
            row_upper=np.where(keep, INF, program.row_upper),
            cost=program.cost - duals @ program.matrix,
            offset=program.offset + duals @ sides,
        )
        assert scipy_optimum(lagrangian) == same(scipy_optimum(program))
        n_priced += np.count_nonzero(duals)
    assert n_priced > 20


@pytest.mark.parametrize("integer", [False, True])
def test_a_program_is_found_infeasible_exactly_if_it_is(integer):
    rng, n_proven, n_feasible = np.random.default_rng(2), 0, 0
    for _ in range(60):
        program, _ = reducible(rng, integer)
        shift = rng.choice([0, -1.5, 0.5, 2], program.n_rows, p=[0.85, 0.05, 0.05, 0.05])
        lower, upper = program.row_lower + shift, program.row_upper + shift
        program = replace(program, row_lower=lower, row_upper=upper)
        small, optimum = presolve(program), scipy_optimum(program)
        assert (INF if small is None else scipy_optimum(small.program)) == same(optimum)
        n_proven, n_feasible = n_proven + (small is None), n_feasible + (optimum < INF)
    assert min(n_proven, n_feasible) > 10


def test_each_reduction_opens_the_next():
    """x0 = 2 leaves x1 + x2 >= 8, which forces both to 4. Only x3 + x4 >= 1 remains."""
    matrix = [[2, 0, 0, 0, 0], [1, 1, 1, 0, 0], [0, 0, -1, 1, 1], [0, 0, 0, 1, -1]]
    small = presolve(lp(matrix, [4, 10, -3, -4], [4, INF, INF, 4], 0, 4, [1, 2, 3, 4, 5]))
    assert (small.rows.tolist(), small.columns.tolist()) == ([2], [3, 4])
    assert small.values.tolist() == [2, 4, 4, 0, 0]
    assert (small.program.row_lower.tolist(), small.program.offset) == ([1], 22)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("row", [[1, 0], [1, 1]])
def test_a_row_that_is_missed_within_the_slack_is_met(row, keep):
    program, keep = lp([row], sum(row) + 1e-4, INF, 1, 1, 1), np.array([keep])
    assert presolve(program, keep, slack=1e-5) is None
    assert scipy_optimum(presolve(program, keep, slack=1e-3).program) == same(2)


def test_integer_columns_get_whole_bounds_that_forgive_rounding():
    program = lp(np.diag([2, -2, 1, 2]), [1, -7, 1 + 1e-9, 1], [7, -1, 3 - 1e-9, 7], 0, 9, 1)
    small = presolve(replace(program, integer=np.array([True, True, True, False]))).program
    assert (small.lower.tolist(), small.upper.tolist()) == ([1, 1, 1, 0.5], [3, 3, 3, 3.5])
    assert presolve(replace(lp([[4]], 1, 3, 0, 9, 1), integer=np.array([True]))) is None


def test_a_subproblem_is_the_program_with_the_other_columns_fixed():
    rng = np.random.default_rng(3)
    for _ in range(25):
        program, x = reducible(rng)
        is_free = rng.random(program.n_columns) < 0.6
        lower, upper = np.where(is_free, program.lower, x), np.where(is_free, program.upper, x)
        expected = scipy_optimum(replace(program, lower=lower, upper=upper))
        part = subproblem(program, program.matrix.tocsc(), np.flatnonzero(is_free), x)
        for small in (part, part.followed_by(presolve(part.program))):
            found = small.restore(Highs(small.program, {}).solve())
            assert [found.objective, program.value(found.x)] == same([expected] * 2)
            assert violation(program, found.x) <= 1e-6
            assert (found.x == x)[~is_free].all()


def test_a_subproblem_admits_a_point_that_misses_a_row_by_rounding():
    program, x = lp([[1, 1]], 3, 3, 0, [1, 2], 1), np.array([1, 1.999])
    part = subproblem(program, program.matrix.tocsc(), np.array([0]), x)
    assert scipy_optimum(part.program) == same(2.999)


def test_squared_columns_get_the_bounds_that_a_row_implies():
    """Under a single row, these are the least and the greatest value of the column."""
    rng, n_tightened = np.random.default_rng(4), 0
    for _ in range(30):
        lower, upper = rng.choice([-INF, -2, 0, 0], 3), rng.choice([INF, 1, 9, 9], 3)
        sides = [rng.choice([-INF, -1]), -1], [rng.choice([INF, 2]), 1]
        program = lp(rng.choice([-2, 1, 3], (2, 3)), *sides, lower, upper, 0)
        found = bound_squares(replace(program, quadratic=np.array([1.0, 0.5, 0])), np.array([0]))
        one_row = program.select(np.array([0]), np.arange(3))
        least = [scipy_optimum(replace(one_row, cost=unit)) for unit in np.eye(3)[:2]]
        most = [-scipy_optimum(replace(one_row, cost=-unit)) for unit in np.eye(3)[:2]]
        assert found.lower == same([*least, lower[2]])
        assert found.upper == same([*most, upper[2]])
        n_tightened += (found.lower > lower).sum() + (found.upper < upper).sum()
    assert n_tightened > 10


def test_a_program_leaves_scipy_nothing_to_sort_while_threads_read_it():
    unsorted = sp.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    matrix = Program.linear(unsorted).matrix
    assert (list(matrix.indices), list(matrix.data)) == ([0, 2], [2, 4])
