"""The rules beside LMP and hull pricing, and the measures by which they are compared."""

import numpy as np
import pandas as pd
import pytest
from grids import softened, triangle
from mixed import SCALE
from reference import (
    add_unit,
    assert_settled,
    close,
    enumerated_hull,
    network,
    price,
    random_network,
    round_market,
    small_market,
    value,
)
from scipy.optimize import minimize

import pypsa_chp
from pypsa_chp import Reserve
from pypsa_chp.options import SCHEMES

COMPARABLE = [scheme for scheme in SCHEMES if scheme != "chp_qualified"]
NEW = ["aic_cycle", "chp_committed", "join", "min_make_whole"]
slow = pytest.mark.slow


def two_units(load, **first):
    n = network(load)
    costs = {"marginal_cost": 10, "start_up_cost": 1000, "stand_by_cost": 1100}
    add_unit(n, "1", p_nom=200, p_min_pu=0.5, up_time_before=1, **costs, **first)
    add_unit(n, "2", p_nom=200, marginal_cost=80, start_up_cost=1000, stand_by_cost=1000)
    return n


@pytest.mark.parametrize("first", [{}, {"e_sum_max": 1e4}], ids=["thermal", "milp"])
@pytest.mark.parametrize(
    ("load", "cycle", "aic"),
    [((190, 150), [21.58, 10], [15.79, 17.33]), ((300, 150), [100, 10], [100, 17.33])],
)
def test_average_incremental_costs_are_the_published_ones(load, cycle, aic, first):
    result = price(two_units(load, **first), schemes=["aic_cycle", "aic"])
    prices = result.marginal_price.values[..., 0].round(2).tolist()
    assert prices[0] == cycle
    assert first or prices[1] == aic  # one of several splits of the same revenue
    assert result.make_whole.max() < 0.1


def test_a_unit_that_is_off_sets_no_price():
    n = pypsa_chp.examples.schiro()
    result = price(n, schemes=["chp", "chp_committed"])
    assert result.marginal_price.values.ravel() == close([12, 50 + 100 / 50])


@pytest.mark.slow
def test_committed_hull_prices_are_those_of_a_market_without_the_idle_hours():
    n = random_network(3, units=5, grid=True)
    result = price(n, schemes=["chp", "chp_committed"])
    status = result.status.to_pandas().dropna(axis=1).rename(columns=lambda s: s.split("/")[1])

    def capped(n, snapshots):
        most = pd.DataFrame(status.values, n.snapshots, pd.Index(status.columns, name="name"))
        n.model.add_constraints(n.model["Generator-status"] <= most.stack().to_xarray())

    best = price(n, schedule=None, extra_functionality=capped).dual_value.item()
    ours = result.marginal_price.sel(scheme="chp_committed")
    given = pypsa_chp.evaluate(n, ours, schedule=None, extra_functionality=capped)
    assert given.dual_value.item() == close(best)
    assert best > value(result, "dual_value") + 1


def joined(result):
    larger = np.maximum(result.make_whole, result.local_lost_opportunity_cost)
    return (larger.sum("participant") + result.network_shortfall).to_series()


@pytest.mark.parametrize("seed", [1, *(pytest.param(k, marks=slow) for k in range(2, 8))])
def test_join_and_local_costs_equal_enumeration(seed):
    n = random_network(seed, units=6, grid=seed % 2 == 1)
    result = price(n, schemes=["lmp", "chp", "join"])
    least = result.schedule_cost.item() - enumerated_hull(n, only=result, may_withdraw=True)
    assert joined(result)["join"] == close(least, 1e-5)
    assert value(result, "local_lost_opportunity_cost", "lmp").max() == close(0)


