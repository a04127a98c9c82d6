"""The search without cuts, against SciPy's MILP."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from mixed import seeds
from random_programs import lp, scipy_optimum, violation

from pypsa_chp.commitment.lns.sub_mip import quick_solver
from pypsa_chp.solvers.backends.warm_lp import WarmLp
from pypsa_chp.solvers.branch_and_bound import BranchAndBound
from pypsa_chp.solvers.time_limit import NEVER
from pypsa_chp.solvers.work_limit import WorkLimit


def work(budget=np.inf):
    return WorkLimit(threading.Event(), budget)


def drawn(seed, rows=6, columns=14):
    """A MILP with binary, general integer and continuous columns, and a feasible point of it."""
    rng = np.random.default_rng(seed)
    upper = rng.choice([1.0, 1.0, 3.0], columns)
    integer = rng.random(columns) < 0.75
    point = np.where(integer, rng.integers(0, upper + 1), rng.uniform(0, upper))
    matrix = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.6)
    below, above = rng.choice([0.3, 2, np.inf], (2, rows))
    activity, cost = matrix @ point, rng.normal(size=columns)
    program = lp(matrix, activity - below, activity + above, 0, upper, cost)
    return replace(program, integer=integer, offset=rng.choice([-30.0, 0.0, 30.0])), point


def assert_valid(found, program, least):
    assert found.bound <= least + 1e-6 <= found.objective + 2e-6
    if found.x is not None:
        assert violation(program, found.x) <= 1e-6
        assert (found.x == found.x.round())[program.integer].all()
        assert program.value(found.x) == pytest.approx(found.objective, abs=1e-6)


@pytest.mark.parametrize("seed", seeds(40, quick=10))
def test_it_ends_within_the_gap_of_the_optimum(seed):
    program, point = drawn(seed)
    least = scipy_optimum(program)
    for gap, start in ((0.0, None), (0.0, point), (0.02, point)):
        found = BranchAndBound(program, gap, start, NEVER, work()).run(100_000)
        assert found.status == "optimal"
        assert_valid(found, program, least)
        assert found.objective - least <= gap * abs(found.objective) + 1e-6


@pytest.mark.parametrize("seed", seeds(20, quick=5))
def test_a_search_that_is_cut_short_has_a_true_bound_and_narrows_to_the_optimum(seed):
    program, point = drawn(seed)
    least = scipy_optimum(program)
    for nodes in (0, 1, 4, 12):
        search = BranchAndBound(program, 0.0, point, NEVER, work())
        assert_valid(search.run(nodes), program, least)
        assert scipy_optimum(search.narrowed()) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("seed", seeds(10, quick=3))
def test_highs_takes_over_a_sparse_milp_that_needs_many_nodes(seed, monkeypatch):
    monkeypatch.setattr("pypsa_chp.solvers.solver.PLAIN_NODES", 2)
    program, point = drawn(seed)
    least = scipy_optimum(program)
    found = quick_solver(work()).mixed(program, 1e-9, NEVER, start=point)
    assert_valid(found, program, least)
    assert found.objective == pytest.approx(least, abs=1e-6)


def test_no_whole_point_is_infeasible_but_no_work_is_only_a_limit():
    odd = replace(lp([[2, 2, 2]], 3, 3, 0, 1, [1, 2, 3]), integer=np.ones(3, dtype=bool))
    assert BranchAndBound(odd, 0.0, None, NEVER, work()).run(100).status == "infeasible"
    assert BranchAndBound(odd, 0.0, None, NEVER, work(1e-9)).run(100).status == "limit"


@pytest.mark.parametrize("seed", seeds(10, quick=3))
def test_a_warm_lp_has_the_optimum_from_any_point(seed):
    program, point = drawn(seed)
    least = scipy_optimum(program.relaxed())
    for near in (None, point, np.zeros_like(point), point + 7):
        assert WarmLp(program, near, NEVER, work()).solve_below().objective == pytest.approx(least)
    assert WarmLp(program, point, NEVER, work()).solve_below(least - 0.01).status == "infeasible"
