"""Coupling constraints hold in each window, as in PyPSA's rolling horizon."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mixed import SCALE
from reference import (
    EXACT,
    Plain,
    add_backstop,
    add_unit,
    assert_same_outputs,
    close,
    heard,
    network,
    reloaded,
    small_market,
    value,
)

from pypsa_chp import Reserve, price, price_rolling
from pypsa_chp.options import SCHEMES

LOAD = (47, 121, 163, 71, 152, 53)
SLOPE = np.array([0, 0.013, 0.05, 0.021, 0.07, 0.034])


def market():
    """Costs differ by snapshot, so that each optimum is unique."""
    n = small_market(LOAD)
    n.generators["shut_down_cost"] = 3.0
    for name, cost in n.generators.marginal_cost.items():
        n.generators_t.marginal_cost[name] = cost * (1 + SLOPE)
    add_backstop(n)
    return n


def cyclic_storage(n):
    costs = {"marginal_cost_storage": pd.Series(0.1 + SLOPE), "standing_loss": 0.02}
    n.add("Store", "tank", bus="bus", e_nom=20, e_cyclic=True, **costs)
    pumps = {"p_nom": 10, "max_hours": 2, "efficiency_store": 0.8, "marginal_cost": 1}
    n.add("StorageUnit", "pump", bus="bus", cyclic_state_of_charge=True, **pumps, **costs)


def budgets(n):
    n.generators.loc["coal", "e_sum_max"] = 170
    n.generators.loc["peaker", "e_sum_min"] = 4


def emission_cap(n):
    n.add("Carrier", "coal", co2_emissions=1)
    n.generators.loc["coal", "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", sense="<=", constant=170)


def capacities(n):
    wind = {"marginal_cost": 1, "capital_cost": 50, "p_max_pu": pd.Series(1 - 9 * SLOPE)}
    n.add("Generator", "wind", bus="bus", p_nom_extendable=True, p_nom_max=70, **wind)


def maintenance(n):
    n.generators.loc["gas", ["maintainable", "maintenance_duration"]] = True, 1
    n.generators.loc["gas", "marginal_cost"] = 0
    n.generators_t.marginal_cost["gas"] = 5 + 90 * SLOPE
    n.generators.loc["gas", ["p_min_pu", "stand_by_cost", "start_up_cost"]] = 0.1, 1, 2


def delays(n):
    n.add("Bus", "far")
    n.add("Generator", "remote", bus="far", p_nom=9, marginal_cost=pd.Series(3 + 100 * SLOPE))
    n.add("Link", "pipe", bus0="far", bus1="bus", p_nom=30, delay=1)


def modules(n):
    costs = {"marginal_cost": 30, "start_up_cost": 40, "shut_down_cost": 1, "stand_by_cost": 9}
    add_unit(n, "park", p_nom=60, p_nom_mod=20, p_min_pu=0.8, min_up_time=2, **costs)


def own_rows(n):
    def extra(n, snapshots):
        m, p = n.model, n.model["Generator-p"]
        m.add_constraints(p.sel(name="coal").sum() <= 60 * len(snapshots), name="fuel")
        m.add_constraints(p.sel(name=["coal", "gas"]).sum("name") <= 150, name="corridor")
        peak = m.add_variables(0, name="peak")
        m.add_constraints(p.sel(name="peaker") <= peak, name="peaks")
        m.objective = m.objective + 7 * peak + (11 * m["Generator-status"]).sum()

    return extra


def own_edits(n):
    """A row of PyPSA's is changed, another removed, and a variable joins the balance."""

    def extra(n, snapshots):
        m = n.model
        m.remove_constraints("Generator-com-up-time")
        limit = m.constraints["Generator-fix-p-upper"]
        limit.rhs = limit.rhs.where(limit.rhs != 300, 4 * len(snapshots))
        coords = [snapshots, pd.Index(["gas"], name="name")]
        boost = m.add_variables(0, 5, coords=coords, name="Generator-boost")
        balance = m.constraints["Bus-nodal_balance"]
        balance.lhs = balance.lhs + boost.sum("name")
        m.objective = m.objective + (60 * boost).sum()

    return extra


KINDS = [cyclic_storage, budgets, emission_cap, capacities, maintenance, delays, modules]
# The kinds take turns at having an overlap. At a larger scale, each runs with one and without.
CASES = [
    pytest.param(kind, overlap, id=f"{kind.__name__}-{overlap}")
    for k, kind in enumerate((*KINDS, own_rows, own_edits))
    for overlap in (0, 1)
    if SCALE > 1 or overlap != k % 2
]


def prepared(kind):
    n = market()
    return n, {"extra_functionality": kind(n)}


