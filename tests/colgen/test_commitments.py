"""Both routes for owners with much dispatch give their hull: the compiled oracle, and rounds."""

import numpy as np
import pytest
from reference import assert_settled, close, enumerated_hull, network, price, random_network

from pypsa_chp import Reserve, problem
from pypsa_chp.colgen import budgets, commitments


def take_route(route, monkeypatch):
    """Take this route however small the market, and fail if it hands over to another."""
    monkeypatch.setattr(commitments, "has_much_dispatch", lambda market, owners: len(owners))
    monkeypatch.delattr(problem, "maximise_dual")
    if route == "rounds":
        monkeypatch.setattr(budgets, "MOST_SNAPSHOTS", 0)
    elif route == "compiled":
        monkeypatch.delattr(commitments, "maximise_dual")


@pytest.fixture(params=["compiled", "rounds"])
def one_route(request, monkeypatch):
    take_route(request.param, monkeypatch)


def with_budgets(seed, **kinds):
    """Two units have an upper limit on their energy, and for an odd seed the third a lower one."""
    n = random_network(seed, snapshots=4, units=3, ramps=False, **kinds)
    units = n.generators.query("committable")
    n.generators.loc[units.index[:2], "e_sum_max"] = 2.7 * units["p_nom"]
    n.generators.loc[units.index[2], "e_sum_min"] = 0.9 * units["p_nom"].iloc[2] * (seed % 2)
    return n


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 5))]
)
def test_the_hull_of_units_with_budgets_is_that_of_all_their_commitments(seed, one_route):
    n = with_budgets(seed, grid=seed >= 4)
    result = price(n, schemes=["chp"])
    assert result.dual_value.item() == close(enumerated_hull(with_budgets(seed, grid=seed >= 4)))
    assert result.certificate_gap.item() <= 1e-7
    assert_settled(result)


def test_a_budget_holds_for_each_schedule_and_not_only_for_their_mix(one_route):
    """The unit can afford only one hour. Half of a run of two at 100 MW would cost just 1,200."""
    n = network([50, 50, 0])
    n.add("Generator", "imports", bus="bus", p_nom=200, marginal_cost=50)
    unit = {"committable": True, "p_nom": 100, "p_min_pu": 0.6, "up_time_before": 0}
    n.add(
        "Generator", "unit", bus="bus", marginal_cost=10, start_up_cost=400, e_sum_max=100, **unit
    )
    result = price(n, schedule=None)
    # Either hour alone at 100 MW, with a share of one half: one start for 100 MWh.
    assert result.dual_value.item() == close(400 + 100 * 10)
    output = result.hull_dispatch.sel(participant="Generator/unit")
    assert output.values.ravel() == close([50, 50, 0])


@pytest.mark.slow
@pytest.mark.parametrize("route", ["compiled", "rounds"])
def test_reserve_and_offer_curves_give_what_whole_schedules_give(route, monkeypatch):
    def priced():
        n = with_budgets(2, costs=("piecewise",))
        offering = n.generators.query("committable").index[:2]
        spin = Reserve("spin", 10, providers=list(offering), shortage_cost=40)
        return price(n, schedule=None, reserves=[spin])

    whole = priced()
    take_route(route, monkeypatch)
    assert priced().dual_value.item() == close(whole.dual_value.item())


@pytest.mark.parametrize("edit", ["row", pytest.param("cost", marks=pytest.mark.slow)])
def test_what_the_compiled_oracle_cannot_see_still_counts(edit, monkeypatch):
    """Beside its budget, the unit may run for one hour only, or pays 300 for each."""

    def extra(n, snapshots):
        hours = n.model["Generator-status"].sum()
        if edit == "row":
            n.model.add_constraints(hours <= 1, name="hours")
        else:
            n.model.objective = n.model.objective.expression + 300 * hours

    n = network([60, 60, 60])
    n.add("Generator", "imports", bus="bus", p_nom=200, marginal_cost=50)
    unit = {"committable": True, "p_nom": 60, "p_min_pu": 0.5, "up_time_before": 0}
    n.add("Generator", "unit", bus="bus", marginal_cost=10, e_sum_max=120, **unit)
    take_route("any", monkeypatch)
    result = price(n, schedule=None, extra_functionality=extra)
    right = 600 + 120 * 50 if edit == "row" else 1200 + 600 + 60 * 50
    assert [result.dual_value.item(), result.hull_upper_bound.item()] == close([right, right])


def test_a_budget_that_is_marginal_for_weeks_takes_one_round(monkeypatch):
    """The unit has no reason to stop, so the market is that of a plant without commitment."""

    def market(is_committable):
        hours = np.arange(500)
        n = network(600 + 200 * np.sin(hours / 4))
        n.add("Generator", "gas", bus="bus", p_nom=900, marginal_cost=60 + 20 * np.cos(hours / 9))
        limits = {"p_nom": 700, "p_min_pu": 0.05, "e_sum_max": 500 * 400}
        n.add(
            "Generator", "coal", bus="bus", committable=is_committable, marginal_cost=20, **limits
        )
        n.generators["shut_down_cost"] = 1e7
        return n

    right = price(market(False), schedule=None)
    monkeypatch.delattr(problem, "maximise_dual")
    result = price(market(True), schedule=None)
    assert result.dual_value.item() == close(right.dual_value.item(), 1e-9)
    assert result.sizes["iteration"] == 1


@pytest.mark.slow
def test_a_time_limit_leaves_valid_bounds(one_route):
    right = enumerated_hull(with_budgets(0))
    with pytest.warns(UserWarning, match="time_limit"):
        result = price(with_budgets(0), schedule=None, time_limit=1e-9)
    assert -np.inf < result.dual_value.item() <= right + 1e-6
    assert result.hull_upper_bound.item() >= right - 1e-6
