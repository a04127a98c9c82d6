"""An LP's optimal face, and the point of least norm on it."""

from dataclasses import replace

import numpy as np
import pytest
from random_programs import lp, scipy_optimum
from reference import close

from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.optimal_face import min_norm_optimum


@pytest.mark.parametrize("seed", range(5))
def test_the_face_holds_all_optimal_points_and_no_others(seed):
    """A second objective has the same least value there as under a cap on the first."""
    rng = np.random.default_rng(seed)
    program = lp(rng.integers(-1, 2, (5, 12)), -1, 2, -1, 1, rng.integers(-1, 2, 12))
    duals = Highs(program, {}).solve().duals
    face = program.face(program.reduced_cost(duals), duals, 1e-9)
    capped = program.with_rows(program.cost[None], -np.inf, scipy_optimum(program))
    for cost in rng.normal(size=(4, 12)):
        expected = scipy_optimum(replace(capped, cost=cost))
        assert scipy_optimum(replace(face, cost=cost)) == pytest.approx(expected, abs=1e-6)


def test_of_many_optima_the_least_is_taken():
    program = lp([[1, 1, 1, 1]], 6, np.inf, 0, 9, [2, 2, 2, 3])
    found = Highs(program, {}).solve()
    least = min_norm_optimum(program, found.x, found.duals, np.array([1.0, 2, 2, 1]))
    assert least == close([3, 1.5, 1.5, 0])