def rolled_by_pypsa(n, horizon, overlap=0, **kwargs):
    n.optimize.optimize_with_rolling_horizon(
        horizon=horizon,
        overlap=overlap,
        solver_options=EXACT,
        include_objective_constant=False,
        **kwargs,
    )
    return n


def assert_accounts_hold(result):
    assert result.certificate_gap <= 1e-7
    assert result.total_uplift.values == close(result.schedule_cost - result.dual_value)
    assert not (result.lost_opportunity_cost < 0).any()
    assert (result.network_shortfall >= -1e-4).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*each window chooses its own")
@pytest.mark.parametrize(("kind", "overlap"), CASES)
def test_a_coupled_run_is_cleared_as_pypsa_clears_it(kind, overlap):
    (n, extra), (theirs, _) = prepared(kind), prepared(kind)
    horizon = 3 + overlap
    rolled_by_pypsa(theirs, horizon, overlap, **extra)
    result = price_rolling(n, horizon, overlap, mip_gap=0, **extra)
    # Without lines PyPSA keeps the last window's angles alone.
    theirs.buses_t.v_ang = theirs.buses_t.v_ang.reindex(theirs.snapshots, fill_value=0.0)
    assert_same_outputs(n, theirs)
    assert_accounts_hold(result)

    for stored in (n, theirs):
        again, said = heard(price_rolling, stored, horizon, overlap, mip_gap=0, **extra)
        assert again.schedule_source == "stored"
        assert "n.model" not in said
        assert again.schedule_cost.item() == close(result.schedule_cost)
        assert value(again, "total_uplift") == close(value(result, "total_uplift"))
        assert_accounts_hold(again)


@pytest.mark.parametrize("kind", [budgets, cyclic_storage])
@pytest.mark.slow
def test_a_best_response_meets_each_windows_rows_and_sees_the_whole_run(kind):
    n, _ = prepared(kind)
    result = price_rolling(n, 3, mip_gap=0, assign=False)
    if kind is budgets:
        n.generators[["e_sum_min", "e_sum_max"]] = -np.inf, np.inf
    else:
        n.remove("Store", "tank")
        n.remove("StorageUnit", "pump")

    def by_window(n, snapshots):
        for start in (0, 3) if kind is budgets else ():
            energy = (
                n.model["Generator-p"].sel(snapshot=snapshots[start : start + 3]).sum("snapshot")
            )
            n.model.add_constraints(energy.sel(name="coal") <= 170, name=f"most {start}")
            n.model.add_constraints(energy.sel(name="peaker") >= 4, name=f"least {start}")

    expected = Plain(n, extra_functionality=by_window).lagrangian(result)
    for start in (0, 3) if kind is cyclic_storage else ():
        alone = network([0] * 6)
        cyclic_storage(alone)
        part = result.isel(snapshot=slice(start, start + 3))
        expected += Plain(alone, alone.snapshots[start : start + 3]).lagrangian(part)
    assert value(result, "dual_value") == close(expected)


def test_each_window_has_its_own_price_of_a_global_constraint():
    n = network([50, 50, 10, 10])
    n.add("Carrier", "coal", co2_emissions=1)
    n.add("Generator", ["coal", "gas"], bus="bus", p_nom=100, marginal_cost=[20, 70])
    n.generators.loc["coal", "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", sense="<=", constant=60)
    result = price_rolling(n, 2)
    assert value(result, "constraint_price") == close([50, 50, 0, 0])
    assert value(result, "marginal_price") == close([70, 70, 20, 20])
    assert result.total_uplift.values == close([0, 0])
    assert n.global_constraints.mu["co2"] == close(0)


def test_extra_functionality_sees_the_run_its_window_and_the_results_so_far():
    seen = []

    def ration(n, snapshots):
        used = n.generators_t.p["coal"].sum() if snapshots[0] else 0.0
        seen.append((len(n.snapshots), list(snapshots), round(used)))
        coal = n.model["Generator-p"].sel(name="coal")
        n.model.add_constraints(coal.sum() <= 130 - used, name="ration")

    n = network([50] * 4)
    n.add("Generator", ["coal", "gas"], bus="bus", p_nom=100, marginal_cost=[20, 70])
    result = price_rolling(n, 2, extra_functionality=ration)
    assert seen == [(4, [0, 1], 0), (4, [2, 3], 100)]
    assert result.schedule_cost.item() == close(130 * 20 + 70 * 70)


@pytest.mark.slow
def test_a_function_that_uses_the_users_own_network_works_in_every_window():
    n = market()

    def cap(_network, _snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= 60, name="cap")

    price_rolling(n, 3, schemes=["lmp"], extra_functionality=cap)
    assert n.generators_t.p["coal"].max() == close(60)


