"""Factored matrices, their normal equations and the Schur complement, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from random_programs import factored_lp

from pypsa_chp.solvers.ipm import normal_equations
from pypsa_chp.solvers.ipm.normal_equations import PRIVATE, NormalEquations
from pypsa_chp.solvers.ipm.schur import SchurComplement


def same(expected):
    return pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_a_factored_matrix_is_the_product_of_its_factors():
    rng = np.random.default_rng(0)
    lp, _, program = factored_lp(rng, (2, 1))
    x = rng.normal(size=program.n_columns)
    assert lp.times(x) == same(program.matrix @ x)
    assert lp.explicit().matrix.toarray() == same(program.matrix.toarray())


# Blocks of fewer than 16 rows are merged: these give one, four and two.
@pytest.mark.parametrize("heights", [(4, 5), (20, 16, 17, 3), (3, 30, 2, 2)])
@pytest.mark.parametrize("groups", [(), (1,), (3, 1, 2, 5, 1)])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_normal_equations_agree_with_the_dense_ones(groups, heights, threads, monkeypatch):
    monkeypatch.setattr(normal_equations, "cores", lambda: threads)
    monkeypatch.setattr(normal_equations, "ROWS_PER_THREAD", 1)
    rng = np.random.default_rng(len(groups))
    lp, row_block, program = factored_lp(rng, groups, heights)
    columns = np.flatnonzero(rng.random(program.n_columns) < 0.8)
    matrix, equations = (
        program.matrix.toarray()[:, columns],
        NormalEquations(lp, columns, row_block),
    )
    x, y = rng.normal(size=len(columns)), rng.normal(size=program.n_rows)
    assert equations.times(x) == same(matrix @ x)
    assert equations.transposed_times(y) == same(y @ matrix)
    for _ in range(2):  # a factorisation must leave nothing behind for the next
        d, e = 10 ** rng.uniform(-2, 1, len(x)), rng.uniform(0.1, 1, len(y))
        expected = np.linalg.solve(matrix * d @ matrix.T + np.diag(e), y)
        assert equations.factorise(d, e)(y) == same(expected)


@pytest.mark.parametrize("private", [False, True])
def test_a_system_that_is_not_positive_definite_is_refused(private):
    lp, row_block, program = factored_lp(np.random.default_rng(0), (2, 3))
    equations = NormalEquations(lp, np.arange(program.n_columns), row_block)
    e = np.where((row_block == PRIVATE) == private, -1e6, 1.0)
    with pytest.raises(np.linalg.LinAlgError):
        equations.factorise(np.ones(program.n_columns), e)


@pytest.fixture(params=range(3))
def eliminated(request):
    """A factorised matrix of 7 private and 6 shared rows, and the blocks P, B and C of its product.

    The private rows are a chain of three, a pair, a single row and one without entries.
    """
    rng = np.random.default_rng(request.param)
    pattern = rng.random((13, 16)) < 0.3
    pattern[:7] = False
    for row, first in ((0, 0), (1, 8), (2, 2), (4, 11), (5, 4), (6, 9)):
        pattern[row, first : first + 3] = True
    matrix = rng.normal(size=pattern.shape) * pattern
    d, diagonal = rng.uniform(0.1, 10, 16), rng.uniform(0.1, 1, 7)
    schur = SchurComplement(sp.csr_array(matrix), 7)
    schur.factorise(d, diagonal)
    product = matrix * d @ matrix.T
    return schur, product[:7, :7] + np.diag(diagonal), product[:7, 7:], product[7:, 7:]


def test_the_terms_of_the_groups_add_up_to_the_schur_complement(eliminated):
    schur, p, b, c = eliminated
    members, rows, _ = schur.shared_members()
    weights = np.random.default_rng(0).normal(size=(4, 6))
    spans = np.array([(4 * row, 4, 0) for row in range(6)])
    right = np.zeros((6, 4))
    schur.add_products(members, rows, weights.T.ravel(), spans, 0, right)
    half = weights @ right
    assert half + half.T == same(weights @ (c - b.T @ np.linalg.solve(p, b)) @ weights.T)


def test_the_substitutions_are_those_of_block_elimination(eliminated):
    schur, p, b, _ = eliminated
    side, on_shared = np.split(np.random.default_rng(0).normal(size=13), [7])
    private, shared = np.split(schur.forward(side), [7])
    assert shared == same(-b.T @ np.linalg.solve(p, side))
    expected = np.linalg.solve(p, side - b @ on_shared)
    assert schur.backward(np.append(private, on_shared)) == same(expected)
