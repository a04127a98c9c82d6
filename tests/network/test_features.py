"""Each feature of PyPSA, against PyPSA's own MILP."""

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from reference import (
    add_backstop,
    add_unit,
    assert_agrees_with_pypsa,
    assert_settled,
    close,
    curve,
    network,
    price,
    small_market,
    value,
)

import pypsa_chp
from pypsa_chp.network import versions
from pypsa_chp.options import SCHEMES


def series(n, *values):
    return pd.Series(values, n.snapshots, dtype=float)


def with_fuel_and_heat(n):
    if "fuel" in n.buses.index:
        return
    n.add("Carrier", ["fuel", "heat"])
    n.add("Bus", ["fuel", "heat"], carrier=["fuel", "heat"])
    n.add("Generator", "well", bus="fuel", p_nom=500, marginal_cost=12)
    n.add("Generator", "boiler", bus="heat", p_nom=100, p_min_pu=-1, marginal_cost=9)
    n.add("Load", "heating", bus="heat", p_set=30)


PLANT = {"p_nom": 150, "p_min_pu": 0.6, "start_up_cost": 400, "min_up_time": 2}


def links_with_ports_and_delays(n):
    with_fuel_and_heat(n)
    ports = {"bus0": "fuel", "bus1": "bus", "bus2": "heat", "efficiency2": 0.3, "delay2": 1}
    ramps = {"ramp_limit_up": 0.2, "ramp_limit_start_up": 0.7}
    add_unit(
        n, "plant", "Link", efficiency=series(n, 0.4, 0.5, 0.45, 0.5), **ports, **PLANT, **ramps
    )


def processes(n):
    with_fuel_and_heat(n)
    rates = {"rate0": -1, "rate1": 0.45, "rate2": 0.3}
    add_unit(n, "plant", "Process", bus0="fuel", bus1="bus", bus2="heat", **rates, **PLANT)


def piecewise_efficiency(n):
    if not versions.HAS_CURVES:
        pytest.skip("PyPSA has no curves")
    with_fuel_and_heat(n)
    efficiency = {0.0: 0.3, 0.5: 0.3, 0.8: 0.5, 1.0: 0.45}
    add_unit(n, "curved", "Link", bus0="fuel", bus1="bus", efficiency=efficiency, **PLANT)


def consuming_units(n):
    add_unit(n, "furnace", sign=-1, p_nom=30, p_min_pu=0.9, marginal_cost=-60, start_up_cost=100)
    limits = {"p_min_pu": -1, "p_max_pu": -0.5, "ramp_limit_up": 0.7, "ramp_limit_down": 0.7}
    add_unit(n, "pump", p_nom=25, marginal_cost=40, stand_by_cost=30, min_up_time=2, **limits)


def storage(n):
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9, "standing_loss": 0.01}
    n.add("StorageUnit", "dam", bus="bus", p_nom=15, max_hours=2, inflow=3, spill_cost=1, **losses)
    n.add("Store", "tank", bus="bus", e_nom=12, e_cyclic=True, marginal_cost_storage=0.3)


def convex_quadratic_costs(n):
    n.add("Generator", "engine", bus="bus", p_nom=60, marginal_cost=15, marginal_cost_quadratic=0.6)
    n.add("Store", "tank", bus="bus", e_nom=30, e_initial=20, marginal_cost_quadratic=0.8)


def weightings_and_sub_hourly_steps(n):
    load = n.loads_t.p_set.values
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="15min"))
    n.loads_t.p_set.loc[:, :] = load
    n.snapshot_weightings.loc[:, :] = [[0.25, 0.5, 1], [0.25, 0.25, 1], [3, 0.25, 1], [0.5, 1, 1]]


def time_varying_data(n):
    add_unit(
        n, "varying", p_nom=70, p_min_pu=series(n, 0.2, 0.5, 0.3, 0.6),
        p_max_pu=series(n, 1, 0.7, 0.9, 0.8), marginal_cost=series(n, 10, 50, 15, 30),
        start_up_cost=series(n, 800, 20, 300, 0), shut_down_cost=series(n, 0, 50, 10, 99),
        stand_by_cost=series(n, 5, 90, 10, 200), ramp_limit_up=series(n, 0.1, np.nan, 0.2, 0.3),
        ramp_limit_down=series(n, 0.3, 0.1, 0.2, 0.1), ramp_limit_shut_down=0.6,
    )  # fmt: skip


def initial_output(n):
    ramps = {f"ramp_limit_{k}": 0.3 for k in ("up", "down", "start_up", "shut_down")}
    add_unit(
        n, "hot", p_nom=50, p_min_pu=0.2, marginal_cost=90, up_time_before=5, p_init=48, **ramps
    )
    n.add("Generator", "slow", bus="bus", p_nom=40, marginal_cost=5, ramp_limit_up=0.2, p_init=0)


