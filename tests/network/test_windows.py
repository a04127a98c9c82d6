"""A window of a network: the state before it, and what is written back."""

import numpy as np
import pandas as pd
import pytest
from reference import (
    EXACT,
    Plain,
    add_unit,
    assert_same_outputs,
    close,
    heard,
    network,
    optimum,
    reloaded,
    small_market,
)

import pypsa_chp
from pypsa_chp import PricingError, price

DAYS = [0, 1], [2, 3], [4, 5]
QUIET = {"solver_options": EXACT, "include_objective_constant": False}


def grid():
    n = small_market((47, 121, 163, 71, 152, 53), buses=("bus", "far"))
    n.generators["shut_down_cost"] = 3.0
    n.generators.loc["coal", ["bus", "min_up_time", "up_time_before"]] = "far", 3, 1
    n.add("Line", "tie", bus0="far", bus1="bus", x=0.1, r=0.0005, s_nom=90)
    return n


def tank(**attributes):
    """Gas gets dearer, so the tank is emptied as late as can be, at 5 MW at most."""
    n = network([50] * 6)
    add_unit(n, "gas", p_nom=100, marginal_cost=pd.Series([10.0, 20, 30, 40, 50, 60]))
    usual = {"p_nom": 5, "max_hours": 10, "p_min_pu": 0, "state_of_charge_initial": 32}
    n.add("StorageUnit", "tank", bus="bus", **(usual | attributes))
    return n


def levels(n):
    return n.storage_units_t.state_of_charge["tank"].values


@pytest.mark.parametrize("losses", [False, True])
@pytest.mark.slow
def test_a_loop_over_days_leaves_the_tables_that_pypsas_loop_leaves(losses):
    ours, theirs = grid(), grid()
    for day in DAYS:
        theirs.optimize(day, transmission_losses=losses, **QUIET)
        before = theirs.lines_t.p0.copy(), ours.lines_t.p0.copy()
        result = price(ours, day, transmission_losses=losses)
        assert result.schedule_cost.item() == close(theirs.objective)
        assert ours.lines_t.p0.loc[day].values == close(before[0].loc[day])
        if not losses:  # with them, PyPSA turns the other days' flows into NaN
            assert_same_outputs(ours, theirs)
        if day[0]:
            pd.testing.assert_frame_equal(ours.lines_t.p0.drop(day), before[1].drop(day))
    assert [price(ours, d, transmission_losses=losses).schedule_source for d in DAYS[:1]] == [
        "stored"
    ]


def test_a_window_without_lines_leaves_a_network_that_can_be_saved(tmp_path):
    n = small_market()
    pypsa_chp.evaluate(n, 50, [1, 2])
    assert reloaded(n, tmp_path).generators_t.p.sum(axis=1).tolist() == close([0, 120, 160, 0])


@pytest.mark.slow
def test_an_unchanged_series_is_written_beside_a_changed_one():
    n = grid()
    n.generators.loc["coal", "e_sum_max"] = 1e4
    price(n)
    n.generators.loc["peaker", "marginal_cost"] = 111
    price(n)
    assert_same_outputs(n, optimum(n))


