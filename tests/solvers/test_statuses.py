"""A solver's limit, interrupt or failure is never read as infeasible, unbounded or optimal."""

import itertools
import re
import warnings
from dataclasses import replace
from types import SimpleNamespace

import clarabel
import highspy
import linopy
import numpy as np
import pytest
import scipy.sparse as sp
from grids import triangle
from internals import market_of
from reference import add_unit, close, price, small_market
from test_solvers import HOPELESS, OTHERS, binary_program, installed

from pypsa_chp import PricingError
from pypsa_chp.errors import SolverError
from pypsa_chp.grid.lazy import solve_convex
from pypsa_chp.solvers import solver
from pypsa_chp.solvers.backends.dialects import SolverCall
from pypsa_chp.solvers.backends.external import solve_external
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.backends.statuses import termination_of
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import Deadline

Model = highspy.HighsModelStatus
VERDICTS = ("kOptimal", "kInfeasible", "kUnbounded", "kUnboundedOrInfeasible")


def two_offers(**changes):
    """Offers of 10 MW at 1 and at 2 serve a load of 15 MW, for a cost of 20."""
    program = replace(
        Program.linear(sp.csr_array([[1.0, 1.0]])),
        row_lower=np.array([15.0]),
        lower=np.zeros(2),
        upper=np.full(2, 10.0),
        cost=np.array([1.0, 2.0]),
    )
    return replace(program, **{name: np.array(values) for name, values in changes.items()})


def ending_with(monkeypatch, status, only=None):
    """Let HiGHS report this status, for every run or for one. Return the list of its runs."""
    runs, run, real = [], highspy.Highs.run, highspy.Highs.getModelStatus

    def counted(self):
        runs.append(self)
        self.is_hit = only in (None, len(runs) - 1)
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", counted)
    monkeypatch.setattr(
        highspy.Highs, "getModelStatus", lambda self: status if self.is_hit else real(self)
    )
    return runs


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("name", [name for name in Model.__members__ if name not in VERDICTS])
def test_an_early_end_that_nobody_asked_for_raises_in_highs_words(monkeypatch, name, integer):
    status = Model.__members__[name]
    ending_with(monkeypatch, status)
    with pytest.raises(SolverError, match=highspy.Highs().modelStatusToString(status)):
        Solver().mixed(two_offers(integer=[integer] * 2), 0.0)


def test_an_lp_that_takes_too_many_pivots_is_solved_in_another_way(monkeypatch):
    monkeypatch.setattr("pypsa_chp.solvers.backends.highs.MOST_PIVOTS", 0)
    monkeypatch.setattr("pypsa_chp.solvers.backends.highs.SPARE_PIVOTS", 0)
    runs = ending_with(monkeypatch, None, only=-1)
    found = Highs(two_offers(), {"presolve": "off"}).solve()
    assert (found.status, found.objective) == ("optimal", close(20))
    assert len(runs) > 1


def test_the_pivots_of_earlier_solves_do_not_count_as_cycling(monkeypatch):
    monkeypatch.setattr("pypsa_chp.solvers.backends.highs.SPARE_PIVOTS", 0)
    runs, lp = ending_with(monkeypatch, None, only=-1), Highs(two_offers(), {"presolve": "off"})
    for cost in [[1.0, 2.0], [2.0, 1.0]] * 50:
        lp.set_cost(np.array(cost))
        assert lp.solve().objective == close(20)
    assert len(runs) == 100


def test_a_limit_that_was_asked_for_is_a_limit_but_memory_never_is(monkeypatch):
    options = {"simplex_iteration_limit": 0, "presolve": "off"}
    found = Highs(two_offers(), options).solve()
    assert (found.status, found.x, found.reason) == ("limit", None, "Iteration limit reached")
    ending_with(monkeypatch, Model.kMemoryLimit)
    with pytest.raises(SolverError, match="out of memory"):
        Highs(two_offers(), options).solve()


