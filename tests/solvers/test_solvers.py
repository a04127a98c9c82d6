"""Solver options, limits and interruptions."""

import os
import signal
import threading

import linopy
import numpy as np
import pytest
import scipy.sparse as sp
from reference import EXACT, blocks, close, optimum, price, small_market

from pypsa_chp import PricingError, PricingWarning, examples
from pypsa_chp.solvers import solver
from pypsa_chp.solvers.backends.dialects import SolverCall
from pypsa_chp.solvers.backends.external import solve_external
from pypsa_chp.solvers.program import Program, Solution

# Options under which each solver gives up before it has a solution.
HOPELESS = {
    "highs": {"mip_max_nodes": 0, "mip_heuristic_run_feasibility_jump": False, "presolve": "off"},
    "scip": {"limits/nodes": 0},
    "gurobi": {"NodeLimit": 0, "Heuristics": 0, "Presolve": 0},
    "cbc": {"maxNodes": 0, "heuristicsOnOff": "off", "cuts": "off"},
    "cplex": {"mip.limits.nodes": 0, "mip.strategy.heuristicfreq": -1},
}
OTHERS = ["scip", "gurobi", "cbc", "cplex", "glpk"]


def installed(name):
    if name not in linopy.available_solvers:
        pytest.skip(f"{name} is not installed")
    return name


def binary_program(matrix, sides):
    count = matrix.shape[1]
    zeros, ones = np.zeros(count), np.ones(count)
    sides = np.asarray(sides, dtype=float)
    matrix = sp.csr_array(matrix.astype(float))
    return Program(matrix, sides, sides, zeros, ones, ones, zeros, ones > 0, np.full(count, -1))


@pytest.mark.slow
def test_any_number_of_threads_works_before_and_after_pypsas_own_solves():
    expected = optimum(small_market()).objective
    for threads in (1, np.int64(3), 2):
        result = price(small_market(), solver_options={"threads": threads})
        assert result.schedule_cost.item() == close(expected)
    assert small_market().optimize(solver_options=EXACT | {"threads": 4}) == ("ok", "optimal")
    assert price(small_market(), solver_options={"threads": 1}).schedule_cost == close(expected)


@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.slow
def test_a_solvers_own_limit_ends_the_search_with_its_words(name):
    options = {"solver_name": installed(name), "solver_options": HOPELESS[name]}
    with pytest.raises(PricingError, match=f"'{name}' stopped without a schedule") as caught:
        price(blocks(), schedule_time_limit=None, **options)
    assert "infeasible" not in str(caught.value)


@pytest.mark.parametrize("name", OTHERS)
def test_a_time_out_is_neither_fatal_nor_infeasible(name):
    sizes = np.random.default_rng(0).integers(1, 100, (7, 60))
    program = binary_program(sizes, sizes.sum(axis=1) // 2)
    found = solve_external(program, SolverCall.of(installed(name), {}, 0.0, 1, None))
    assert (found.status, found.x) == ("limit", None)


@pytest.mark.parametrize("name", OTHERS)
def test_a_program_without_a_whole_solution_is_infeasible(name):
    program = binary_program(np.array([[2, 4, 6]]), [5])
    call = SolverCall.of(installed(name), {}, 0.0, np.inf, None)
    assert solve_external(program, call).status == "infeasible"


@pytest.mark.parametrize("name", OTHERS[:-1])
def test_a_solver_takes_a_start_that_it_could_not_find(name):
    rng = np.random.default_rng(0)
    sizes, start = rng.integers(1, 100, (7, 60)), rng.integers(0, 2, 60).astype(float)
    call = SolverCall.of(installed(name), {}, 0.5, np.inf, nodes=1)
    program = binary_program(sizes, sizes @ start)
    assert solve_external(program, call).x is None
    found = solve_external(program, call, start)
    assert (found.x, found.objective) == (close(start), close(start.sum()))


def test_a_named_solver_starts_from_our_schedule(monkeypatch):
    n, starts = small_market(), []

    def recording(program, call, start):
        if program.integer.any():
            starts.append(program.value(start))
        return solve_external(program, call, start)

    monkeypatch.setattr(solver, "solve_external", recording)
    result = price(n, solver_name="scip", mip_gap=None)
    assert starts == close([optimum(n).objective])
    assert result.schedule_gap < 1.01e-4


def test_the_search_goes_on_after_a_round_without_a_solution(monkeypatch):
    n = small_market(np.tile([45, 120, 160, 70, 95], 12))
    expected = optimum(n).objective
    rounds = []

    def first_fails(program, *rest):
        rounds.append(program.integer.any())
        return Solution("limit") if len(rounds) == 1 else solve_external(program, *rest)

    monkeypatch.setattr("pypsa_chp.commitment.reduced_cost_fixing.FIRST_EXTRA", 1)
    monkeypatch.setattr("pypsa_chp.commitment.search.rounded", lambda *arguments: None)
    monkeypatch.setattr(solver, "solve_external", first_fails)
    assert price(n, solver_name="scip").schedule_cost.item() == close(expected)
    assert sum(rounds) > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["highs", "scip"])
def test_ctrl_c_stops_a_search_without_a_time_limit(name, monkeypatch):
    mixed, timer = solver.Solver.mixed, threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT))

    def interrupted(*args, **kwargs):
        if timer.ident is None:
            timer.start()
        return mixed(*args, **kwargs)

    monkeypatch.setattr(solver.Solver, "mixed", interrupted)
    if name == "scip":  # it keeps Python's lock, so the signal must come from another process
        command = f"(sleep 2; kill -INT {os.getpid()}) &"
        timer = threading.Timer(0, os.system, (command,))
    n = blocks(7, 60)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            price(n, schedule_time_limit=None, solver_name=name, assign=True)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert caught.value.result.certificate_gap <= 1e-7
    assert n.generators_t.p.empty


def test_messages_state_what_was_measured():
    n = small_market()
    n.generators.loc["peaker", "sign"] = 1e16
    with pytest.raises(PricingError, match=r"coefficients from 1 to 1e\+16"):
        price(n)
    with pytest.warns(PricingWarning, match="stopped at time_limit, with"):
        price(examples.day_ahead(), schedule=None, time_limit=0)