def set_points(n):
    n.generators_t.p_set["gas"] = series(n, np.nan, 50, np.nan, 0)
    n.generators_t.p_set["peaker"] = series(n, 3, np.nan, np.nan, np.nan)


def unfinished_and_overlong_minimum_times(n):
    add_unit(n, "stuck on", p_nom=20, p_min_pu=1, marginal_cost=99, up_time_before=1, min_up_time=3)
    add_unit(n, "stuck off", p_nom=50, marginal_cost=1, down_time_before=1, min_down_time=3)
    n.generators.loc["gas", ["min_up_time", "min_down_time"]] = 30


def inactive_units(n):
    if not versions.HAS_CURVES:
        pytest.skip("PyPSA 1.2 fails on an inactive committable")
    add_unit(n, "mothballed", p_nom=200, marginal_cost=1, active=False)


def energy_budgets(n):
    n.generators.loc["coal", "e_sum_max"] = 230
    n.generators.loc["gas", "e_sum_min"] = 170


def energy_budget_with_a_square(n):
    n.generators.loc["coal", ["e_sum_max", "marginal_cost_quadratic"]] = 230, 0.1


def negative_prices(n):
    n.add(
        "Generator", "wind", bus="bus", p_nom=90, p_max_pu=series(n, 1, 0, 0, 1), marginal_cost=-25
    )


def rewarded_starts(n):
    n.generators.loc["gas", "start_up_cost"] = -40


def non_convex_offers(n):
    add_unit(n, "falling", p_nom=60, p_min_pu=0.1, marginal_cost=curve([0.4, 0.7, 1], [70, 15, 40]))
    n.add("Generator", "lumpy", bus="bus", p_nom=30, marginal_cost=curve([0.5, 1], [80, 10]))
    n.add("Generator", "smooth", bus="bus", p_nom=30, marginal_cost=curve([0.5, 1], [25, 60]))


def maintenance(n):
    for name in ("gas", "peaker"):
        n.generators.loc[name, ["maintainable", "maintenance_duration"]] = True, 2.0


def modular_committables(n):
    add_unit(n, "engines", p_nom=75, p_nom_mod=25, p_min_pu=0.8, marginal_cost=30, stand_by_cost=90)


def extendable_committables(n):
    new = {"p_nom_extendable": True, "p_min_pu": 0.7, "marginal_cost": 25, "start_up_cost": 60}
    add_unit(n, "new", p_nom_max=70, capital_cost=25, ramp_limit_up=0.2, **new)
    add_unit(n, "modules", p_nom_mod=15, p_nom_max=45, capital_cost=20, **new)


def unlimited_investors(n):
    n.add(
        "Generator",
        "sun",
        bus="bus",
        p_nom_extendable=True,
        capital_cost=70,
        p_max_pu=series(n, 0, 1, 0.6, 0),
    )
    n.generators.loc["peaker", ["p_nom_extendable", "capital_cost"]] = True, 5.0


def islands_and_empty_buses(n):
    n.add("Bus", ["island", "empty"])
    n.add("Load", "village", bus="island", p_set=7)
    add_unit(n, "diesel", bus="island", p_nom=20, p_min_pu=0.2, marginal_cost=80, stand_by_cost=100)


def lines_and_transformers(n):
    n.add("Bus", ["far", "low"])
    n.generators.loc["coal", "bus"] = "far"
    n.add("Line", ["a", "b"], bus0="far", bus1=["bus", "low"], x=0.1, r=0.001, s_nom=[50, 60])
    shifter = {"phase_shift_min": -1, "phase_shift_max": 1}
    n.add("Transformer", "t", bus0="low", bus1="bus", x=0.1, r=0.001, s_nom=35, **shifter)


def modular_lines(n):
    n.add("Bus", "far")
    n.generators.loc["coal", "bus"] = "far"
    size = {"s_nom_extendable": True, "s_nom_mod": 35, "s_nom_max": 140, "capital_cost": 20}
    n.add("Line", "a", bus0="far", bus1="bus", x=0.1, **size)


# Features share networks, since PyPSA takes seconds to build even a small model. The dual value
# sums every unit's best response, so a unit counts whether or not it is scheduled.
FEATURES = [
    (links_with_ports_and_delays, processes, piecewise_efficiency),
    (consuming_units, time_varying_data, initial_output, inactive_units, rewarded_starts),
    (consuming_units, time_varying_data, unfinished_and_overlong_minimum_times),
    (storage, weightings_and_sub_hourly_steps, energy_budgets),
    (convex_quadratic_costs, energy_budget_with_a_square),
    (non_convex_offers, maintenance, modular_committables),
    (extendable_committables, unlimited_investors, modular_lines),
    (initial_output, set_points, lines_and_transformers),
]