def mixed_market():
    """Units for the thermal oracle, the MILP one and the convex one, on a grid."""
    n = triangle()
    bus = n.buses.index[0]
    add_unit(n, "coal", bus=bus, p_nom=60, p_min_pu=0.6, marginal_cost=5, start_up_cost=300)
    sizes = {"p_nom_extendable": True, "p_nom_min": 15, "p_nom_max": 50, "capital_cost": 4}
    add_unit(n, "new", bus=bus, p_min_pu=0.6, marginal_cost=6, start_up_cost=90, **sizes)
    n.add("StorageUnit", "battery", bus=bus, p_nom=5, state_of_charge_initial=5)
    return n


@pytest.mark.slow
def test_whichever_solve_stops_the_result_is_right_or_the_cause_is_named(route):
    status = Model.kMemoryLimit
    n, options = mixed_market(), {"schemes": ["lmp", "chp", "min_make_whole"], "ranges": True}
    with pytest.MonkeyPatch.context() as patch:
        runs = ending_with(patch, status, only=-1)
        right = price(n, **options)
    words, errors = highspy.Highs().modelStatusToString(status), 0
    for only in range(0, len(runs), 5):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ending_with(patch, status, only)
            try:
                result = price(n, **options)
            except PricingError as error:
                assert words in str(error)
                assert not re.search("infeasible|unbounded", str(error))
                errors += 1
                continue
        if not any(words in str(warning.message) for warning in said):
            for name in ("total_uplift", "max_profit", "price_lower", "price_upper"):
                assert result[name].values == pytest.approx(
                    right[name].values, abs=1e-5, nan_ok=True
                )
    assert errors


def test_a_lack_of_memory_is_not_called_an_unbounded_network(monkeypatch):
    ending_with(monkeypatch, Model.kMemoryLimit)
    with pytest.raises(PricingError, match=r"^HiGHS ran out of memory"):
        price(small_market())


def test_a_limit_while_an_unbounded_lp_is_checked_against_the_grid_is_a_limit(monkeypatch):
    monkeypatch.setattr("pypsa_chp.network.model.grid_plan.LEAST_BRANCHES", 1)
    market = market_of(triangle())
    statuses = itertools.chain([Model.kUnbounded], itertools.repeat(Model.kTimeLimit))
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: self.reported)
    monkeypatch.setattr(
        highspy.Highs, "run", lambda self: setattr(self, "reported", next(statuses))
    )
    arguments = market.program, market.grid, market.system, None, Deadline.after(1000)
    assert solve_convex(Solver(), *arguments).solution.status == "limit"


def clarabel_ending_with(monkeypatch, status):
    ended = SimpleNamespace(solve=lambda: SimpleNamespace(status=status))
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *arguments: ended)


@pytest.mark.parametrize(
    "status",
    [
        "AlmostPrimalInfeasible",
        "AlmostDualInfeasible",
        "MaxIterations",
        "MaxTime",
        "NumericalError",
        "InsufficientProgress",
        "CallbackTerminated",
        "Unsolved",
    ],
)
def test_clarabel_without_a_proof_raises_in_its_words(monkeypatch, status):
    clarabel_ending_with(monkeypatch, status)
    with pytest.raises(SolverError, match=status):
        Solver().convex(two_offers(quadratic=[1.0, 0.0]))


@pytest.mark.parametrize("status", ["AlmostPrimalInfeasible", "AlmostDualInfeasible"])
def test_clarabels_near_verdict_gives_way_to_a_proven_one(monkeypatch, status):
    clarabel_ending_with(monkeypatch, status)
    short = two_offers(quadratic=[1.0, 0.0], row_lower=[25.0])
    paid = two_offers(quadratic=[1.0, 0.0], cost=[1.0, -2.0], upper=[10, np.inf])
    assert [solver.solve_conic(p, np.inf, False).status for p in (short, paid)] == [
        "infeasible",
        "unbounded",
    ]


def test_a_miqp_is_not_called_optimal_on_tangents_alone(monkeypatch):
    """x**2 + 2 * y**2 with x + y >= 15 is least at (10, 5). The binary changes nothing."""
    program = two_offers(quadratic=[1.0, 2.0], cost=[0.0, 0.0], upper=[1000.0, 1000.0])
    entries = sp.csr_array([[-1.0]])
    program = program.with_columns(np.zeros(1), 1.0, 1.0, integer=True, entries=entries)
    clarabel_ending_with(monkeypatch, "NumericalError")
    found = Solver().mixed(program, 1e-9)
    assert (found.status, found.objective) == ("optimal", close(150))


