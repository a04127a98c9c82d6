"""Column generation in the PTDF formulation, and with the interior point method as its solver."""

from functools import partial

import numpy as np
import pytest
from internals import market_of
from reference import Plain, add_unit, close, network, price, random_unit

from pypsa_chp import PricingError, Reserve
from pypsa_chp.colgen import master, master_lp, merit_order, search
from pypsa_chp.network.model import grid_plan
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.ipm import normal_equations
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import NEVER, Deadline
from pypsa_chp.tolerances import INTERIOR_GAP


def ring():
    rng = np.random.default_rng(0)
    buses = [f"b{i}" for i in range(30)]
    n = network([60, 150, 110], buses)
    n.add("Load", buses, bus=buses, p_set=rng.uniform(0, 15, 30))
    for kind, reach, count in (("ring", 1, 30), ("chord", 11, 10)):
        n.add(
            "Line", [f"{kind} {i}" for i in range(count)], bus0=buses[:count],
            bus1=np.roll(buses, -reach)[:count], x=rng.uniform(0.1, 0.3, count), s_nom=35,
        )  # fmt: skip
    for i in range(10):
        add_unit(n, f"g{i}", bus=buses[3 * i], **random_unit(rng, n.snapshots))
    n.add("StorageUnit", "battery", bus="b7", p_nom=20, cyclic_state_of_charge=True)
    n.add(
        "Generator",
        buses,
        " shed",
        bus=buses,
        p_nom=200,
        p_min_pu=-0.2,
        marginal_cost=rng.uniform(60, 150, 30),
    )
    return n


@pytest.fixture
def simplex_solves(monkeypatch):
    """Make small masters use the interior point method, and list the simplex solves."""
    calls, simplex = [], master_lp.MasterLp.by_simplex
    monkeypatch.setattr(master.Master, "suits_interior", True)
    monkeypatch.setattr(
        master_lp.MasterLp, "by_simplex", lambda *a, **k: calls.append(1) or simplex(*a, **k)
    )
    monkeypatch.setattr(search, "CHEAP_COLUMNS", 0)
    return calls


@pytest.fixture(scope="module")
def varied():
    """A market with every kind of column and row, and its hull's value with explicit flows."""
    n = ring()
    n.add("Bus", ["hydrogen", "empty"])
    n.add("Store", "tank", bus="hydrogen", e_nom=50)
    n.add("Link", "cell", bus0="b3", bus1="hydrogen", p_nom=20, p_min_pu=-1)
    n.add("Generator", "curved", bus="b5", p_nom=60, marginal_cost=10, marginal_cost_quadratic=0.3)
    n.add("Generator", "new", bus="b9", p_nom_extendable=True, capital_cost=200, marginal_cost=5)
    n.add(
        "Generator", "modular", bus="b11", p_nom_extendable=True, p_nom_mod=25, p_nom_max=100,
        capital_cost=100, marginal_cost=20,
    )  # fmt: skip
    n.add("Carrier", "coal", co2_emissions=1)
    n.generators.loc[["g0", "g2", "g3"], "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", sense="<=", constant=260)
    reserves = [Reserve("spinning", 20)]
    market = market_of(n, reserves)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid_plan, "LEAST_BRANCHES", 1000)
        explicit = search.maximise_dual(Oracles(market_of(n, reserves)), 1e-11, NEVER)
    assert relative_gap(explicit.upper, explicit.lower) <= 1e-11
    return market, explicit.lower


@pytest.mark.parametrize("outages", [None, ["ring 3", "chord 0"]])
def test_a_large_grid_gets_the_same_hull_in_the_ptdf_formulation(outages, monkeypatch):
    n = ring()
    reduced = price(n, schedule=None, contingencies=outages)
    monkeypatch.setattr(grid_plan, "LEAST_BRANCHES", 1000)
    explicit = price(n, schedule=None, contingencies=outages)
    assert max(reduced.certificate_gap, explicit.certificate_gap) <= 1e-7
    assert reduced.hull_upper_bound.item() == close(explicit.dual_value.item(), 1e-7)
    assert (reduced.branch_price > 1e-3).sum() > 5
    if outages is None:
        assert reduced.dual_value.item() == close(Plain(n).lagrangian(reduced))


@pytest.mark.slow
def test_interior_points_alone_reach_the_certificate(simplex_solves):
    n = ring()
    result = price(n, schedule=None)
    assert not simplex_solves
    assert result.certificate_gap <= 1e-7
    assert result.hull_upper_bound.item() == close(Plain(n).lagrangian(result), 1e-7)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-12])
@pytest.mark.slow
def test_interior_bounds_enclose_the_hull_value(tolerance, varied, simplex_solves):
    market, value = varied
    hull = search.maximise_dual(Oracles(market), tolerance, NEVER)
    assert bool(simplex_solves) == (tolerance < INTERIOR_GAP)
    assert relative_gap(hull.upper, hull.lower) <= tolerance
    noise = 2e-11 * abs(value)
    assert (hull.history[:, 0] <= value + noise).all()
    assert (hull.history[:, 1] >= value - noise).all()
    rows = market.system_program
    assert (rows.matrix @ hull.x >= rows.row_lower - 1e-6).all()
    assert (rows.matrix @ hull.x <= rows.row_upper + 1e-6).all()


def test_an_interior_search_out_of_time_still_has_both_bounds(varied, simplex_solves):
    market, value = varied
    hull = search.maximise_dual(Oracles(market), 1e-7, Deadline.after(0))
    assert -np.inf < hull.lower < value < hull.upper < np.inf


def test_the_simplex_method_takes_over_a_master_too_large(varied, simplex_solves, monkeypatch):
    market, value = varied
    monkeypatch.setattr(normal_equations, "MOST_BYTES", 0)
    assert search.maximise_dual(Oracles(market), 1e-7, NEVER).lower == close(value, 1e-7)
    assert simplex_solves


def test_an_infeasible_hull_is_refused_on_the_interior_route(simplex_solves):
    n = ring()
    n.add("Bus", "island")
    n.add("Load", "steep", bus="island", p_set=[10, 100, 10])
    ramps = dict.fromkeys(
        (f"ramp_limit_{way}" for way in ("up", "down", "start_up", "shut_down")), 0.2
    )
    add_unit(n, "slow", bus="island", p_nom=100, marginal_cost=5, **ramps)
    with pytest.raises(PricingError, match="infeasible"):
        price(n, schedule=None)


def test_at_optimal_prices_the_master_only_gains_limits(monkeypatch):
    """Free wind covers all load, so prices of zero are optimal before any limit is known."""
    n = ring()
    n.add("Generator", n.buses.index, " wind", bus=n.buses.index, p_nom=400)
    hull_value = price(n, schedule=None).dual_value.item()
    frozen, solve = [], master.Master.solve

    def noting(self, *arguments, is_frozen):
        columns, limits = self.n_responses, set(self.space.limits.keys)
        found = solve(self, *arguments, is_frozen=is_frozen)
        if is_frozen:
            frozen.append(self.n_responses == columns and limits <= set(self.space.limits.keys))
        return found

    monkeypatch.setattr(master.Master, "solve", noting)
    monkeypatch.setattr(
        merit_order, "_solve_in_time", partial(merit_order._solve, adds_limits=False)
    )
    result = price(n, schedule=None)
    assert frozen
    assert all(frozen)
    assert result.dual_value.item() == close(hull_value)
    assert result.dual_value.item() == close(Plain(n).lagrangian(result, "chp"))
    assert result.certificate_gap.item() <= 1e-7
