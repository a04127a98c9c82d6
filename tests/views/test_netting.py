"""Money by snapshot, make-whole by netting period, and totals of selections, worked out by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import close, heard
from towns import plant, town, unit

import pypsa_chp
from pypsa_chp import PricingError, Reserve, evaluate, open_result, price, price_rolling

LOAD = [60, 20, 70, 90, 20, 60]
PRICES = [30, 10, 34, 60, 10, 30]
# The peaker makes the 10, 20, 40 and 10 MW that the base plant cannot, at 30 and 100 a start.
PEAKER = [-100, 0, -100 + 20 * 4, 40 * 30, 0, -100]


def market(snapshots=None):
    peaker = unit(50, 30, 0.2, start_up_cost=100, up_time_before=0)
    n = town(LOAD, base=plant(50, 10), peaker=peaker)
    if snapshots is not None:
        n.set_snapshots(snapshots)
        n.loads_t.p_set["demand"] = np.array(LOAD, dtype=float)
    n.generators_t.p_max_pu["peaker"] = np.where(np.array(LOAD) > 50, 1.0, 0.0)
    n.generators_t.p_min_pu["peaker"] = 0.2 * n.generators_t.p_max_pu["peaker"]
    n.generators_t.stand_by_cost["peaker"] = np.where(np.array(LOAD) > 50, 0.0, 1000.0)
    return n


def settled(n, **options):
    return evaluate(n, pd.Series(PRICES, n.snapshots, float), **options)


def paid(result, netting):
    return result.chp.make_whole(netting).sel(participant="Generator/peaker").item()


@pytest.fixture(scope="module")
def result():
    """Summer time begins in Europe at 01:00 UTC on 31 March 2030."""
    times = ["30 21:00", "30 22:00", "30 23:00", "31 00:00", "31 21:00", "31 22:00"]
    return settled(market(pd.DatetimeIndex([f"2030-03-{time}" for time in times])))


def test_money_by_snapshot_has_each_start_where_it_happens(result):
    peaker = result.sel(participant="Generator/peaker", scheme="given")
    assert peaker.snapshot_cost.values == close([400, 0, 700, 1200, 0, 400])
    assert (peaker.snapshot_revenue - peaker.snapshot_cost).values == close(PEAKER)


@pytest.mark.parametrize(
    ("netting", "expected"),
    [("horizon", 0), ("day", 120), ("cycle", 200), (1, 220), (2, 200), (3.0, 120), (10**30, 0)],
)
def test_losses_are_netted_within_each_period(result, netting, expected, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    for each in (result, open_result(tmp_path / "result.nc")):
        assert paid(each, netting) == close(expected)
    row = result.chp.summary(netting=netting).loc["given"]
    assert row.payment_with_make_whole == close(np.dot(LOAD, PRICES) + expected)
    assert result.chp.summary("carrier", netting=netting).make_whole.sum() == close(expected)
    result.chp.to_csv(tmp_path, netting=netting)
    assert pd.read_csv(tmp_path / "settlement.csv").make_whole.sum() == close(expected)


def test_days_are_local_ones_also_when_summer_time_begins(result):
    """In Berlin 23:00 UTC is the next day before the change, and 22:00 UTC after it."""
    local = result.indexes["snapshot"].tz_localize("UTC").tz_convert("Europe/Berlin")
    assert paid(result.assign_coords(snapshot=local), "day") == close(200)
    assert paid(result.assign_coords(snapshot=local.astype(str)), "day") == close(200)


@pytest.mark.parametrize("netting", ["week", 0, -1, 1.5, True, None, ["day"]])
def test_an_unknown_netting_is_refused(result, netting):
    with pytest.raises(PricingError, match="netting must be"):
        result.chp.summary(netting=netting)


def test_days_need_dates(result):
    with pytest.raises(PricingError, match=r"dates.*netting=24"):
        paid(result.assign_coords(snapshot=range(6)), "day")


def test_a_released_result_nets_over_its_horizon_alone():
    old = open_result(Path(__file__).parents[1] / "data" / "result-format-1.nc")
    assert old.chp.make_whole().equals(old.make_whole)
    assert old.chp.summary().total_uplift.tolist() == close(old.total_uplift.values)
    with pytest.raises(PricingError, match="earlier releases"):
        old.chp.make_whole("cycle")


def test_a_selection_has_its_own_money_and_none_of_the_systems(result):
    early = result.isel(snapshot=slice(3)).chp.summary().loc["given"]
    assert (early.make_whole, early.load_payment) == close((120, 1800 + 200 + 2380))
    one = result.sel(participant=["Generator/peaker"]).chp.summary(netting=1).loc["given"]
    assert one.make_whole == close(220)
    for row in (early, one):
        assert row[["total_uplift", "payment_with_uplift", "payment_with_make_whole"]].isna().all()


def test_weights_scale_running_money_and_spread_capital_cost():
    """The 5 MW that must be built cost 70, which is spread over weights of 7 in all."""
    n = market()
    n.snapshot_weightings.iloc[2] = 2.0
    sun = {"p_nom_extendable": True, "p_nom_min": 5, "p_max_pu": 0, "capital_cost": 14}
    n.add("Generator", "sun", bus="b", **sun)
    result = settled(n)
    assert result.snapshot_cost.sel(participant="Generator/sun").values == close(
        [10, 10, 20, 10, 10, 10]
    )
    assert paid(result, 1) == close(100 + 0 + 100)


@pytest.mark.slow
def test_scenarios_net_the_expected_profit_of_cycles_with_the_same_start():
    """In "mild" the peaker starts only in snapshot 3, and earns 1,200 - 100 in it."""
    n = market()
    n.set_scenarios({"cold": 0.25, "mild": 0.75})
    n.loads_t.p_set[("mild", "demand")] = [20.0, 20, 20, 90, 20, 20]
    weighted = {(s, "b"): p * np.array(PRICES) for s, p in (("cold", 0.25), ("mild", 0.75))}
    result = evaluate(n, pd.DataFrame(weighted))
    profit = result.scenario_profit.sel(participant="Generator/peaker", scheme="given")
    assert profit.values == close(np.array([0.25 * np.array(PEAKER), [0, 0, 0, 825, 0, 0]]))
    assert [paid(result, a) for a in ("horizon", 6, "cycle", 1)] == close([0, 0, 50, 55])
    with pytest.raises(PricingError, match="all scenarios"):
        paid(result.sel(scenario=["cold"]), 1)


@pytest.mark.slow
@pytest.mark.parametrize("commit_prices", [False, True])
def test_a_rolled_run_is_netted_across_its_windows_and_has_each_ones_uplift(
    commit_prices, tmp_path
):
    """At LMPs of 30 the peaker loses each start. At hull prices of 32 it earns 2 on each MW.

    The window from 0 holds the starts in 0 and 2, that from 2 the one in 2, and the last that in 5.
    """
    options = {"commit_prices": commit_prices, "checkpoint": tmp_path}
    for _ in range(2):
        result = price_rolling(market(), 3, 1, **options)
        assert result.chp.make_whole("cycle").sel(scheme="lmp").sum() == close(300)
        assert result.window.values.tolist() == [0, 2, 4]
        uplift = result.window_uplift.sel(scheme="lmp")
        assert uplift.values == close([200, 100, 100])
        assert result.window_uplift.sel(scheme="chp").values[[0, 2]] == close([80 + 60, 80])


def with_reserve():
    """30 MW of reserve beside a load of 40 need both units."""
    units = {name: unit(50, cost, 0.2, up_time_before=0) for name, cost in (("a", 10), ("b", 37))}
    n = town([40], **units)
    n.generators.loc["b", "start_up_cost"] = 777
    return n, Reserve("spinning", 30)


@pytest.fixture(scope="module")
def reserved():
    n, reserve = with_reserve()
    return n, reserve, price(n, reserves=reserve)


def test_consumers_pay_what_participants_receive_for_energy_and_reserve(reserved):
    """By hand: the hull runs 0.4 of b, for 777 + 10 x 27, so a MW of room costs 20.94."""
    result = reserved[2]
    row, chp = result.chp.summary().loc["chp"], result.sel(scheme="chp")
    assert row.reserve_payment == close(30 * 20.94)
    assert row.payment_with_make_whole == close((chp.revenue + chp.make_whole).sum().item())


@pytest.mark.parametrize("schedule", ["stored", "auto"])
def test_evaluate_warns_of_the_reserve_that_it_would_drop(reserved, schedule):
    result, said = heard(evaluate, reserved[0].copy(), 30, schedule=schedule)
    assert "cleared with the reserve 'spinning'" in said
    assert json.loads(result.attrs["warnings"]) == said.splitlines()


def test_evaluate_warns_of_a_reserve_without_a_price_but_not_of_a_whole_result(reserved):
    n, reserve, result = reserved
    assert "reserve 'spinning', so it earns nothing" in heard(evaluate, n, 30, reserves=reserve)[1]
    assert not heard(evaluate, n, result, reserves=reserve)[1]


@pytest.mark.slow
def test_dropped_outages_are_named_also_after_a_file_and_in_a_rolled_run(tmp_path):
    n = town([40, 40], coal=unit(50, 10))
    n.add("Bus", "far")
    n.add("Line", ["one", "two"], bus0="b", bus1="far", x=0.1, r=0.01, s_nom=50)
    price(n, contingencies=True)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa_chp.read_market(tmp_path / "n.nc")[0]
    assert "with contingencies" in heard(evaluate, n, 9, n.snapshots[:1], schedule="stored")[1]
    assert "more contingencies" in heard(price, n, schedule="stored", contingencies=["one"])[1]
    assert "with contingencies" in heard(price_rolling, n, 2, schedule="stored")[1]
    assert not heard(evaluate, n, 9, schedule="stored", contingencies=True)[1]


def test_the_payments_of_single_buses_do_not_each_hold_all_side_payments():
    n, _ = with_reserve()
    n.add("Bus", "village")
    n.add("Line", "tie", bus0="b", bus1="village", x=0.1, r=0.01, s_nom=100)
    n.add("Load", "farm", bus="village", p_set=20)
    result = price(n)
    rows = [result.sel(bus=[bus]).chp.summary().loc["lmp"] for bus in ("b", "village")]
    assert [row.load_payment for row in rows] == close([400, 200])
    assert rows[0].make_whole == close(777 + 270)
    assert not rows[1].make_whole > 0
    assert np.isnan([row.payment_with_uplift for row in rows]).all()