def obliged(seed):
    """A market with participants that cannot do nothing, of every kind of oracle."""
    n = random_network(seed, grid=True, costs=("linear", "piecewise", "quadratic"))
    n.add("Generator", "must", bus="b", p_nom=20, p_min_pu=0.5, marginal_cost=95)
    curved = {"marginal_cost": 70, "marginal_cost_quadratic": 0.5}
    n.add("Generator", "curved", bus="c", p_nom=15, p_min_pu=0.4, **curved)
    n.add("StorageUnit", "dam", bus="a", p_nom=10, max_hours=2, inflow=4, marginal_cost=3)
    costs = {"marginal_cost": 12, "start_up_cost": 900, "stand_by_cost": 100}
    add_unit(n, "budget", p_nom=40, p_min_pu=0.5, e_sum_max=130, **costs)
    return n


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_chp.PricingWarning")
@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_each_rule_beats_the_others_and_random_prices_on_its_measure(seed, reduced):
    n = softened(seed) if seed % 3 == 1 else obliged(seed)
    market = {"contingencies": seed % 3 == 1, "mip_gap": 1e-9}
    market["reserves"] = Reserve("up", 15, maximum=12, cost=1.5, shortage_cost=40)
    result = price(n, schemes=COMPARABLE, assign=True, **market)
    assert_settled(result)
    rng = np.random.default_rng(seed)
    others = result.sel(scheme=["chp", "join", "min_make_whole"] * 3)
    others["scheme"] = [f"random {k}" for k in range(9)]
    spread = np.repeat([0.01, 1.0, 20.0], 3)[:, None, None]
    # The same shift at every bus keeps prices consistent with the grid.
    others["marginal_price"] += spread * rng.normal(size=(9, len(n.snapshots), 1))
    given = pypsa_chp.evaluate(n, others, **market)
    for rule, measure in {
        "chp": lambda r: r.total_uplift.to_series(),
        "join": joined,
        "min_make_whole": lambda r: r.make_whole.sum("participant").to_series(),
    }.items():
        values = pd.concat([measure(result), measure(given)])
        assert values[rule] <= values.min() + 2e-7 * abs(result.schedule_cost.item())


def test_min_make_whole_is_nearest_to_the_hull_prices():
    n = small_market()
    n.snapshot_weightings.loc[:, :] = np.array([[1.0], [2.0], [0.5], [1.0]])
    result = price(n, schemes=["chp", "min_make_whole"])
    hull, sold = value(result, "marginal_price"), (result.dispatch * result.weighting).values
    whole = {"type": "ineq", "fun": lambda p: (p @ sold - result.cost.values) / 100}
    best = minimize(lambda p: ((p - hull) ** 2).sum(), hull + 50, constraints=whole, tol=1e-12)
    assert best.fun > 1
    assert value(result, "marginal_price", "min_make_whole") == pytest.approx(best.x, abs=1e-4)
    assert value(result, "make_whole", "min_make_whole").max() == close(0)


def test_min_make_whole_parts_prices_only_across_limits_that_bind(route):
    n = triangle((30.0, 90.0))
    n.generators.loc["cheap", ["committable", "stand_by_cost"]] = True, 600.0
    result = price(n, schemes=["min_make_whole"])
    free, congested = value(result, "marginal_price", "min_make_whole")
    assert np.ptp(free) == close(0)
    assert congested[0] + congested[1] == close(2 * congested[2])  # b lies halfway from a to c
    assert [result.network_shortfall.item(), result.make_whole.sum()] == close([0, 0])


def test_a_loss_that_no_price_covers_is_left():
    n = network([50, 0])
    add_unit(
        n, "old", p_nom=60, p_min_pu=0.5, marginal_cost=90, up_time_before=1, shut_down_cost=70
    )
    add_unit(n, "new", p_nom=60, p_min_pu=0.5, marginal_cost=10, start_up_cost=100)
    result = price(n, schemes=["lmp", "chp", "min_make_whole"])
    assert result.make_whole.values == close([[70, 100], [70, 100 / 6], [70, 0]])
    assert result.unavoidable_loss.values == close([[70, 0]] * 3)


def test_local_cost_is_what_another_dispatch_of_the_same_commitment_gains():
    n = pypsa_chp.examples.schiro()
    result = price(n)
    # At 12, the flexible unit would rather run at its minimum of 10 MW than at 35.
    assert result.local_lost_opportunity_cost.values == close([[0, 0], [25 * (50 - 12), 0]])
    assert result.best_dispatch.values.squeeze() == close([[0, 50], [0, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("commit_prices", [False, True])
def test_the_rules_roll(commit_prices, reduced):
    n = round_market(5, snapshots=6, grid=True)
    options = {"schemes": NEW, "mip_gap": 1e-9, "assign": False}
    rolled = pypsa_chp.price_rolling(n, 3, commit_prices=commit_prices, **options)
    first = pypsa_chp.price(n, n.snapshots[:3], **options)
    assert rolled.marginal_price.values[:, :3] == close(first.marginal_price)
    assert rolled.total_uplift.values == close(rolled.schedule_cost - rolled.dual_value)


@pytest.mark.parametrize("seed", [pytest.param(2, marks=slow)])
def test_the_rules_keep_committed_prices(seed, route):
    n = random_network(seed, grid=True)
    past = price(n).marginal_price.sel(scheme="chp").to_pandas().iloc[:2] + 3
    result = price(n, schemes=["chp", *NEW], committed_prices=past)
    assert result.marginal_price.values[:, :2] == close([past] * 5)
    assert joined(result).idxmin() == "join"
