"""The search for a schedule: what it finds, when it ends, and what is left if it fails."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from grids import meshed, outages_of, secured, softened, triangle
from mixed import SCALE, seeds
from reference import (
    Plain,
    add_backstop,
    add_unit,
    blocks,
    close,
    curve,
    heard,
    network,
    optimum,
    price,
    random_network,
    small_market,
    value,
)
from validate import violations

import pypsa_chp
from pypsa_chp import PricingError, Reserve, examples, pipeline
from pypsa_chp.commitment import reduced_cost_fixing, search
from pypsa_chp.commitment.lns import sub_mip
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import SolverError
from pypsa_chp.grid.lazy import solve_convex
from pypsa_chp.solvers.solver import Solver


@pytest.fixture
def local(monkeypatch):
    """Treat every market as too large to be solved whole at once."""
    monkeypatch.setattr(search, "SMALL", 0)


@pytest.fixture
def only_local(local, monkeypatch):
    """Leave the large neighbourhood search on its own, without the whole MILP."""
    monkeypatch.setattr(search._ScheduleSearch, "_close_gap", lambda *args, **kwargs: None)
    monkeypatch.delattr(reduced_cost_fixing.ReducedCostFixing, "solve")


def failing(*args, **kwargs):
    raise SolverError("HiGHS failed.")


def drawn(seed):
    costs = ("linear", "piecewise", "quadratic") if seed % 3 else ("linear",)
    return random_network(seed, snapshots=10, units=6, grid=bool(seed % 2), costs=costs)


@pytest.mark.parametrize("seed", seeds(8, quick=2))
def test_the_default_finds_the_optimum_of_a_small_market(seed, monkeypatch):
    n = drawn(seed)
    least = Plain(n).optimum()
    for small in (search.SMALL, 0):
        monkeypatch.setattr(search, "SMALL", small)
        solved = n.copy()
        result = price(solved, mip_gap=None, assign=True)
        cost, gap = result.schedule_cost.item(), result.schedule_gap.item()
        assert cost == pytest.approx(least, rel=1e-4)
        assert cost * (1 - gap) <= least + 1e-3
        assert violations(solved) == {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3 * SCALE))
def test_neighbourhoods_alone_find_a_secure_schedule(seed, only_local, route):
    n = meshed(seed, snapshots=6)
    outages = outages_of(n)
    least = secured(n, outages).objective
    result = price(n, contingencies=True, mip_gap=None, assign=True)
    assert violations(n, outages) == {}
    assert least - 1e-3 <= result.schedule_cost.item() <= 1.01 * least


def budgeted(n):
    n.generators.loc["gas", "e_sum_max"] = 150.0
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, efficiency_store=0.9)
    n.generators.loc["coal", "carrier"] = "coal"
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", constant=500)
    return {}


def building(n):
    sizes = {"p_nom_extendable": True, "p_nom_min": 30, "p_nom_max": 90, "capital_cost": 50}
    add_unit(n, "new", p_min_pu=0.7, marginal_cost=15, start_up_cost=300, **sizes)
    add_unit(n, "modules", p_nom=60, p_nom_mod=20, p_min_pu=0.9, marginal_cost=12)
    return {}


def uncertain(n):
    n.set_scenarios({"low": 0.4, "high": 0.6})
    n.loads_t.p_set["high", "load"] *= 1.3
    return {}


def curved(n):
    add_unit(n, "steam", p_nom=70, p_min_pu=0.5, marginal_cost=curve([0.6, 1.0], [30.0, 18.0]))
    return {}


def reserved(n):
    return {"reserves": Reserve("spinning", 30, providers=["coal", "gas", "peaker"], maximum=20)}


@pytest.mark.slow
@pytest.mark.parametrize("change", [budgeted, building, uncertain, curved, reserved])
def test_every_kind_of_participant_takes_part_in_the_local_search(change, request):
    n = small_market([45, 120, 160, 70, 55, 95, 130])
    options = change(n)
    least = price(n, **options).schedule_cost.item()
    request.getfixturevalue("only_local")
    cost = price(n, mip_gap=None, **options).schedule_cost.item()
    assert least - 1e-3 <= cost <= 1.01 * least


def test_a_myopic_commitment_finds_a_schedule_far_from_the_hull_solution(only_local, monkeypatch):
    """The hull runs half of `huge`, which can never run. Its minimum times defeat the sweep."""
    n, calls, commit = network([50.0] * 12), [], search.myopic_commitment
    add_unit(n, "huge", p_nom=100, p_min_pu=0.8, marginal_cost=10, min_up_time=12)
    add_unit(n, "small", p_nom=60, p_min_pu=0.5, marginal_cost=40, min_up_time=12)
    monkeypatch.setattr(search, "myopic_commitment", lambda *a: calls.append(1) or commit(*a))
    assert price(n, mip_gap=None).schedule_cost.item() == close(12 * 50 * 40)
    assert calls


@pytest.mark.slow
def test_a_gap_is_proven_beside_the_local_search(local):
    n = drawn(3)
    result, text = heard(price, n)
    assert result.schedule_cost.item() == close(Plain(n).optimum())
    assert result.schedule_gap <= 2e-9 < 1e-4 < value(result, "total_uplift") / result.schedule_cost
    assert not text


@pytest.mark.slow
@pytest.mark.parametrize("gap", [None, 1e-4])
def test_the_schedule_does_not_depend_on_the_threads_timing(gap, local, monkeypatch):
    n, run = examples.day_ahead(), sub_mip.SubMip.solve
    first, text = heard(price, n, mip_gap=gap)
    delays = np.random.default_rng(0)
    pause = threading.Event().wait
    monkeypatch.setattr(
        sub_mip.SubMip, "solve", lambda *a: pause(0.2 * delays.random() ** 3) or run(*a)
    )
    assert price(n, mip_gap=gap).equals(first)
    assert not text


@pytest.mark.slow
def test_a_stall_is_no_cause_for_a_warning_unless_a_gap_was_asked_for(only_local):
    result, text = heard(price, small_market(), mip_gap=None)
    assert not text
    assert result.schedule_gap.item() == close(value(result, "total_uplift") / result.schedule_cost)
    assert "above mip_gap=0.0001" in heard(price, small_market(), mip_gap=1e-4)[1]


def test_a_time_limit_of_zero_still_gives_a_schedule(local):
    n = drawn(3)
    _, text = heard(price, n, mip_gap=None, schedule_time_limit=0, assign=True)
    assert "stopped at schedule_time_limit" in text
    assert violations(n) == {}


def test_numerical_trouble_ends_one_sub_mip_only(only_local, monkeypatch):
    calls, mixed = [], Solver.mixed

    def unreliable(*args, **kwargs):
        calls.append(1)
        return (failing if len(calls) % 3 == 1 else mixed)(*args, **kwargs)

    monkeypatch.setattr(Solver, "mixed", unreliable)
    n = drawn(0)
    assert price(n, mip_gap=None).schedule_cost.item() <= 1.02 * Plain(n).optimum()
    assert len(calls) > 3


def test_numerical_trouble_in_the_whole_milp_leaves_the_local_search(monkeypatch):
    monkeypatch.setattr(reduced_cost_fixing, "solve_mixed", failing)
    result, text = heard(price, small_market())
    assert result.schedule_cost.item() == close(optimum(small_market()).objective)
    assert "stopped early" in text


def test_the_hull_prices_outlive_a_market_without_a_schedule():
    n = network([30.0])
    add_unit(n, "block", p_nom=50, p_min_pu=1, marginal_cost=10, start_up_cost=100)
    with pytest.raises(PricingError, match="infeasible") as caught:
        price(n, assign=True)
    assert caught.value.result.marginal_price.values.ravel() == close([12])
    assert caught.value.result.identical(price(n, schedule=None))
    assert "convex_hull_price" not in n.buses_t
    n.loads_t.p_set += 30
    with pytest.raises(PricingError, match="infeasible") as caught:
        price(n)
    assert caught.value.result is None


def test_the_progress_line_shows_the_cost_and_the_gap(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm.set_postfix_str", lambda self, text, _: shown.append(text))
    pypsa_chp.price(examples.schiro(), progress=True)
    assert "cost 1,850, gap 0.0e+00" in shown


@pytest.mark.slow
def test_the_validator_sees_each_kind_of_breach():
    n = triangle([90.0] * 3)
    add_unit(n, "slow", p_nom=40, p_min_pu=0.5, marginal_cost=99, min_up_time=2)
    n.generators.loc["slow", "ramp_limit_start_up"] = 0.5
    price(n, assign=True)
    assert violations(n) == {}
    assert violations(n, [("Line", "ab")]) == {"outages": close(25)}
    n.generators_t.status["slow"] = [1.0, 0.0, 0.0]
    n.generators_t.p["slow"] = [30.0, 0.0, 1.0]
    assert {k: v for k, v in violations(n).items() if "flows" not in k and k != "ratings"} == {
        "Generator maximum": close(1),
        "Generator ramp up": close(10),
        "Generator minimum times": 1,
        "balance": close(30),
    }
    n = softened(0)
    result = price(n, contingencies=True, assign=True)
    assert violations(n, outages_of(n), result.overload) == {}
    assert "outages" in violations(n, outages_of(n))


@pytest.mark.slow
def test_a_proof_that_would_take_long_ends_as_a_stall(monkeypatch):
    """Blocks that must meet four loads, or else shed: branching cannot close this gap."""
    monkeypatch.setattr(search, "BRIEF_WORK", 0.02)
    n = blocks(4, 30)
    add_backstop(n)
    result, text = heard(price, n, mip_gap=None, schedule_time_limit=None)
    assert result.schedule_gap > 0.01
    assert not text


def test_a_hull_solution_beyond_the_limits_is_no_start(local, reduced, monkeypatch):
    n, find = triangle(), search.find_schedule
    add_unit(n, "idle", p_nom=10, marginal_cost=90)

    def misled(oracles, compact, hull, *rest):
        x = solve_convex(Solver(), compact.program.relaxed(), intact(oracles.market.grid), [0])
        return find(oracles, compact, replace(hull, x=x.solution.x[: len(hull.x)]), *rest)

    def intact(grid):
        return replace(grid, branches=grid.branches.without_outages())

    monkeypatch.setattr("pypsa_chp.pipeline.find_schedule", misled)
    monkeypatch.setattr("pypsa_chp.problem.Problem.economic_dispatch", failing)
    result = price(n, contingencies=["ab"], schemes=["chp"], mip_gap=None)
    assert result.dispatch.values[0] == close([50, 40, 0])


@pytest.mark.parametrize("seed", seeds(2, quick=0))
def test_more_effort_never_gives_a_dearer_schedule(seed, local):
    n = random_network(seed + 20, snapshots=16, units=10, grid=bool(seed % 2), costs=("linear",))
    searches = [{"schedule_effort": effort, "mip_gap": None} for effort in (0, 0.05, 1)]
    costs = [price(n, **search).schedule_cost.item() for search in searches]
    assert (np.diff(costs) <= 1e-9 * abs(costs[0])).all()


def test_the_effort_decides_how_many_neighbourhoods_are_searched(only_local, monkeypatch):
    n, solve, solved = drawn(0), sub_mip.SubMip.solve, []
    monkeypatch.setattr(sub_mip.SubMip, "solve", lambda self: solved.append(self) or solve(self))
    results, counts = [], []
    for effort in (0, 1):
        solved.clear()
        results.append(price(n, mip_gap=None, schedule_effort=effort))
        counts.append(len(solved))
    assert 0 < counts[0] < counts[1]
    assert results[1].schedule_cost <= results[0].schedule_cost + 1e-6


def test_a_narrow_gap_is_searched_less_than_a_wide_one(only_local, monkeypatch):
    n, solve, solved = drawn(0), sub_mip.SubMip.solve, []
    monkeypatch.setattr(sub_mip.SubMip, "solve", lambda self: solved.append(self) or solve(self))
    monkeypatch.setattr("pypsa_chp.commitment.lns.stall.LEAST_SHARE", 1e-6)
    monkeypatch.setattr("pypsa_chp.commitment.lns.stall.SUB_MIPS", 1e-6)
    counts = []
    for wide_gap in (1e9, 1e-9):
        monkeypatch.setattr("pypsa_chp.commitment.lns.stall.WIDE_GAP", wide_gap)
        solved.clear()
        price(n, mip_gap=None)
        counts.append(len(solved))
    assert 0 < counts[0] < counts[1]


@pytest.mark.parametrize("effort", [-1, None, "1", np.nan])
def test_an_effort_that_is_no_amount_is_refused(effort):
    with pytest.raises(PricingError, match="schedule_effort must be a number that is not negative"):
        price(examples.schiro(), schedule_effort=effort)


@pytest.mark.parametrize("seed", seeds(2, quick=0))
def test_a_warm_started_dispatch_is_that_of_a_cold_start(seed, reduced, monkeypatch):
    n, built, hull = meshed(seed), [], pipeline.hull
    monkeypatch.setattr(pipeline, "hull", lambda *given: built.append(given[0]) or hull(*given))
    price(n, schedule=None, contingencies=outages_of(n))
    (problem,), random = built, np.random.default_rng(seed)
    market = problem.market

    def best_at(level):
        duals = level * random.uniform(0.5, 1.5, len(market.system))
        return Schedule.at(market, problem.oracles.respond(duals).x, -np.inf, solved=True)

    first, costs = problem.economic_dispatch(best_at(200)), set()
    assert first.basis is not None
    for schedule in map(best_at, (-50, 10, 20, 40, 80)):
        warm, cold = (problem.economic_dispatch(schedule, start) for start in (first, None))
        assert warm.lower == close(cold.lower)
        costs.add(round(cold.lower))
    assert len(costs) > 1


def test_the_penalty_rises_until_a_remedy_is_cheaper_than_the_slack(only_local, monkeypatch):
    """Rounding leaves 20 MW unserved, at a penalty below the cost of starting `large`."""
    monkeypatch.setattr("pypsa_chp.commitment.lns.search.RISE_WORK", 5e-4)
    monkeypatch.setattr("pypsa_chp.commitment.rounding.PENALTY", 0.1)
    monkeypatch.delattr(search, "myopic_commitment")  # so near the bound, repairs must suffice
    n = network([120.0] * 12)
    n.add("Generator", "base", bus="bus", p_nom=100, marginal_cost=10)
    add_unit(n, "large", p_nom=200, marginal_cost=30, stand_by_cost=1000)
    assert price(n, mip_gap=None).schedule_cost.item() == close(12 * (100 * 10 + 20 * 30 + 1000))
