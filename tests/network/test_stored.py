"""When "auto" settles what is on the network, and what is said about the user's own model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from reference import (
    EXACT,
    Plain,
    add_unit,
    close,
    curve,
    heard,
    network,
    optimum,
    reloaded,
    small_market,
    value,
)

import pypsa_chp
from pypsa_chp import PricingError, Reserve, price

QUIET = {"solver_options": EXACT, "include_objective_constant": False}


def market():
    n = small_market(buses=("bus", "far"))
    n.add("Line", "tie", bus0="far", bus1="bus", x=0.1, r=0.001, s_nom=10)
    n.add("Generator", "remote", bus="far", p_nom=30, marginal_cost=5)
    add_unit(n, "idle", p_nom=1, p_min_pu=0.5, marginal_cost=15, start_up_cost=1500)
    return n


def by_pypsa(n):
    n.optimize(**QUIET)


def cheaper_start(n):
    n.generators.loc["idle", "start_up_cost"] = 1


def larger_unit(n):
    n.generators.loc["idle", "p_nom"] = 60


def new_unit(n):
    add_unit(n, "new", p_nom=60, p_min_pu=0.5, marginal_cost=1)


def higher_rating(n):
    n.lines["s_max_pu"] = 1.4


@pytest.mark.parametrize(
    ("solve", "saved", "edit"),
    [
        (price, True, cheaper_start),
        (by_pypsa, False, cheaper_start),
        (by_pypsa, True, larger_unit),
        (by_pypsa, True, new_unit),
        (by_pypsa, True, higher_rating),
    ],
)
@pytest.mark.slow
def test_an_edit_that_leaves_the_schedule_feasible_at_its_cost_is_noticed(
    solve, saved, edit, tmp_path
):
    n = market()
    solve(n)
    n = reloaded(n, tmp_path) if saved else n
    edit(n)
    fresh = market()
    edit(fresh)
    expected = Plain(fresh).optimum()
    assert expected < n.objective - 1
    result, said = heard(price, n)
    assert (result.schedule_cost.item(), said) == (close(expected), "")


def test_a_schedule_made_for_a_reserve_is_not_settled_without_it():
    n = market()
    with_reserve = price(n, reserves=Reserve("up", [0, 0, 0, 60])).schedule_cost.item()
    assert price(n).schedule_cost.item() == close(Plain(market()).optimum()) != with_reserve


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.slow
def test_a_loosely_solved_schedule_is_still_the_users(saved, tmp_path):
    n = market()
    # A search that stops early leaves such a commitment, with the best dispatch for it.
    m = n.optimize.create_model(include_objective_constant=False)
    m.add_constraints(m["Generator-status"].sel(name="idle") == 1, name="early")
    n.optimize.solve_model(solver_options=EXACT)
    m.remove_constraints("early")
    n = reloaded(n, tmp_path) if saved else n
    result = price(n)
    assert (result.schedule_source, result.schedule_cost.item()) == ("stored", close(n.objective))
    assert n.objective > Plain(market()).optimum() + 1000


@pytest.mark.parametrize("kind", ["netcdf", "single precision", "csv"])
@pytest.mark.slow
def test_a_file_or_an_immaterial_edit_does_not_outdate_a_schedule(kind, tmp_path):
    n = market()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="h"))
    n.loads_t.p_set["load"] = [45.1, 120.3, 160.7, 70.9]
    n.generators_t.p_max_pu["remote"] = 1.0
    add_unit(n, "curved", p_nom=60, p_min_pu=0.5, marginal_cost=curve([0.6, 1], [12.1, 31]))
    n.add("Store", "tank", bus="bus", e_nom=9, e_initial=1 / 3)
    n.add("Link", "plant", bus0="bus", bus1="far", bus2="far", efficiency2=0.1, p_nom=1)
    price(n)
    if kind == "csv":
        n.export_to_csv_folder(tmp_path)
        n = type(n)(tmp_path)
    else:
        n = reloaded(n, tmp_path, float32=kind == "single precision")
    n.buses["x"], n.generators["owner"] = 7.0, 3
    n.sanitize()
    n.determine_network_topology()
    assert price(n).schedule_source == "stored"


@pytest.mark.parametrize("note", ["text", {"format": 1, "solves": [{"start": 0}]}, {"format": 9}])
def test_a_damaged_or_newer_record_proves_nothing(note):
    n = pypsa_chp.examples.schiro()
    price(n)
    n.meta["pypsa_chp"] = note
    assert price(n).schedule_source == "stored"


def over_periods():
    n = small_market((45, 120))
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [7.0, 3.0]
    late = {"build_year": 2040, "lifetime": 20, "capital_cost": 30, "marginal_cost": 2}
    n.add("Generator", "late", bus="bus", p_nom_extendable=True, **late)
    return n


@pytest.mark.slow
def test_a_network_is_priced_over_investment_periods_as_it_was_solved(tmp_path):
    solved = optimum(over_periods(), multi_investment_periods=True)
    result = price(reloaded(solved, tmp_path))
    assert (result.schedule_source, result.schedule_cost) == ("stored", close(solved.objective))

    n = over_periods()
    assert price(n, multi_investment_periods=True).schedule_cost == close(solved.objective)
    assert price(n).schedule_source == "stored"
    flat = price(n, multi_investment_periods=False)
    assert flat.schedule_cost.item() == close(Plain(over_periods()).optimum())
    with pytest.raises(PricingError, match="True, but False in model_kwargs"):
        price(n, multi_investment_periods=True, model_kwargs={"multi_investment_periods": False})


@pytest.mark.slow
def test_losses_are_a_keyword_and_are_missed_when_they_are_left_out(tmp_path):
    n = market()
    n.optimize(transmission_losses=True, **QUIET)
    result, said = heard(price, n, transmission_losses=True)
    assert (result.schedule_source, result.schedule_cost, said) == (
        "stored",
        close(n.objective),
        "",
    )
    assert "has transmission losses" in heard(price, reloaded(n, tmp_path), schedule=None)[1]


def extra_fuel_cost(n, snapshots):
    n.model.objective = n.model.objective + (3 * n.model["Generator-p"].sel(name="coal")).sum()


def wheeling_charge(n, snapshots):
    n.model.objective = n.model.objective + (2 * n.model["Line-s"]).sum()


def stopping_cost(n, snapshots):
    n.model.objective = n.model.objective + (9 * n.model["Generator-shut_down"]).sum()


def subsidy(n, snapshots):
    n.model.objective = n.model.objective - 4 * n.model["Generator-p_nom"].sum()


def output_bound(n, snapshots):
    n.model["Generator-p"].upper = 99


def own_global_constraint(n, snapshots):
    coal = n.model["Generator-p"].sel(name="coal")
    n.model.add_constraints(coal.sum() <= 200, name="GlobalConstraint-own")


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (extra_fuel_cost, "costs on Generator-p"),
        (wheeling_charge, "costs on Line-s"),
        (stopping_cost, "costs on Generator-shut_down"),
        (subsidy, "costs on Generator-p_nom"),
        (output_bound, "bounds on Generator-p"),
        (own_global_constraint, "GlobalConstraint-own"),
    ],
)
@pytest.mark.slow
def test_what_only_the_users_model_has_is_named(extra, named):
    n = market()
    n.generators.loc["remote", ["p_nom_extendable", "capital_cost", "p_nom_max"]] = True, 9, 40
    n.optimize(extra_functionality=extra, **QUIET)
    result, said = heard(price, n, extra_functionality=extra, schemes=["lmp"])
    assert (result.schedule_source, said) == ("stored", "")
    assert f"ignore: {named}." in heard(price, n, schedule=None)[1]


@pytest.mark.slow
def test_what_the_data_once_had_is_not_named():
    n = market()
    n.generators.loc["remote", ["p_nom_extendable", "capital_cost", "p_nom_max"]] = True, 9, 40
    n.generators.loc["gas", ["e_sum_max", "ramp_limit_up", "marginal_cost_quadratic"]] = (
        300,
        0.9,
        0.1,
    )
    n.generators_t.p_set["peaker"] = [1, np.nan, np.nan, np.nan]
    add_unit(n, "curved", p_nom=60, p_min_pu=0.5, marginal_cost=curve([0.6, 1], [12, 31]))
    n.add("Store", "tank", bus="bus", e_nom=9, marginal_cost_storage=0.1)
    n.add("StorageUnit", "dam", bus="bus", p_nom=9, inflow=1, spill_cost=1, marginal_cost=2)
    n.add("Line", "second", bus0="far", bus1="bus", x=0.1, r=0.001, s_nom=10)
    hull = partial(heard, pypsa_chp.add_hull)
    n.optimize(extra_functionality=hull, **QUIET)
    n.optimize.fix_optimal_capacities()
    n.generators.loc["gas", ["e_sum_max", "ramp_limit_up", "stand_by_cost"]] = np.inf, np.nan, 0
    n.generators.loc["coal", "marginal_cost"] = 25
    n.generators_t.p_set["peaker"] = np.nan
    n.remove("Line", "second")
    n.remove("Store", "tank")
    assert heard(price, n, schedule=None)[1] == ""


def test_set_points_are_named_only_where_they_leave_nobody_to_set_a_price():
    n = small_market(buses=("bus", "far"))
    n.add("Generator", "remote", bus="far", p_nom=30, marginal_cost=5, p_set=10)
    n.add("Link", "cable", bus0="far", bus1="bus", p_nom=30)
    result, said = heard(price, n, schedule=None)
    assert said == ""
    assert np.ptp(value(result, "marginal_price"), axis=1) == close([0] * 4)
    n.links_t.p_set["cable"] = [10, np.nan, 10, np.nan]
    assert "buses far, in the snapshots 0, 2." in heard(price, n, schedule=None)[1]


def test_a_unit_that_can_never_stop_is_named():
    n = network([50])
    add_unit(n, "stuck", p_nom=90, p_min_pu=0.5, ramp_limit_shut_down=0.3, marginal_cost=1)
    assert heard(price, n)[1].startswith("Generator 'stuck' can never stop")


def everything():
    n = market()
    n.add("Bus", "heat")
    n.add("Line", "second", bus0="far", bus1="bus", x=0.2, r=0.001, s_nom=10)
    n.add("Link", "boiler", bus0="bus", bus1="heat", p_nom=5)
    n.add("Store", "tank", bus="heat", e_nom=5, e_cyclic=True)
    n.add("Generator", "new", bus="bus", p_nom_extendable=True, p_nom_max=5, capital_cost=9)
    annuity = {"overnight_cost": 900, "discount_rate": 0.05, "lifetime": 20, "p_nom_max": 5}
    n.add("Generator", "financed", bus="bus", p_nom_extendable=True, **annuity)
    n.add("StorageUnit", "retired", bus="bus", p_nom=5, active=False)
    n.add("StorageUnit", "battery", bus="bus", p_nom=5)
    n.add("GlobalConstraint", "label", type="note")
    return n


UNREAD = [
    ("Generator", "peaker", "efficiency"),
    ("Generator", "peaker", "start_up_cost"),
    ("Generator", "peaker", "p_nom_mod"),
    ("Generator", "coal", "capital_cost"),
    ("Generator", "new", "p_nom"),
    ("Generator", "financed", "capital_cost"),
    ("Line", "tie", "r"),
    ("Store", "tank", "e_initial"),
    ("StorageUnit", "retired", "inflow"),
    ("StorageUnit", "battery", "spill_cost"),
    ("GlobalConstraint", "label", "constant"),
]


@pytest.mark.slow
def test_data_that_pypsa_never_reads_is_not_refused():
    n = everything()
    for component, name, attribute in UNREAD:
        n.c[component].static.loc[name, attribute] = np.nan
    expected = Plain(everything()).optimum()
    assert Plain(n).optimum() == close(expected)
    assert price(n).schedule_cost.item() == close(expected)

    with pytest.raises(PricingError, match="Line 'tie': r is NaN"):
        price(n, transmission_losses=True)
    n.add("Carrier", "oil", co2_emissions=1)
    n.generators.loc["peaker", "carrier"] = "oil"
    n.add("GlobalConstraint", "co2", sense="<=", constant=1e6)
    with pytest.raises(PricingError, match="Generator 'peaker': efficiency is NaN"):
        price(n)


def test_a_function_counts_by_the_market_that_it_builds():
    groups = pd.Series([["1"], ["2"]])

    def cap(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name=groups[0]) <= 40, name="cap")

    n = pypsa_chp.examples.schiro()
    same_rows = [cap, lambda n, snapshots: cap(n, snapshots)]
    for function, source in zip(same_rows, ("solved", "stored"), strict=True):
        result = price(n, extra_functionality=function)
        assert (result.schedule_source, result.schedule_cost.item()) == (source, close(1850))