@pytest.mark.slow
@pytest.mark.parametrize("features", FEATURES, ids=lambda fs: "+".join(f.__name__ for f in fs))
@pytest.mark.filterwarnings("ignore:.*could earn without limit")
def test_features_agree_with_pypsa(features):
    n = small_market()
    for feature in features:
        feature(n)
    assert_agrees_with_pypsa(n, schemes=[scheme for scheme in SCHEMES if scheme != "relaxed"])


def test_negative_prices_islands_and_empty_buses():
    n = small_market()
    negative_prices(n)
    islands_and_empty_buses(n)
    prices = assert_agrees_with_pypsa(n).marginal_price.sel(scheme="chp")
    assert prices.sel(bus="bus").min() == close(-25)
    assert prices.sel(bus="island").values == close([80 + 100 / 20] * 4)
    assert prices.sel(bus="empty").isnull().all()


def test_an_unlimited_builder_of_modules_is_priced_and_its_infinite_uplift_named():
    n = network([25])
    n.add(
        "Generator",
        "modules",
        bus="bus",
        p_nom_extendable=True,
        p_nom_mod=10,
        capital_cost=30,
        marginal_cost=5,
    )
    n.add("Generator", "peaker", bus="bus", p_nom=50, marginal_cost=50)
    with pytest.warns(pypsa_chp.PricingWarning, match="'lmp', Generator 'modules' could earn"):
        result = price(n)
    assert result.marginal_price.values.ravel() == close([50, 35])
    assert result.total_uplift.values.tolist() == [np.inf, close(2 * 350 + 5 * 50 - 25 * 35)]


@pytest.mark.slow
def test_a_window_in_a_solved_network_starts_from_the_stored_history():
    n = small_market((45, 120, 160, 70, 150, 20, 90))
    n.generators.loc["gas", ["min_up_time", "min_down_time"]] = 3
    n.generators.loc["coal", ["ramp_limit_up", "ramp_limit_start_up"]] = 0.25, 0.5
    add_backstop(n)
    price(n, assign=True)
    result = assert_agrees_with_pypsa(n, n.snapshots[2:6])
    assert list(result.snapshot) == [2, 3, 4, 5]

    stored = n.generators_t.p.copy()
    n.buses_t.convex_hull_price.loc[:, "bus"] = np.nan
    with pytest.warns(pypsa_chp.PricingWarning, match="keeps its stored dispatch"):
        pypsa_chp.price(n, n.snapshots[2:6])
    pd.testing.assert_frame_equal(n.generators_t.p, stored)
    assert n.buses_t.convex_hull_price["bus"].notna().tolist() == [0, 0, 1, 1, 1, 1, 0]


def test_a_price_that_nothing_pins_down_is_the_merit_orders():
    n = network([10])
    add_unit(n, "full", p_nom=10, p_min_pu=0.5, marginal_cost=30)
    assert price(n, schedule=None).marginal_price.item() == close(30)


def test_a_network_without_commitment_gets_chp_equal_to_lmp():
    n = network([40, 130])
    n.add(
        "Generator",
        ["a", "b"],
        bus="bus",
        p_nom=100,
        marginal_cost=[10, 30],
        marginal_cost_quadratic=[0, 0.1],
    )
    result = pypsa_chp.price(n)
    assert result.marginal_price.values.squeeze() == close([[10, 36], [10, 36]])
    assert result.total_uplift.values == close([0, 0])


@pytest.mark.slow
@pytest.mark.needs_pypsa("1.4")
def test_investment_periods_are_scaled_as_in_pypsa_and_written_to_netcdf(tmp_path):
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], range(2)]))
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [5.0, 2.0]
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=series(n, 45, 150, 260, 70))
    ramps = {"ramp_limit_up": 0.3, "ramp_limit_start_up": 0.5}
    add_unit(n, "coal", p_nom=100, p_min_pu=0.4, marginal_cost=20, start_up_cost=900, **ramps)
    add_unit(
        n, "later", p_nom=80, p_min_pu=0.5, marginal_cost=45, stand_by_cost=150, build_year=2040
    )
    n.add("Generator", "peaker", bus="bus", p_nom=300, marginal_cost=110)
    periods = {"model_kwargs": {"multi_investment_periods": True}}
    result = assert_agrees_with_pypsa(n, assign=True, **periods)
    assert result.marginal_price.values[:, 1:3].ravel() == close([110] * 4)

    result.to_netcdf(tmp_path / "prices.nc")
    xr.testing.assert_identical(pypsa_chp.open_result(tmp_path / "prices.nc"), result)
    assert list(result.period) == [2030, 2030, 2040, 2040]
    given = pypsa_chp.evaluate(n, result.marginal_price.sel(scheme="chp"), **periods)
    assert given.schedule_source == "stored"
    assert given.total_uplift.item() == close(value(result, "total_uplift"))


