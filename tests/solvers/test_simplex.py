"""The simplex method with delayed pricing of investments, against SciPy's solution."""

import numpy as np
import pytest
from random_programs import lp, scipy_optimum
from reference import close

from pypsa_chp.solvers.simplex import Vertex, solve_simplex


@pytest.mark.parametrize("seed", range(4))
def test_investments_that_start_fixed_leave_the_optimum_and_prove_it(seed):
    rng, plants, hours = np.random.default_rng(seed), 14, 6
    built = np.hstack([np.eye(plants * hours), -np.repeat(np.eye(plants), hours, axis=0)])
    balance = np.hstack([np.tile(np.eye(hours), plants), np.zeros((hours, plants))])
    load, running = rng.uniform(20, 100, hours), np.repeat(rng.uniform(5, 60, plants), hours)
    cost = np.append(running, np.append(0, rng.uniform(20, 300, plants - 1)))
    cost[:hours] = 150
    none = np.zeros(len(built))
    rows = np.append(load, none - np.inf), np.append(load, none)
    program = lp(np.vstack([balance, built]), *rows, 0, 120, cost)
    is_investment = np.arange(len(cost)) > plants * hours
    found, _ = solve_simplex(program, {}, Vertex.unknown(program, is_investment))
    optimum = scipy_optimum(program)
    assert optimum < scipy_optimum(program.fixed(is_investment, 0.0)) - 1
    assert [found.objective, program.dual_bound(found.duals)] == close([optimum] * 2)
