"""The rules keep their promises where features meet, or say that they do not."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from reference import close, heard, random_network
from towns import plant, prices, town, unit

from pypsa_chp import Reserve, evaluate, price
from pypsa_chp.options import SCHEMES


def islands(count=40):
    """One hour on separate buses, each with two units and a dear plant."""
    rng, n, buses = np.random.default_rng(0), pypsa.Network(), [f"b{k}" for k in range(count)]
    n.add("Bus", buses)
    n.add("Load", buses, bus=buses, p_set=10.0 * rng.integers(2, 16, count))
    n.add("Generator", buses, bus=buses, **plant(999, 100))
    size, offer, start = (rng.integers(*ends, 2 * count) for ends in ((2, 11), (1, 7), (0, 30)))
    units = unit(10 * size, 10 * offer, 0.1, start_up_cost=100 * start, up_time_before=0)
    n.add("Generator", [f"u{k}" for k in range(2 * count)], bus=2 * buses, **units)
    return n


def test_join_is_least_on_a_grid_of_thirty_lines():
    """Lines that lead nowhere change nothing, so the twin without them has the right measure,
    8574.17.
    """

    def measure(n):
        result = price(n, schemes=["join"], mip_gap=0)
        larger = np.maximum(result.make_whole, result.local_lost_opportunity_cost)
        return (larger.sum() + result.network_shortfall).item()

    n, spurs = islands(), [f"x{k}" for k in range(30)]
    n.add("Bus", spurs)
    n.add("Line", spurs, bus0="b0", bus1=spurs, x=0.1, s_nom=100)
    assert measure(n) == pytest.approx(measure(islands()))


@pytest.mark.parametrize("scheme", ["aic", "aic_cycle"])
def test_average_incremental_cost_leaves_a_flexible_buyer_no_unannounced_loss(scheme):
    """By hand, prices of 30 and 38 would leave none."""
    n = town(
        [10, 50],
        gas=unit(50, 20, 1, stand_by_cost=700, up_time_before=0),
        buyer=plant(40, 30, p_min_pu=pd.Series([-1.0, 0]), p_max_pu=0),
    )
    result, said = heard(price, n, schemes=[scheme])
    assert ("who could have done nothing" in said) == (result.make_whole.sum().item() > 0.1)


def test_least_make_whole_is_found_when_load_is_shed_at_a_high_cost():
    """By hand: shedding sets 1e9 in the second hour, which covers the start, so the hull prices
    stand.
    """
    n = town(
        [30, 120], gas=unit(100, 20, 0.2, start_up_cost=500, up_time_before=0), shed=plant(200, 1e9)
    )
    result = price(n, schemes=["min_make_whole"])
    assert prices(result, "min_make_whole") == pytest.approx([20, 1e9])


def with_a_weightless_hour():
    n = town([50, 50], gas=unit(100, 20, 0.2, start_up_cost=500, up_time_before=0))
    n.snapshot_weightings["objective"] = [1.0, 0.0]
    return n


@pytest.mark.parametrize(("scheme", "expected"), [("min_make_whole", 30), ("chp", 25)])
@pytest.mark.filterwarnings("ignore:These snapshots have no objective")
def test_nothing_is_paid_in_a_snapshot_without_weight(scheme, expected):
    """By hand: only the first hour is paid, so the start of 500 falls on its 50 MWh, or in the hull
    on 100 MW.
    """
    result = price(with_a_weightless_hour(), schemes=[scheme])
    assert result.revenue.item() == pytest.approx(50 * prices(result, scheme)[0])
    assert prices(result, scheme)[0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:These snapshots have no objective")
def test_the_reported_hull_prices_leave_the_reported_uplift_beside_a_snapshot_without_weight():
    """`evaluate` settles the prices as they are reported, so it must find the same uplift."""
    result = price(with_a_weightless_hour(), schemes=["chp"])
    assert evaluate(with_a_weightless_hour(), result).total_uplift.item() == pytest.approx(
        result.total_uplift.item()
    )


def test_the_primal_method_says_that_it_is_not_exact_with_an_energy_budget():
    """By hand: the budget allows one hour of gas, so 100 of the 110 MWh, and oil sets 90."""
    n = town([55, 55], gas=unit(100, 20, 0.8, e_sum_max=120, up_time_before=0), oil=plant(100, 90))
    _, said = heard(price, n, schemes=["chp"], method="primal", schedule=None)
    assert "only relaxes Generator 'gas'" in said
    assert prices(price(n, schedule=None), "chp") == pytest.approx([90, 90])


def peaker(load):
    return town(load, gas=unit(100, 20, 0.2, start_up_cost=500, up_time_before=0))


def test_join_is_least_with_scenarios():
    """By hand: at the LMPs, 20 and 90, gas has an expected profit and no local loss, so the least
    measure is 0.
    """
    n = peaker([50])
    n.add("Generator", "oil", bus="b", **plant(100, 90))
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.loads_t.p_set.loc[:, ("high", "demand")] = 120.0
    result = price(n, schemes=["lmp", "join"])
    larger = np.maximum(result.make_whole, result.local_lost_opportunity_cost)
    assert (larger.sum("participant") + result.network_shortfall).values.tolist() == pytest.approx(
        [0, 0], abs=1e-6
    )


def test_fast_start_puts_a_start_on_the_peak_of_its_own_scenario():
    """By hand: the scenarios share nothing, so each is priced as if alone, with 500 / 100 MW added
    at its peak.
    """
    n = peaker([80, 40])
    n.set_scenarios({"morning": 0.4, "evening": 0.6})
    n.loads_t.p_set.loc[:, ("evening", "demand")] = [40.0, 80.0]
    result = price(n, schemes=["fast_start"]).sel(scenario="morning")
    assert [weighted / 0.4 for weighted in prices(result, "fast_start")] == pytest.approx([25, 20])


def test_fast_start_prices_do_not_depend_on_an_unconnected_heat_load():
    """By hand, and as without the heat bus: 500 / 100 MW is added in the hour of the highest
    electric load.
    """
    n = peaker([80, 40])
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "homes", bus="heat", p_set=pd.Series([10.0, 90.0]))
    n.add("Generator", "boiler", bus="heat", **plant(100, 5))
    assert prices(price(n, schemes=["fast_start"]), "fast_start") == pytest.approx([25, 20])


def test_even_ties_minimise_the_reserve_prices_as_reported():
    """By hand: the fast offer sets 6, and any slow price from 0 to 6 is optimal, so the least
    squares are 6, 0.
    """
    n = town([50], gas=unit(100, 20))
    reserves = [Reserve("fast", 10, cost=6, counts_for=["slow"]), Reserve("slow", 10, cost=7)]
    result = price(n, reserves=reserves, ties="even")
    assert result.reserve_price.sel(scheme="chp").values.ravel().tolist() == pytest.approx(
        [6, 0], abs=1e-4
    )


def test_fast_start_puts_a_links_start_on_the_peak_that_it_serves():
    """By hand: the link feeds the town, whose peak comes first, whatever the fuel bus's load."""
    n = town([80, 40])
    n.add("Bus", "fuel", carrier="gas")
    n.add("Load", "stoves", bus="fuel", p_set=pd.Series([10.0, 90.0]))
    n.add("Generator", "well", bus="fuel", **plant(500, 20))
    turbine = unit(100, 0, 0.2, start_up_cost=500, up_time_before=0)
    n.add("Link", "turbine", bus0="fuel", bus1="b", **turbine)
    assert prices(price(n, schemes=["fast_start"]), "fast_start") == pytest.approx([25, 20])