@pytest.mark.slow
@pytest.mark.needs_pypsa("1.4")
def test_scenarios_are_scaled_as_in_pypsa_and_written_to_netcdf(tmp_path):
    n = small_market()
    n.add("Generator", "sun", bus="bus", p_nom_extendable=True, p_nom_max=30, capital_cost=150)
    n.set_scenarios({"low": 0.75, "high": 0.25})
    n.loads_t.p_set["high", "load"] += 200
    n.generators.loc[("high", "gas"), "marginal_cost"] = 60
    result = assert_agrees_with_pypsa(n, schemes=SCHEMES, assign=True)
    assert result.marginal_price.sel(scenario="high").values.ravel()[:8] == close([110 * 0.25] * 8)

    result.to_netcdf(tmp_path / "prices.nc")
    xr.testing.assert_identical(pypsa_chp.open_result(tmp_path / "prices.nc"), result)
    n.export_to_netcdf(tmp_path / "network.nc")
    reopened = pypsa.Network(tmp_path / "network.nc")
    assert reopened.buses_t.convex_hull_price["high", "bus"].values == close([27.5] * 4)

    n.set_risk_preference(alpha=0.9, omega=0.5)
    with pytest.raises(pypsa_chp.PricingError, match="CVaR"):
        price(n)


def reserve_by_hand(n, snapshots):
    m = n.model
    names = m["Generator-status"].indexes["name"]
    held = m.add_variables(0, coords=[snapshots, names], name="Generator-p_reserve")
    size = n.generators.p_nom[names].to_xarray()
    p = m["Generator-p"].sel(name=names)
    m.add_constraints(p + held - size * m["Generator-status"] <= 0, name="headroom")
    m.add_constraints(held.sum("name") >= 30, name="spinning")


def few_units_on(n, snapshots):
    n.model.add_constraints(n.model["Generator-status"].sum("name") <= 1, name="spinning")


def few_starts(n, snapshots):
    n.model.add_constraints(n.model["Generator-start_up"].sum() <= 1, name="spinning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "sign"), [(reserve_by_hand, 1), (few_units_on, -1), (few_starts, -1)]
)
def test_system_wide_rows_of_a_user_get_prices(rows, sign):
    def priced(result):
        return {
            "spinning": sign
            * result.constraint_price.sel(scheme="chp", constraint="spinning", drop=True)
        }

    result = assert_agrees_with_pypsa(small_market(), extra_functionality=rows, priced=priced)
    assert result.constraint_price.sel(scheme="chp").max() > 0


def private_variable(n, snapshots):
    m = n.model
    boost = m.add_variables(binary=True, name="overhaul")
    m.add_constraints(m["Generator-p"].sel(name="coal") - 40 * boost <= 60, name="worn")
    m.objective = m.objective.expression + 1500 * boost


def changed_row(n, snapshots):
    row = n.model.constraints["Generator-com-p-upper"]
    row.rhs = row.rhs + 10


def removed_row(n, snapshots):
    n.model.remove_constraints("Generator-com-p-lower")
    n.model.add_constraints(n.model["Generator-p"] >= 0, name="positive")


def added_cost(n, snapshots):
    m = n.model
    tax = 7 * m["Generator-p"].sel(name="coal").sum() + 30 * m["Generator-status"].sum()
    m.objective = m.objective.expression + tax


def semi_continuous_import(n, snapshots):
    m = n.model
    bought = m.add_variables(20, 35, coords=[snapshots], name="import", semi_continuous=True)
    m.add_constraints(m["Generator-p"].sel(name="peaker") - bought == 0, name="contract")


@pytest.mark.slow
@pytest.mark.parametrize(
    "edits",
    [(private_variable, semi_continuous_import), (changed_row,), (removed_row,), (added_cost,)],
)
def test_private_edits_of_a_user_reach_the_best_responses(edits):
    result = assert_agrees_with_pypsa(
        small_market(), extra_functionality=lambda *model: [edit(*model) for edit in edits]
    )
    assert "constraint_price" not in result
    assert result.cost.sum().item() == close(result.schedule_cost)


def test_add_hull_inside_price_changes_nothing():
    result = price(pypsa_chp.examples.miso_ramping(), extra_functionality=pypsa_chp.add_hull)
    assert value(result, "marginal_price") == close([60, 60, 65.6])
    assert_settled(result)
