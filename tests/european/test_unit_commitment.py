"""The European rule on PyPSA's own components, against enumeration of all commitments."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from mixed import seeds
from reference import add_unit, close, heard, network
from scipy.optimize import linprog

from pypsa_chp import PricingError, examples, price, price_rolling

EUROPEAN = {"clearing": "european", "schemes": ["european", "chp"]}


def drawn(seed, hours=2):
    rng = np.random.default_rng([seed, 5])
    n = network(rng.uniform(20, 110, hours))
    n.add("Generator", "shed", bus="bus", p_nom=200, marginal_cost=150)
    for name in "abc":
        costs = {"marginal_cost": rng.uniform(10, 60), "start_up_cost": rng.uniform(0, 500)}
        size = {"p_nom": rng.uniform(25, 60), "p_min_pu": rng.uniform(0.2, 0.8)}
        add_unit(n, name, up_time_before=0, stand_by_cost=rng.uniform(0, 80), **costs, **size)
    return n


def by_enumeration(n):
    """With random numbers an hour has one marginal offer, which is its only possible price."""
    units, load, best = n.generators, n.loads_t.p_set.to_numpy()[:, 0], np.inf
    offer, size = units["marginal_cost"].to_numpy(), units["p_nom"].to_numpy()
    for flags in product((0, 1), repeat=3 * len(load)):
        on = np.vstack([np.ones(len(load)), np.reshape(flags, (3, -1))])
        starts = (np.diff(on, prepend=0) > 0).sum(axis=1)
        cost = (
            units["start_up_cost"] * starts + units["stand_by_cost"] * on.sum(axis=1)
        ).to_numpy()
        revenue = 0.0
        for hour, demand in enumerate(load):
            bounds = np.stack([units["p_min_pu"] * size, size], axis=1) * on[:, [hour]]
            found = linprog(offer, A_eq=[[1] * 4], b_eq=[demand], bounds=bounds)
            if not found.success:
                break
            cost, revenue = cost + offer * found.x, revenue + found.eqlin.marginals[0] * found.x
        else:
            best = min(best, cost.sum()) if (revenue >= cost - 1e-6).all() else best
    return best


def assert_needs_no_uplift(result):
    own = result.sel(scheme="european")
    assert own.make_whole.sum().item() == close(0)
    assert own.local_lost_opportunity_cost.sum().item() == close(0)


@pytest.mark.parametrize("seed", seeds(5, quick=2))
def test_the_default_finds_and_proves_the_cheapest_commitment_with_prices(seed):
    n = drawn(seed)
    result = price(n, **EUROPEAN)
    assert result.schedule_cost.item() == close(by_enumeration(n))
    assert result.schedule_gap.item() <= 1e-4
    assert_needs_no_uplift(result)


def test_without_effort_the_losers_are_dropped_and_the_gap_is_true():
    n = drawn(1, hours=3)
    result = price(n, schedule_effort=0, **EUROPEAN)
    cost, least = result.schedule_cost.item(), by_enumeration(n)
    assert cost * (1 - result.schedule_gap.item()) - 1e-6 <= least <= cost + 1e-6
    assert_needs_no_uplift(result)


def test_modules_are_built_only_as_far_as_they_pay():
    """Three modules are cheapest, but then set the price themselves, and earn no capital cost."""
    n = network([70])
    n.add("Generator", "peaker", bus="bus", p_nom=99, marginal_cost=50)
    modules = {"p_nom_extendable": True, "p_nom_mod": 25, "p_nom_max": 125, "capital_cost": 5}
    n.add("Generator", "plant", bus="bus", marginal_cost=10, **modules)
    result = price(n, **EUROPEAN)
    assert result.schedule_cost.item() == close(50 * 15 + 20 * 50)
    assert (result.schedule_gap.item(), result.welfare_loss.item()) == close((0, 1750 - 1075))


@pytest.mark.slow
def test_each_window_of_a_rolled_run_needs_no_uplift():
    n, alone = drawn(2, hours=4), drawn(2, hours=4)
    result = price_rolling(n, 2, **EUROPEAN)
    costs = [price(alone, hours, **EUROPEAN).schedule_cost.item() for hours in ([0, 1], [2, 3])]
    assert result.schedule_cost.item() == close(sum(costs))
    assert result.chp.make_whole(2).sel(scheme="european").sum().item() == close(0)
    assert price_rolling(n, 2, **EUROPEAN).schedule_source == "stored"


def test_a_stored_schedule_without_such_prices_is_refused_or_replaced():
    n = examples.schiro()
    price(n)
    with pytest.raises(PricingError, match="The stored schedule has no prices at which nobody"):
        price(n, schedule="stored", **EUROPEAN)
    with pytest.raises(PricingError, match="No schedule has prices") as failure:
        price(n, **EUROPEAN)
    assert failure.value.result.marginal_price.item() == close(12)
    n.add("Generator", "shed", bus=n.buses.index[0], p_nom=99, marginal_cost=70)
    assert price(n, **EUROPEAN).schedule_cost.item() == close(35 * 70)


@pytest.mark.parametrize(
    ("unit", "cause"),
    [
        ({"min_up_time": 3}, "'held' cannot stay off"),
        ({"shut_down_cost": 5}, "'held' cannot do nothing free of cost"),
        pytest.param({"e_sum_min": 5}, "'held' cannot stay off", marks=pytest.mark.slow),
    ],
)
def test_a_unit_that_cannot_do_nothing_is_refused(unit, cause):
    n = drawn(0)
    add_unit(n, "held", p_nom=20, marginal_cost=30, up_time_before=1, **unit)
    with pytest.raises(PricingError, match=cause):
        heard(price, n, **EUROPEAN)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"schemes": "european"}, "needs clearing='european'"),
        ({"clearing": "europe"}, "Did you mean 'european'"),
        ({"clearing": "european", "schedule": None}, "chooses a schedule"),
        (EUROPEAN | {"committed_prices": pd.DataFrame()}, "cannot be committed"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(PricingError, match=cause):
        price(None, **options)