def test_min_make_whole_is_nearest_in_the_reserve_prices_as_reported():
    """By hand: 50 MWh and 10 MW of fast reserve are sold, so the prices rise in that ratio."""
    n = town([50], gas=unit(100, 20, 0.2, start_up_cost=1000, up_time_before=0))
    reserves = [Reserve("fast", 10, counts_for=["slow"]), Reserve("slow", 10, cost=1)]
    result = price(n, reserves=reserves, schemes=["chp", "min_make_whole"], ties="even")
    hull, nearest = (
        np.append(own.marginal_price, own.reserve_price) for _, own in result.groupby("scheme")
    )
    loss = result.make_whole.sel(scheme="chp").item()
    assert loss > 100
    assert nearest - hull == close(loss / 2600 * np.array([50, 10, 0]))


@pytest.mark.parametrize("seed", [2, pytest.param(11, marks=pytest.mark.slow)])
def test_dear_shedding_leaves_the_prices_of_other_hours_as_they_are(seed):
    found = []
    for cost in (1e5, 1e9):
        n = random_network(seed, grid=seed % 2 == 1, units=3)
        n.generators.loc[n.generators.index.str.startswith("shed"), "marginal_cost"] = cost
        n.loads_t.p_set.iloc[2] = 500
        result, _ = heard(price, n, schemes=["chp", "min_make_whole"], ties="even", mip_gap=0)
        assert result.make_whole.sel(scheme="min_make_whole").max() < 1e-2
        found.append(result.marginal_price.values)
    is_ordinary = np.abs(found[0]) < 1000
    assert is_ordinary.any()
    assert found[1][is_ordinary] == pytest.approx(found[0][is_ordinary], abs=1e-3)


def test_dear_shedding_leaves_quadratic_costs_exact():
    """By hand: in the first hour both offers meet at 20 + 0.2 x 50 = 10 + 0.8 x 25."""
    curved = {"gas": unit(100, 20, marginal_cost_quadratic=0.1), "shed": plant(500, 1e9)}
    n = town([75, 400], coal=plant(100, 10, marginal_cost_quadratic=0.4), **curved)
    assert prices(price(n, schemes=["lmp"]), "lmp") == pytest.approx([30, 1e9], rel=1e-7)


@pytest.mark.filterwarnings("ignore::pypsa_chp.PricingWarning")
def test_no_rule_pays_in_a_snapshot_without_weight():
    n = with_a_weightless_hour()
    n.add("Generator", "oil", bus="b", **plant(30, 90))
    n.add("StorageUnit", "battery", bus="b", p_nom=10, cyclic_state_of_charge=True)
    result = price(n, schemes=SCHEMES, reserves=Reserve("up", 5, cost=1))
    first = result.isel(snapshot=0, bus=0, reserve=0)
    paid = first.marginal_price * first.dispatch + first.reserve_price * first.reserve_dispatch
    assert result.revenue.values == close(paid)


def test_a_coefficient_that_is_rounding_error_holds_nobody_back():
    """By hand: coal serves all 60 MWh at 10, as it does in `n.optimize`."""

    def noisy(n, snapshots):
        p = n.model["Generator-p"]
        n.model.add_constraints(1e-15 * p.sel(name="coal", drop=True) <= 0, name="noise")

    n = town([60], coal=unit(100, 10), oil=plant(100, 50))
    assert price(n, extra_functionality=noisy).schedule_cost.item() == close(600)


def test_schedule_cost_is_the_same_with_the_objective_constant():
    """By hand: 10 MW at 5, of which PyPSA's objective leaves out the 4 MW that exist."""
    n = town([10], g={"p_nom": 4, "p_nom_extendable": True, "capital_cost": 5})
    for source in ("solved", "stored"):
        result = price(n, model_kwargs={"include_objective_constant": True})
        assert (result.schedule_source, result.schedule_cost.item()) == (source, close(50))
        assert [n.objective, n.objective_constant] == close([30, 20])