@pytest.mark.slow
@pytest.mark.parametrize("commit_prices", [True, False][:SCALE])
def test_a_coupled_run_takes_every_scheme_reserves_workers_and_a_checkpoint(
    commit_prices, tmp_path
):
    def run(**more):
        n, extra = prepared(own_rows)
        cyclic_storage(n)
        emission_cap(n)
        reserves = Reserve("up", 5, ["coal", "gas", "peaker"])
        options = {"schemes": SCHEMES, "reserves": reserves, "commit_prices": commit_prices}
        return price_rolling(n, 3, 1, mip_gap=0, **options, **extra, **more)

    serial = run()
    assert_accounts_hold(serial)
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_allclose(run(executor=pool, checkpoint=tmp_path), serial, atol=1e-6)
    xr.testing.assert_allclose(run(checkpoint=tmp_path), serial, atol=1e-6)


@pytest.mark.slow
def test_committed_prices_of_coupled_windows_reach_the_hull_of_the_joined_run():
    """The second window knows the first one's prices, so no other prices of its own do better."""
    n, _ = prepared(budgets)
    free = price_rolling(n, 3, mip_gap=0)
    committed = price_rolling(n, 3, commit_prices=True)
    first = slice(0, 3)
    assert value(committed, "marginal_price")[first] == close(value(free, "marginal_price")[first])
    assert value(committed, "dual_value") >= value(free, "dual_value") - 1e-4


def storing(level=30.0, loss=0.0):
    n = market()
    holding = pd.Series(0.1 + SLOPE)
    costs = {"marginal_cost_storage": holding, "standing_loss": loss}
    n.add("Store", "tank", bus="bus", e_nom=60, e_initial=level, e_min_pu=0.1, **costs)
    return n


@pytest.mark.slow
def test_pypsas_rolled_solution_is_settled_from_its_true_first_level(tmp_path):
    n = rolled_by_pypsa(storing(loss=0.03), 2)
    n.buses_t.v_ang = n.buses_t.v_ang.reindex(n.snapshots)
    assert n.stores.e_initial["tank"] != 30
    cost = n.statistics.opex().sum()
    copy = reloaded(n, tmp_path)
    result, said = heard(price_rolling, copy, 2)
    assert (result.schedule_source, said) == ("stored", "")
    assert result.schedule_cost.item() == close(cost)
    assert price(copy, schedule="stored").schedule_cost.item() == close(cost)
    n.stores["e_initial"] = 30.0
    assert price_rolling(n, 2, schedule="stored").total_uplift.values == close(result.total_uplift)


@pytest.mark.slow
def test_other_windows_are_rolled_again_from_the_true_first_level():
    """Horizons of four and of two end with the same window, which is all that PyPSA notes."""
    n, expected = rolled_by_pypsa(storing(), 4), rolled_by_pypsa(storing(), 2)
    assert n.statistics.opex().sum() != close(expected.statistics.opex().sum())
    result, said = heard(price_rolling, n, 2, mip_gap=0)
    assert result.schedule_source == "solved"
    assert "e_initial holds the level of a later window" in said
    assert n.stores_t.e.values == close(expected.stores_t.e)
    assert price_rolling(n, 2).schedule_source == "stored"

    assert "rolled with horizon=2" in heard(price_rolling, n, 2, 1, schedule="stored")[1]
    again, _ = heard(price_rolling, n, 6, mip_gap=0)
    assert again.schedule_cost.item() == close(Plain(storing()).optimum())


@pytest.mark.slow
def test_a_schedule_that_was_never_rolled_is_settled_with_a_warning():
    n = storing()
    n.optimize(solver_options=EXACT)
    result, said = heard(price_rolling, n, 2)
    assert result.schedule_cost.item() == close(n.objective)
    assert "nothing shows that it was rolled" in said

    whole = n.generators_t.p.copy()
    part = {"snapshots": [0, 1, 2], "schemes": ["lmp"]}
    assert "nothing shows" in heard(price_rolling, n, 1, schedule="stored", **part)[1]
    assert "keeps its stored dispatch" in heard(price_rolling, n, 1, **part)[1]
    pd.testing.assert_frame_equal(n.generators_t.p, whole)


@pytest.mark.slow
def test_an_input_that_is_also_an_output_table_is_kept_in_every_window():
    n = market()
    n.optimize(solver_options=EXACT)
    n.generators_t.p.loc[:, "peaker"] = 5.0
    n.generators_t.p.loc[:, n.generators.index != "peaker"] = np.nan
    n.generators_t.p_set = n.generators_t.p
    result = price_rolling(n, 3, schemes=["lmp"])
    assert result.dispatch.sel(participant="Generator/peaker").values == close([5] * 6)
    assert n.generators_t.p_set["coal"].isna().all()
