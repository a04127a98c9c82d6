"""`time_limit` holds for every solve, and what is returned after it is true.

The clock here stands still, but for one second that passes in each solve.
"""

import warnings
from types import SimpleNamespace

import clarabel
import highspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import meshed, triangle
from reference import Plain, add_unit, close, network, price, small_market, value
from test_statuses import market_split, mixed_market, two_offers

from pypsa_chp import PricingError, PricingWarning
from pypsa_chp.colgen.optima.optimal_prices import OptimalPrices
from pypsa_chp.compiling import in_threads
from pypsa_chp.progress import announcing
from pypsa_chp.solvers import time_limit
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import TimeLimit, TimeLimitError, seconds_left


@pytest.fixture
def clock(monkeypatch):
    """`solves` lists the stage of each solve and the seconds that HiGHS was allowed for it."""
    clock = SimpleNamespace(now=0.0, pace=1.0, solves=[], stage="")
    monkeypatch.setattr(time_limit, "time", SimpleNamespace(monotonic=lambda: clock.now))
    run, conic = highspy.Highs.run, clarabel.DefaultSolver

    def tick(allowed):
        clock.now += clock.pace
        clock.solves.append((clock.stage, allowed))

    def timed_run(self):
        tick(self.getOptions().time_limit)
        return run(self)

    def timed_conic(*arguments):
        tick(arguments[-1].time_limit)
        return conic(*arguments)

    monkeypatch.setattr(highspy.Highs, "run", timed_run)
    monkeypatch.setattr(clarabel, "DefaultSolver", timed_conic)
    with announcing(lambda stage: setattr(clock, "stage", stage)):
        yield clock


def searching(clock):
    """Return the seconds allowed to each solve in a search for prices."""
    return [allowed for stage, allowed in clock.solves if stage.endswith(" prices")]


def heard(n, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", PricingWarning)
        result = price(n, **options)
    return result, " ".join(str(w.message) for w in said if w.category is PricingWarning)


def order_book(orders=6, steps=3, hours=4):
    """Orders of several steps under one binary each, as a user's rows."""
    rng = np.random.default_rng(0)
    names = pd.Index([f"{i}/{k}" for i in range(orders) for k in range(steps)], name="name")
    order = xr.DataArray(np.repeat(np.arange(orders), steps), [names])
    size = xr.DataArray(rng.uniform(20, 100, len(names)), [names])
    n = network(size.values.sum() * rng.uniform(0.2, 0.6, hours))
    offers = rng.uniform(30, 90, len(names))
    n.add("Generator", names, bus="bus", p_nom=size.values, marginal_cost=offers)
    n.add("Generator", "imports", bus="bus", p_nom=1e4, marginal_cost=180)

    def rows(n, snapshots, binary=True):
        kind = {"binary": True} if binary else {"lower": 0, "upper": 1}
        index = pd.RangeIndex(orders, name="order")
        taken = n.model.add_variables(coords=[index], name="taken", **kind).sel(order=order)
        output = n.model["Generator-p"].sel(name=names)
        n.model.add_constraints(output - taken * size <= 0, name="most")
        n.model.add_constraints(output - taken * 0.6 * size >= 0, name="least")

    return n, rows


@pytest.mark.parametrize("route", [True, False], ids=["commitments", "whole schedules"])
def test_an_order_book_stops_in_time_with_true_bounds(route, clock, monkeypatch):
    monkeypatch.setattr("pypsa_chp.oracles.response.Oracles.for_hull", lambda self: self)
    monkeypatch.setattr(
        "pypsa_chp.colgen.commitments.has_much_dispatch", lambda _, owners: route and len(owners)
    )
    n, rows = order_book()
    relaxed = n.copy()  # each order scales with its binary, so the LP is the hull
    relaxed.optimize(
        extra_functionality=lambda n, snapshots: rows(n, snapshots, binary=False),
        include_objective_constant=False,
        log_to_console=False,
    )
    clock.solves.clear()
    result, said = heard(n, extra_functionality=rows, schedule=None, time_limit=20)
    assert "stopped at time_limit" in said
    assert 20 <= len(searching(clock)) <= 22
    assert max(searching(clock)) < 23
    assert value(result, "dual_value") <= relaxed.objective + 1e-6
    assert not result.hull_upper_bound < relaxed.objective - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0, 4, 9, 13, 19, 28])
def test_wherever_the_search_is_cut_its_result_is_true(clock, limit):
    n = mixed_market()
    exact = value(price(n, schedule=None), "dual_value")
    clock.solves.clear()
    result, said = heard(n, schedule=None, time_limit=limit)
    assert len(searching(clock)) <= max(limit, 5) + 3
    assert value(result, "dual_value") == close(Plain(n).lagrangian(result))
    assert not result.hull_upper_bound < exact - 1e-6
    assert value(result, "dual_value") == close(exact) or "stopped at time_limit" in said
    if np.isnan(result.hull_upper_bound):
        assert result.certificate_gap == np.inf
        assert result.hull_dispatch.isnull().all()
    else:
        assert result.hull_dispatch.sum().item() == close(90)


