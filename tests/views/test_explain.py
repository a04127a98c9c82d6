"""`explain` derives a price from an offer. The expected parts are worked out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import triangle
from reference import price
from towns import plant, town, unit

import pypsa_chp

OFF = {"up_time_before": 0}
WINDY = [1.0, 0.0]


def parts(result, snapshot=0, bus="b", scheme="chp", **more):
    """Return the parts that are not zero, which must add up to the price."""
    why = result.chp.explain(snapshot, bus, **more)
    found = why.parts.loc[scheme]
    assert found.sum() == pytest.approx(why.prices.loc[scheme, "marginal_price"])
    return found[found.abs() > 1e-4].round(3).to_dict()


def started(load=(70,), **dear):
    dear = {"start_up_cost": 777} | dear
    return town(load, cheap=plant(50, 10), dear=unit(50, 37, 0.2, **OFF, **dear))


@pytest.fixture(scope="module")
def result():
    return price(started([70, 40, 45]))


def test_a_start_is_spread_over_the_units_capacity(result):
    assert parts(result) == {"offer": 37, "start_up": 15.54}
    assert parts(result, scheme="lmp") == {"offer": 37}
    why = result.chp.explain(0, "b")
    assert "chp: 52.54 = 37 + 777 / 50" in str(why)
    assert why.marginal.loc["chp"].index.tolist() == ["Generator/dear"]


def test_no_load_costs_count_by_the_hour_and_starts_do_not():
    n = started(stand_by_cost=100)
    n.snapshot_weightings.loc[:, :] = 2.0
    assert parts(price(n)) == {"offer": 37, "no_load": 2, "start_up": 7.77}


def test_a_run_recovers_in_one_snapshot_what_it_loses_in_another():
    # In its second hour it must make 10 MW, at 27 above the price.
    result = price(started([70, 40], min_up_time=2))
    assert parts(result) == {"offer": 37, "start_up": 15.54, "other_snapshots": 5.4}
    assert parts(result, 1) == {"offer": 10}


@pytest.mark.parametrize(
    ("outages", "limit", "formula", "congestion"),
    [(None, "Line/ac", "60 * 0.3333", 20), (["ab"], "", "", 0)],
)
def test_congestion_leads_from_the_offer_to_the_bus(outages, limit, formula, congestion):
    result = price(triangle(), contingencies=outages)
    terms = result.chp.explain(0, "b").terms.loc["chp"].set_index("part")
    if limit:
        # Either plant explains the 30 at b, which lies halfway between them.
        assert terms.loc["offer", "amount"] + terms.loc["congestion", "amount"] == pytest.approx(30)
        assert abs(terms.loc["congestion", "amount"]) == pytest.approx(congestion)
        assert terms.loc["congestion", "of"] == limit
        assert terms.loc["congestion", "formula"].replace("-", "") == formula
    else:
        assert parts(result) == {"offer": 50}


def test_reserve_that_is_forgone_is_part_of_the_price():
    # One more MWh of "cheap" takes 1 MW from its reserve, which then falls short at 25.
    n = town([90], cheap=plant(100, 10), dear=plant(100, 60))
    reserve = pypsa_chp.Reserve("up", 30, providers=["cheap"], shortage_cost=25)
    assert parts(price(n, reserves=reserve)) == {"offer": 10, "reserve": 25}


def test_a_ramp_carries_the_loss_of_the_snapshot_before():
    # One more MWh of "slow" in the second hour displaces 1 MWh of wind in the first.
    wind = plant(100, 2, p_max_pu=WINDY)
    n = town([50, 60], wind=wind, slow=plant(100, 20, ramp_limit_up=0.3), fast=plant(100, 90))
    n.generators.loc["slow", ["p_init", "ramp_limit_start_up"]] = 20.0, 1.0
    assert parts(price(n), 1) == {"offer": 20, "ramps": 18}


def test_stored_energy_costs_what_was_paid_for_it():
    n = town([20, 30], wind=plant(100, 8, p_max_pu=WINDY), fast=plant(100, 90))
    n.add("StorageUnit", "battery", bus="b", p_nom=60, efficiency_store=0.8, marginal_cost=1)
    assert parts(price(n), 1) == {"offer": 1, "storage": 10}


def test_a_link_leads_to_the_offer_at_another_bus_with_its_emissions():
    n = town([30], gas=plant(100, 20, carrier="gas"), clean=plant(100, 50))
    n.add("Carrier", "gas", co2_emissions=0.5)
    n.add("GlobalConstraint", "co2", sense="<=", constant=10)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "homes", bus="heat", p_set=10)
    n.add("Link", "pump", bus0="b", bus1="heat", p_nom=50, efficiency=2.5, marginal_cost=5)
    why = price(n).chp.explain(0, "heat")
    marginal = why.marginal.loc["chp"]
    assert marginal.loc["Generator/gas", ["offer", "constraints"]].tolist() == pytest.approx(
        [20, 30]
    )
    # 0.4 MWh of power at 50, and the pump's 5 on each of those.
    terms = why.terms.loc["chp"].groupby("of")["amount"].sum()
    assert terms["Link/pump"] == pytest.approx(2)
    assert terms.filter(like="Generator").sum() == pytest.approx(20)


def test_a_scenarios_parts_are_weighted_like_its_price():
    n = started()
    n.set_scenarios({"calm": 0.25, "cold": 0.75})
    assert parts(price(n), scenario="calm") == {"offer": 9.25, "start_up": 3.885}


def test_a_price_that_no_offer_sets_is_unexplained():
    given = pypsa_chp.evaluate(started(), pd.DataFrame({"b": [44.0]}))
    assert parts(given, scheme="given") == {"unexplained": 44}
    assert "44 is unexplained" in str(given.chp.explain(0, "b"))


def test_a_price_that_was_changed_afterwards_is_unexplained_by_that_much(result):
    edited = result.assign(marginal_price=result.marginal_price + 3)
    assert parts(edited) == {"offer": 37, "start_up": 15.54, "unexplained": 3}


def test_a_file_a_selection_and_a_concatenation_explain_the_same(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    other = price(started([75])).assign_coords(snapshot=[7])
    joined = xr.concat(
        [a.drop_dims("iteration") for a in (other, result)], "snapshot", join="outer"
    )
    for same in (
        pypsa_chp.open_result(tmp_path / "result.nc"),
        result.isel(snapshot=[2, 0], scheme=[1], participant=[0]),
        joined,
    ):
        assert parts(same) == {"offer": 37, "start_up": 15.54}


def test_a_rolled_price_is_explained_by_the_window_that_set_it():
    result = pypsa_chp.price_rolling(started([40, 40, 70, 40]), horizon=3, overlap=1)
    assert [parts(result, t) for t in (1, 2)] == [{"offer": 10}, {"offer": 37, "start_up": 15.54}]


def test_a_result_of_an_earlier_release_has_no_offers_to_show():
    old = pypsa_chp.open_result(Path(__file__).parents[1] / "data/second-release/priced-result.nc")
    why = old.chp.explain(old.indexes["snapshot"][0], old.indexes["bus"][0])
    assert np.array_equal(why.parts["unexplained"], why.prices["marginal_price"])
    assert "price the network again" in str(why)
