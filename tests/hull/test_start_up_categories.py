"""Start-up costs by time off, against their definition."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from defined import Defined, add_lags, assert_agrees_with_definitions
from reference import (
    add_unit,
    close,
    heard,
    network,
    optimum,
    price,
    random_network,
    reloaded,
    value,
)

import pypsa_chp
from pypsa_chp import PricingError
from pypsa_chp.options import SCHEMES

STEPS = {"start_up_lag2": 2, "start_up_cost2": 300, "start_up_lag3": 4, "start_up_cost3": 900}


def cycling(load, **attributes):
    """A unit that must be off where there is no load, and a dear one that need never start."""
    n = network(load)
    unit = {"p_nom": 50, "p_min_pu": 0.5, "marginal_cost": 10, "start_up_cost": 100} | STEPS
    add_unit(n, "steam", **(unit | {"down_time_before": 1} | attributes))
    n.add("Generator", "peaker", bus="bus", p_nom=50, marginal_cost=200)
    return n


LOAD = [40, 0, 40, 0, 0, 40, 0, 0, 0, 0, 40]
COST = 4 * 400 + 100 + 100 + 300 + 900


@pytest.mark.parametrize(("before", "cost"), [(0, 100), (1, 300), (2, 300), (3, 900), (50, 900)])
def test_time_off_before_the_horizon_counts(before, cost):
    result = price(cycling([0, 40], down_time_before=before))
    assert result.schedule_cost.item() == close(400 + cost)
    assert value(result, "marginal_price")[1] == close(10 + cost / 50)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_every_scheme_settles_the_cheapest_schedule(seed):
    n = random_network(
        100 + seed, snapshots=8, units=5, grid=seed == 1, costs=("linear", "piecewise")
    )
    assert_agrees_with_definitions(add_lags(n, np.random.default_rng(seed)), schemes=SCHEMES)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_without_ramps_the_rows_are_the_hull(seed):
    n = add_lags(
        random_network(110 + seed, snapshots=10, units=8, ramps=False), np.random.default_rng(seed)
    )
    n.loads_t.p_set *= np.random.default_rng(seed).choice([0.1, 1], (10, 1))
    hull = price(n, schedule=None).dual_value.item()
    assert price(n, schedule=None, method="primal").primal_objective.item() == close(hull)
    relaxed = optimum(n, extra_functionality=partial(pypsa_chp.add_hull, relax=True))
    assert relaxed.objective == close(hull)


@pytest.mark.slow
def test_units_outside_the_thermal_fleet_and_links_pay_them_too():
    rng = np.random.default_rng(5)
    n = network(rng.choice([5.0, 150.0], 9), ("bus", "fuel"))
    common = {"p_min_pu": 0.5, "start_up_cost": 50, "down_time_before": 2, "marginal_cost": 20}
    add_unit(n, "budget", p_nom=50, e_sum_max=170, **common)
    add_unit(n, "built", p_nom_extendable=True, p_nom_max=40, capital_cost=30, **common)
    add_unit(n, "turbine", "Link", bus0="fuel", bus1="bus", p_nom=90, efficiency=0.5, **common)
    n.add("Generator", ["peaker", "well"], bus=["bus", "fuel"], p_nom=300, marginal_cost=[150, 3])
    for table in (n.generators, n.links):
        table.loc[table.committable, list(STEPS)] = list(STEPS.values())
    result = assert_agrees_with_definitions(n)
    assert optimum(n, extra_functionality=pypsa_chp.add_hull).objective == close(
        result.schedule_cost
    )
    assert optimum(n).objective < result.schedule_cost - 100


@pytest.mark.slow
def test_add_hull_charges_them_and_its_solution_is_settled(tmp_path):
    n = optimum(cycling(LOAD), extra_functionality=pypsa_chp.add_hull)
    assert n.objective == close(COST) == Defined(cycling(LOAD)).optimum()
    for solved in (n, reloaded(n, tmp_path)):
        result, said = heard(price, solved)
        assert (result.schedule_source, said) == ("stored", "")
    n.generators.loc["steam", "start_up_lag3"] = 3  # no start of this schedule costs more
    assert price(n).schedule_source == "solved"


def test_a_solution_that_ignored_them_is_solved_again_or_settled_at_their_cost():
    n = optimum(cycling(LOAD))
    assert price(n).schedule_source == "solved"
    assert price(n, schedule="stored").schedule_cost.item() == close(COST)


def test_an_edit_outdates_the_schedule_also_in_a_file(tmp_path):
    n = cycling(LOAD[:6])
    price(n, assign=True)
    n = reloaded(n, tmp_path)
    assert price(n).schedule_source == "stored"
    n.generators.loc["steam", "start_up_cost3"] = 901
    assert price(n).schedule_source == "solved"


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "overlap"), [(1, 0), (4, 2)])
def test_time_off_is_carried_across_windows(horizon, overlap):
    result = pypsa_chp.price_rolling(cycling(LOAD), horizon, overlap)
    assert result.schedule_cost.item() == close(COST)
    assert value(result, "marginal_price")[[0, 2, 5, 10]] == close([12, 12, 16, 28])


def test_a_window_counts_the_stored_time_off():
    n = cycling([0, 0, 0, 40])
    price(n, [0, 1], assign=True)
    assert price(n, [2, 3]).schedule_cost.item() == close(400 + 900)


@pytest.mark.slow
def test_scenarios_and_investment_periods():
    n = cycling(LOAD)
    n.set_scenarios({"a": 0.25, "b": 0.75})
    n.generators.loc[("b", "steam"), "start_up_cost3"] = 1300
    assert price(n).schedule_cost.item() == close(COST + 0.75 * 400)

    n = cycling([40, 0, 40], build_year=2030, lifetime=5)
    n.investment_periods = [2020, 2030, 2040]
    cost = 4 * 40 * 200 + 2 * 400 + 900 + 100
    assert price(n, multi_investment_periods=True).schedule_cost.item() == close(cost)


def test_a_series_gives_the_cost_by_snapshot():
    n = cycling([0, 0, 40])
    n.generators_t["start_up_cost2"] = pd.DataFrame({"steam": [0.0, 0, 77]})
    assert price(n).schedule_cost.item() == close(400 + 77)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start_up_lag3": 2}, "start_up_lag3 is not above the lag before it"),
        ({"start_up_cost2": np.nan}, "start_up_lag2 has no finite start_up_cost2"),
        ({"start_up_lag4": 9}, "start_up_lag4 has no finite start_up_cost4"),
        ({"start_up_lag3": np.nan}, "start_up_cost3 has no start_up_lag3"),
        ({"start_up_lag2": 1.5}, "start_up_lag2 must be a whole number"),
        ({"start_up_lag2": 0}, "start_up_lag2 must be a whole number"),
        ({"start_up_lag2": "two"}, "start_up_lag2 is not a number"),
        ({"start_up_lag1": 1}, "the numbers begin with 2"),
        ({"p_nom_mod": 25}, "modular"),
    ],
)
def test_steps_that_make_no_sense_are_refused(change, cause):
    with pytest.raises(PricingError, match=cause):
        price(cycling([40], **change))