def test_the_prices_of_an_earlier_schedule_do_not_outlive_it():
    n = grid()
    price(n)
    price(n, DAYS[2], schemes=["chp"], schedule="solve")
    assert n.buses_t.marginal_price["bus"].isna().tolist() == [0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("first", [price, lambda n, day: n.optimize(day, **QUIET)])
@pytest.mark.slow
def test_zeros_before_the_first_result_are_no_history(first):
    expected = Plain(grid(), DAYS[1]).optimum()
    n = grid()
    first(n, DAYS[1])
    again = price(n, DAYS[1])
    assert (again.schedule_source, again.schedule_cost.item()) == ("stored", close(expected))
    assert price(n, DAYS[1], schedule="solve").schedule_cost.item() == close(expected)


def test_a_gap_before_the_window_is_read_as_pypsa_reads_it_and_named():
    n = grid()
    price(n, DAYS[0])
    expected = Plain(n, DAYS[2]).optimum()
    result, said = heard(price, n, DAYS[2])
    assert result.schedule_cost.item() == close(expected)
    assert "reaches back to 3, which has no results" in said


def test_a_unit_added_after_the_solve_starts_from_its_attributes():
    n = network([50] * 4)
    add_unit(n, "old", p_nom=100, marginal_cost=30)
    price(n)
    add_unit(n, "new", p_nom=100, marginal_cost=10, start_up_cost=700, ramp_limit_up=0.9)
    result, _ = heard(price, n, [2, 3])
    assert result.schedule_cost.item() == close(700 + 100 * 10)


def test_statuses_that_a_file_leaves_out_are_still_the_history(tmp_path):
    n = network([50] * 4)
    add_unit(n, "only", p_nom=100, p_min_pu=0.1, marginal_cost=30, start_up_cost=700, min_up_time=1)
    price(n)
    n = reloaded(n, tmp_path)
    assert n.generators_t.status.empty
    assert price(n, [2, 3], schedule="solve").schedule_cost.item() == close(100 * 30)
    assert n.generators_t.status["only"].tolist() == [1] * 4


@pytest.mark.parametrize("solve", [price, lambda n: n.optimize(**QUIET)])
@pytest.mark.slow
def test_a_window_of_a_solved_network_starts_from_the_stored_level(solve):
    n = tank(standing_loss=0.01)
    solve(n)
    whole = levels(n).copy()
    stored = price(n, [3, 4, 5], schedule="stored")
    assert stored.dispatch.sel(participant="StorageUnit/tank").values == close([5, 5, 5])
    price(n, [3, 4, 5], schedule="solve")
    assert levels(n) == close(whole)
    assert n.storage_units.state_of_charge_initial["tank"] == 32


@pytest.mark.slow
def test_a_loop_carries_the_level_unless_one_is_set_by_hand():
    n = tank()
    for day in DAYS[:2]:
        price(n, day)
    assert levels(n)[:4] == close([27, 22, 17, 12])
    n.storage_units["state_of_charge_initial"] = 7.0
    for source in ("solved", "stored"):
        assert price(n, DAYS[2]).schedule_source == source
        assert levels(n)[4:] == close([5, 0])
    assert [price(n, day).schedule_source for day in DAYS[:2]] == ["stored"] * 2


@pytest.mark.slow
def test_a_level_set_by_hand_counts_for_each_fresh_window_and_a_cleared_series_for_none():
    n = tank()
    n.optimize(DAYS[0], **QUIET)
    n.storage_units["state_of_charge_initial"] = 12.0
    for day in DAYS[1:]:
        price(n, day)
    assert levels(n) == close([27, 22, 7, 2, 7, 2])

    n = tank()
    price(n, DAYS[0])
    n.storage_units_t.state_of_charge.loc[:, "tank"] = np.nan
    price(n, DAYS[1])
    assert levels(n)[2:4] == close([27, 22])


@pytest.mark.slow
def test_pypsas_own_window_is_settled_from_the_level_that_it_used():
    n = tank()
    for day in DAYS[:2]:
        n.optimize(day, **QUIET)
    result = price(n, DAYS[1])
    assert (result.schedule_source, result.schedule_cost.item()) == ("stored", close(n.objective))


@pytest.mark.parametrize("solve", [price, lambda n: n.optimize(**QUIET)])
@pytest.mark.slow
def test_an_edited_first_level_is_not_taken_for_a_left_over_one(solve, tmp_path):
    n = tank()
    solve(n)
    n = reloaded(n, tmp_path)
    n.storage_units["state_of_charge_initial"] = levels(n)[2]
    expected = Plain(n).optimum()
    result, said = heard(price, n)
    assert (result.schedule_cost.item(), said) == (close(expected), "")


@pytest.mark.slow
def test_a_part_of_a_cyclic_solution_is_settled_from_the_stored_level():
    n = tank(cyclic_state_of_charge=True, state_of_charge_initial=0, p_min_pu=-1)
    price(n)
    result = price(n, DAYS[2], schedule="stored")
    assert result.schedule_cost.item() == close(45 * 50 + 45 * 60)
    with pytest.raises(PricingError, match="infeasible"):
        pypsa_chp.price_rolling(n, 2, schedule="stored", schemes=["lmp"])


@pytest.mark.slow
def test_a_second_loop_after_an_edit_replaces_every_day():
    ours, theirs = grid(), grid()
    price(ours)
    for n in (ours, theirs):
        n.generators.loc["gas", "marginal_cost"] = 7
    for day in DAYS:
        theirs.optimize(day, **QUIET)
        assert heard(price, ours, day)[1] == ""
    assert_same_outputs(ours, theirs)


@pytest.mark.slow
@pytest.mark.needs_pypsa("1.4")
def test_a_stochastic_solution_is_read_whole_from_a_file(tmp_path):
    n = network([50] * 4)
    add_unit(n, "base", p_nom=100, p_min_pu=0.1, marginal_cost=30, start_up_cost=700)
    n.add("Generator", "peaker", bus="bus", p_nom=100, marginal_cost=90)
    n.set_scenarios({"dry": 0.5, "wet": 0.5})
    n.generators.loc[("wet", "peaker"), "marginal_cost"] = 10
    price(n)
    n = reloaded(n, tmp_path)
    assert n.generators_t.status["dry", "base"].isna().all()
    assert price(n).schedule_source == "stored"
    assert price(n, [2, 3], schedule="solve").schedule_cost.item() == close(50 * 30 + 50 * 10)
    assert n.generators_t.status["dry", "base"].tolist() == [1] * 4


@pytest.mark.slow
def test_a_window_of_investment_periods_follows_on_within_its_period():
    n = tank(state_of_charge_initial_per_period=True)
    n.investment_periods = [2030, 2040]
    n.optimize(multi_investment_periods=True, **QUIET)
    for window in (n.snapshots[6:], n.snapshots[8:]):
        price(n, window, schedule="solve")
        assert levels(n) == close([27, 22, 17, 12, 7, 2] * 2)
    assert n.optimize(n.snapshots[6:], multi_investment_periods=True, **QUIET)[0] == "ok"
    with pytest.raises(PricingError, match="one period at a time"):
        price(n, n.snapshots[3:9])