@pytest.mark.parametrize(
    ("name", "condition", "status", "ending", "words"),
    [
        ("gurobi", "optimal", 10, "limit", "solution limit"),
        ("gurobi", "internal_solver_error", 17, "limit", "memory limit"),
        ("gurobi", "other", 12, "failed", "numerical"),
        ("gurobi", "user_interrupt", 11, "interrupted", "11"),
        ("gurobi", "infeasible_or_unbounded", 4, "infeasible_or_unbounded", "4"),
        ("copt", "unknown", "10", "interrupted", "aborted"),
        ("cplex", "infeasible", "time limit exceeded, no integer solution", "limit", "time"),
        ("cplex", "unknown", "optimal face is unbounded", "failed", "face"),
        ("cplex", "unknown", "aborted, no integer solution", "interrupted", "aborted"),
        ("cplex", "error", "error termination", "failed", "error"),
        ("cbc", "unknown", "Stopped on time - objective value 3", "limit", "time"),
        ("cbc", "unknown", "Integer infeasible - objective value 3", "infeasible", "Integer"),
        ("glpk", "infeasible_or_unbounded", "undefined", "undefined", "undefined"),
        ("glpk", "unknown", "infeasible (intermediate)", "limit", "intermediate"),
        ("glpk", "unknown", "", "failed", "unknown"),
        ("scip", "terminated_by_limit", "memlimit", "limit", "memlimit"),
        ("scip", "optimal", "gaplimit", "optimal", "gaplimit"),
    ],
)
def test_a_solvers_own_status_comes_before_linopys_reading(name, condition, status, ending, words):
    found = termination_of(name, condition, status)
    assert found[0] == ending
    assert words in found[1]


def market_split():
    sizes = np.random.default_rng(0).integers(1, 100, (7, 60))
    return binary_program(sizes, sizes.sum(axis=1) // 2)


@pytest.mark.parametrize("name", ["scip", "gurobi", "cplex"])
def test_a_limit_without_a_solution_keeps_the_solvers_words(name):
    found = solve_external(
        market_split(), SolverCall.of(installed(name), HOPELESS[name], 0, 60, None)
    )
    assert (found.status, found.x) == ("limit", None)
    assert re.search("node ?limit", found.reason)


def test_an_optimum_that_cannot_be_read_is_a_failure_and_not_a_limit(monkeypatch):
    def unreadable(*arguments):
        raise OSError("the disk is full")

    monkeypatch.setattr(linopy.solvers, "_solution_from_names", unreadable)
    with pytest.raises(PricingError, match="the disk is full"):
        solve_external(two_offers(), SolverCall.of(installed("scip"), {}, 0.0, np.inf, None))


@pytest.mark.parametrize("name", ["highs", *OTHERS])
def test_an_lp_is_infeasible_or_unbounded_only_if_it_is(name):
    short = two_offers(row_lower=[25.0])
    paid = two_offers(cost=[1.0, -2.0], upper=[10, np.inf])
    call = SolverCall.of(installed(name), {}, 0.0, np.inf, None)
    found = [solve_external(program, call).status for program in (two_offers(), short, paid)]
    assert found == ["optimal", "infeasible", "unbounded"]


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("highs", "objective_bound"),
        ("gurobi", "Cutoff"),
        ("cbc", "cutoff"),
        ("cplex", "mip.tolerances.uppercutoff"),
    ],
)
def test_a_cutoff_below_the_optimum_proves_no_infeasibility(name, option):
    found = Solver(installed(name), {option: 5.0}).mixed(two_offers(integer=[True] * 2), 0.0)
    assert found.status == "limit" or found.objective == close(20)
    assert found.bound <= 20 + 1e-6


def test_an_absolute_gap_lowers_the_bound():
    scip = Solver(installed("scip"), {"limits/absgap": 7.0})
    found = scip.mixed(two_offers(integer=[True] * 2), 0.0)
    assert found.bound == close(found.objective - 7)
