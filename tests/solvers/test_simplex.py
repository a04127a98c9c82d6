"""The numerical parts behind large grids and many investments, against plain linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from reference import Plain, add_unit, close, network, price, value
from scipy.optimize import linprog

from pypsa_chp.grid.lodf import Lodf
from pypsa_chp.grid.ptdf import Ptdf
from pypsa_chp.oracles.milp import MilpOracle
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.optimal_face import least_optimal
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.simplex import Vertex, pivot


def lp(matrix, row_lower, row_upper, upper, cost):
    count = len(cost)
    sides = (np.asarray(a, dtype=float) for a in (row_lower, row_upper, [0] * count, upper, cost))
    return Program(
        sp.csr_array(matrix), *sides, np.zeros(count), np.zeros(count, bool), np.full(count, -1)
    )


@pytest.mark.parametrize("seed", range(3))
def test_screening_finds_the_worst_of_all_outages(seed):
    rng, buses = np.random.default_rng(seed), 25
    starts = np.append(np.arange(buses), rng.integers(0, buses, 15))
    steps = np.append(np.ones(buses, int), rng.integers(1, buses, 15))
    ends = np.stack([starts, (starts + steps) % buses], axis=1)
    reactance, every = rng.uniform(0.1, 3, len(ends)), np.arange(len(ends))
    injection = rng.normal(size=(60, buses))
    injection -= injection.mean(axis=1, keepdims=True)
    incidence = np.eye(buses)[ends[:, 0]] - np.eye(buses)[ends[:, 1]]

    def flows(in_service):
        admittance = incidence * (in_service / reactance)[:, None]
        return injection @ (admittance @ np.linalg.pinv(incidence.T @ admittance)).T

    ptdf = Ptdf(buses, ends, reactance, every >= 0)
    intact = ptdf.flows(np.pad(injection, ((0, 0), (0, len(ends)))))
    assert intact == pytest.approx(flows(every >= 0), abs=1e-9)
    sizes = np.abs([flows(every != lost) for lost in every])
    floor = np.abs(intact) + rng.uniform(0, 2, len(ends))
    after, lost = Lodf(ptdf, every).worst(intact, floor)
    is_over = sizes.max(axis=0) > floor
    assert 0.1 < is_over.mean() < 0.9
    assert ((lost >= 0) == is_over).all()
    assert np.abs(after[is_over]) == pytest.approx(sizes.max(axis=0)[is_over])
    assert np.take_along_axis(sizes, lost[None], 0)[0][is_over] == close(np.abs(after[is_over]))


@pytest.mark.parametrize("seed", range(4))
def test_dormant_investments_leave_the_optimum_and_prove_it(seed):
    rng, plants, hours = np.random.default_rng(seed), 14, 6
    built = np.hstack([np.eye(plants * hours), -np.repeat(np.eye(plants), hours, axis=0)])
    balance = np.hstack([np.tile(np.eye(hours), plants), np.zeros((hours, plants))])
    load, running = rng.uniform(20, 100, hours), np.repeat(rng.uniform(5, 60, plants), hours)
    cost = np.append(running, np.append(0, rng.uniform(20, 300, plants - 1)))
    cost[:hours] = 150
    none = np.zeros(len(built))
    program = lp(
        np.vstack([balance, built]),
        np.append(load, none - np.inf),
        np.append(load, none),
        np.full(len(cost), 120),
        cost,
    )
    dormant = np.arange(len(cost)) > plants * hours
    found, _ = pivot(program, {}, Vertex.unknown(program, dormant))
    expected = linprog(cost, built, none, balance, load, (0, 120))
    assert expected.x[dormant].any()
    assert [found.objective, program.dual_bound(found.duals)] == close([expected.fun] * 2)


def test_of_many_optima_the_least_is_taken():
    program = lp([[1.0, 1, 1, 1]], [6], [np.inf], [9] * 4, [2, 2, 2, 3])
    found = Highs(program, {}).solve()
    least = least_optimal(program, found.x, found.duals, np.array([1.0, 2, 2, 1]))
    assert least == close([3, 1.5, 1.5, 0])


def test_extendable_committables_are_exact_with_and_without_a_milp(monkeypatch):
    n, answers, shortcut = network([60.0, 110, 30]), [], MilpOracle.shortcut
    n.add("Generator", "peaker", bus="bus", p_nom=300, marginal_cost=110)
    for i in range(12):
        sizes = {
            "p_nom_extendable": True,
            "p_nom_min": 15,
            "p_nom_max": 50,
            "capital_cost": 150 + 40 * i,
        }
        add_unit(n, f"g{i}", p_min_pu=0.6, marginal_cost=20 + i, start_up_cost=300, **sizes)
    monkeypatch.setattr(
        MilpOracle, "shortcut", lambda *a: answers.append(shortcut(*a)) or answers[-1]
    )
    result = price(n, schedule=None)
    assert value(result, "dual_value") == close(Plain(n).lagrangian(result))
    assert result.certificate_gap <= 1e-7
    assert 0 < answers.count(None) < len(answers)