@pytest.mark.slow
def test_a_search_without_one_iteration_can_be_settled_and_shown(clock, tmp_path, monkeypatch):
    monkeypatch.setattr(time_limit, "LEAST_OVERTIME", 0.0)
    result, said = heard(small_market(), time_limit=0, schedule_time_limit=None)
    assert "stopped at time_limit" in said
    assert result.schedule_cost.item() == close(Plain(small_market()).optimum())
    assert result.hull_upper_bound == result.schedule_cost
    assert result.hull_status.isnull().all()
    result.chp.to_html(tmp_path / "report.html")
    assert "hull value between" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_merit_order_that_is_out_of_time_leaves_the_grids_limits_out(clock, reduced):
    n = meshed(1)
    result, said = heard(n, schedule=None, time_limit=0)
    assert "stopped at time_limit" in said
    assert len(searching(clock)) <= 5
    assert value(result, "dual_value") == close(Plain(n).lagrangian(result))


@pytest.mark.slow
def test_every_rule_tells_every_solver_the_limit(clock):
    rules = ["chp", "chp_committed", "join", "min_make_whole", "aic", "fast_start", "relaxed"]
    n = small_market()
    n.generators.loc["peaker", "marginal_cost_quadratic"] = 0.01
    clock.pace = 0.0
    price(n, schemes=["lmp", *rules], ranges=True, ties="even", time_limit=50)
    stages = {stage for stage, _ in clock.solves}
    assert {"lmp prices", "optimal prices", "min_make_whole prices", "relaxed prices"} <= stages
    assert max(searching(clock)) < 56


def open_prices():
    """In each snapshot the cheap unit just meets the load, so any price from 10 to 50 holds."""
    n = network([50.0] * 4)
    add_unit(n, "cheap", p_nom=50, p_min_pu=0.2, marginal_cost=10)
    n.add("Generator", "dear", bus="bus", p_nom=100, marginal_cost=50)
    return n


@pytest.mark.parametrize("scheme", ["lmp", "chp"])
def test_ranges_share_the_limit_and_those_found_in_time_are_kept(clock, monkeypatch, scheme):
    options, end, solves_before = {"schemes": [scheme], "ranges": True}, OptimalPrices._end, []

    def counted_end(*arguments):
        solves_before.append(len(searching(clock)))
        return end(*arguments)

    monkeypatch.setattr(OptimalPrices, "_end", counted_end)
    price(open_prices(), **options)
    apart = sum(stage == "hull prices" for stage, _ in clock.solves) if scheme == "lmp" else 0
    allowed = solves_before[5]  # enough for two ranges, and for one end of the third
    clock.solves.clear()
    result, said = heard(open_prices(), time_limit=allowed - apart, **options)
    assert len(searching(clock)) == allowed
    assert "ranges stopped at time_limit, so 2 of 4 are NaN" in said
    ends = np.array([value(result, name, scheme) for name in ("price_lower", "price_upper")])
    assert ends[~np.isnan(ends)] == close([10, 10, 50, 50])


@pytest.mark.slow
def test_ties_that_are_out_of_time_are_not_applied(clock):
    result, said = heard(open_prices(), ties="even", time_limit=0)
    assert "optimal prices stopped at time_limit" in said
    assert "optimal hull prices stopped at time_limit" in said
    assert ((result.marginal_price >= 10) & (result.marginal_price <= 50)).all()


@pytest.mark.slow
def test_the_search_for_the_schedules_hull_leaves_committed_prices_their_time(clock):
    n = small_market()
    options = {"committed_prices": pd.DataFrame({"bus": [30.0]}, n.snapshots[:1])}
    exact = price(n, **options)
    result, _ = heard(n, time_limit=len(searching(clock)) * 0.7, **options)
    assert result.marginal_price.values == close(exact.marginal_price.values)


@pytest.mark.slow
def test_a_convex_market_without_prices_in_time_is_an_error(clock, reduced):
    assert value(price(triangle(), time_limit=0), "marginal_price") == close([50, 10, 30])
    clock.pace = 10.0
    with pytest.raises(PricingError, match="No prices were found within time_limit"):
        price(triangle(), time_limit=1)


@pytest.mark.parametrize("name", ["highs", "scip"])
def test_a_solve_that_is_under_way_ends(name):
    """No solver finishes this MILP in hours."""
    with pytest.raises(TimeLimitError), TimeLimit(0.05).running():
        Solver(name).mixed(market_split(), 0.0)


def test_clarabel_heeds_the_limit(monkeypatch):
    monkeypatch.setattr(time_limit, "seconds_left", lambda: 1e-12)
    with pytest.raises(TimeLimitError):
        Solver().convex(two_offers(quadratic=[1.0, 1.0]))


def test_a_loaded_lp_forgets_the_limit_of_an_earlier_search(clock):
    highs = Highs(two_offers(), {})
    with TimeLimit(30).running():
        highs.solve()
    highs.solve()
    assert [allowed for _, allowed in clock.solves] == [30, np.inf]


def test_the_limit_holds_in_the_oracles_threads(clock, monkeypatch):
    monkeypatch.setattr("pypsa_chp.compiling.cores", lambda: 2)
    with TimeLimit(30).running():
        assert in_threads(lambda _: seconds_left(), range(3)) == [30] * 3


def test_the_overtime_is_spent_only_once(clock):
    with TimeLimit(30).running():
        clock.now += 30
        for expected in (3, 1, 0):
            with time_limit.with_overtime():
                assert seconds_left() == expected
                clock.now += 2


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["chp_qualified", "chp_committed", "join", "aic", "aic_cycle"])
def test_a_rule_that_is_out_of_time_still_gives_prices(clock, scheme):
    n = mixed_market()
    result, _ = heard(n, schemes=[scheme], time_limit=0, schedule_time_limit=None)
    assert np.isfinite(result.marginal_price).all()
    assert value(result, "total_uplift", scheme) >= -1e-6
