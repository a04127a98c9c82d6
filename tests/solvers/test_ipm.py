"""The interior point method, against SciPy's solution of the same LP multiplied out."""

import numpy as np
import pytest
import scipy.sparse as sp
from random_programs import factored_lp, scipy_optimum, violation
from threadpoolctl import threadpool_info, threadpool_limits

from pypsa_chp.solvers.ipm import normal_equations, predictor_corrector
from pypsa_chp.solvers.ipm.predictor_corrector import StartingPoint, solve_ipm
from pypsa_chp.solvers.time_limit import TimeLimit, TimeLimitError
from pypsa_chp.tolerances import INTERIOR_GAP

GROUPS = (3, 1, 2, 3, 1)


def solved(lp, row_block, accuracy=INTERIOR_GAP, start=None):
    start = start or StartingPoint(
        np.zeros(lp.sparse_part.n_columns), np.zeros(lp.sparse_part.n_rows), 1.0
    )
    return solve_ipm(lp, row_block, start, accuracy)


def assert_optimal(program, found):
    optimum = pytest.approx(scipy_optimum(program), rel=1e-7)
    assert violation(program, found.x) <= 1e-7
    assert program.value(found.x) == optimum
    assert program.dual_bound(found.duals) == optimum


@pytest.mark.parametrize("heights", [(8, 8, 8), (20, 3, 17)])
@pytest.mark.parametrize("groups", [(), (1,), GROUPS])
def test_the_point_is_feasible_and_its_duals_prove_it_optimal(groups, heights):
    rng = np.random.default_rng(len(groups))
    for _ in range(4):
        lp, row_block, program = factored_lp(rng, groups, heights)
        assert_optimal(program, solved(lp, row_block))


@pytest.mark.parametrize("error", [0, 1e-3, 1, 100])
def test_the_optimum_is_reached_from_near_and_far(error):
    rng = np.random.default_rng(0)
    for _ in range(4):
        lp, row_block, program = factored_lp(rng, GROUPS)
        best = solved(lp, row_block)
        x, duals = (rng.normal(values, error) for values in (best.x, best.duals))
        assert_optimal(program, solved(lp, row_block, start=StartingPoint(x, duals, 1.0)))


def test_a_good_start_saves_steps(monkeypatch):
    lp, row_block, _ = factored_lp(np.random.default_rng(0), GROUPS)
    best = solved(lp, row_block)
    monkeypatch.setattr(predictor_corrector, "MOST_STEPS", 5)
    assert solved(lp, row_block) is None
    assert solved(lp, row_block, start=StartingPoint(best.x, best.duals, 1.0)) is not None


@pytest.mark.parametrize("seed", range(3))
def test_an_early_stop_still_gives_a_close_lower_bound_and_its_true_residual(seed):
    lp, row_block, program = factored_lp(np.random.default_rng(seed), GROUPS)
    found, optimum = solved(lp, row_block, 1e-2), scipy_optimum(program)
    # The accuracy is relative to the objective at the start, which is the offset of 100.
    assert 1e-4 < optimum - program.dual_bound(found.duals) <= 1
    activity = program.matrix @ found.x
    outside = np.abs(activity - np.clip(activity, program.row_lower, program.row_upper))
    assert found.excess == pytest.approx(outside, abs=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_the_suggested_basis_is_that_of_the_optimal_vertex(seed):
    lp, row_block, program = factored_lp(np.random.default_rng(seed), GROUPS)
    found = solved(lp, row_block)
    vertex = found.vertex
    assert vertex.columns.sum() + vertex.rows.sum() == program.n_rows
    is_at_bound = (vertex.x == program.lower) | (vertex.x == program.upper)
    assert (is_at_bound == ~vertex.columns).all()
    assert vertex.x == pytest.approx(found.x, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_it_gives_up_on_an_infeasible_or_unbounded_lp(seed):
    lp, row_block, _ = factored_lp(np.random.default_rng(seed), (2,))
    first = sp.eye_array(1, lp.sparse_part.n_columns)
    infeasible = lp.grown_to(lp.sparse_part.with_rows(first, 1e3, np.inf).fixed([0], 0.0))
    unbounded = lp.grown_to(lp.sparse_part.with_columns(np.zeros(1), np.inf, -1.0))
    assert solved(infeasible, np.append(row_block, -1)) is None
    assert solved(unbounded, row_block) is None
    assert solved(unbounded, row_block, 1e-2) is None


def test_it_gives_up_on_an_lp_too_large_for_dense_algebra(monkeypatch):
    lp, row_block, _ = factored_lp(np.random.default_rng(0), ())
    monkeypatch.setattr(normal_equations, "MOST_BYTES", 8 * len(row_block) ** 2)
    assert solved(lp, row_block) is None


def test_it_heeds_the_time_limit():
    lp, row_block, _ = factored_lp(np.random.default_rng(0), ())
    with pytest.raises(TimeLimitError), TimeLimit(0).running():
        solved(lp, row_block)


def test_blas_keeps_its_threads():
    lp, row_block, _ = factored_lp(np.random.default_rng(0), ())
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        assert solved(lp, row_block, 1e-3) is not None
        assert threadpool_info() == before
