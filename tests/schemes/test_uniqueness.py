"""The ranges of optimal prices, and the even choice among them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import softened, triangle
from mixed import SCALE
from reference import (
    add_unit,
    close,
    enumeration,
    network,
    price,
    random_network,
    round_market,
    value,
)

import pypsa_chp
from pypsa_chp import PricingError, Reserve

slow = pytest.mark.slow
STEP = 1e-3  # MW


def three_peaks():
    n = network([30, 40, 80, 80, 80, 10])
    n.add("Generator", ["base", "peak"], bus="bus", p_nom=[50, 10], marginal_cost=[10, 30])
    add_unit(n, "mid", p_nom=40, p_min_pu=0.5, marginal_cost=20, start_up_cost=100)
    return n


def ends(result, scheme="chp"):
    return np.array([value(result, name, scheme) for name in ("price_lower", "price_upper")])


def test_a_start_up_cost_may_fall_on_any_of_three_peak_hours(tmp_path):
    result = price(three_peaks(), schemes=["lmp", "chp", "aic"], ranges=True, ties="even")
    assert ends(result) == close([[10, 10, 20, 20, 20, 10], [10, 10, 22.5, 22.5, 22.5, 10]], 1e-9)
    assert value(result, "marginal_price") == close([10, 10, *[20 + 2.5 / 3] * 3, 10], 1e-8)
    assert ends(result, "lmp") == close([[10, 10, 20, 20, 20, 10]] * 2)
    assert np.isnan(ends(result, "aic")).all()
    assert result.certificate_gap <= 1e-9
    result.to_netcdf(tmp_path / "prices.nc")
    xr.testing.assert_identical(pypsa_chp.open_result(tmp_path / "prices.nc"), result)


def test_listed_ranges_leave_the_others_nan_and_the_prices_as_they_are():
    n = three_peaks()
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="h"))
    n.loads_t.p_set["load"] = [30.0, 40, 80, 80, 80, 10]
    result = price(n, ranges=[("2030-01-01 03:00", "bus")])
    assert ends(result)[:, 3] == close([20, 22.5])
    assert result.price_lower.count() == 2
    xr.testing.assert_equal(result.marginal_price, price(n).marginal_price)


def test_a_price_that_nothing_holds_has_no_end():
    n = network([0, 50])
    add_unit(n, "only", p_nom=50, marginal_cost=10, stand_by_cost=100)
    result = price(n, ranges=True, ties="even")
    assert ends(result) == close([[-np.inf, 12], [12, np.inf]])
    assert ends(result, "lmp")[:, 1] == close([10, np.inf])
    assert result.marginal_price.values.squeeze() == close([[0, 10], [0, 12]], 1e-8)


@pytest.mark.parametrize("committable", [False, True])
def test_quadratic_costs_pin_a_price_only_inside_their_limits(committable):
    n = network([30, 50])
    squared = {"marginal_cost": 10, "marginal_cost_quadratic": 0.1, "committable": committable}
    n.add("Generator", "curved", bus="bus", p_nom=50, **squared)
    n.add("Generator", "dear", bus="bus", p_nom=50, marginal_cost=35)
    result = price(n, ranges=True, ties="even")
    for scheme in ("lmp", "chp"):
        assert ends(result, scheme) == pytest.approx(np.array([[16, 20], [16, 35]]), abs=5e-4)
        assert value(result, "marginal_price", scheme) == pytest.approx([16, 20], abs=5e-4)


def test_lines_without_a_limit_earn_nothing_from_noise_in_even_prices():
    n = random_network(4, snapshots=8, units=8, grid=True, costs=("quadratic",))
    n.lines["s_nom"] = 1e6
    result = price(n, ties="even")
    assert result.network_shortfall.max() < 1e-3
    assert result.certificate_gap <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6 * SCALE))
def test_ranges_are_the_costs_of_a_little_less_and_a_little_more_load(seed, reduced):
    n = round_market(seed, grid=seed % 2 == 1)
    result = price(n, ranges=True)
    assert (result.price_upper - result.price_lower).max() > 1
    for scheme, cost in (("chp", enumeration(n)), ("lmp", enumeration(n, only=result))):
        base, found = cost(), result.sel(scheme=scheme)
        for name, step in (("price_lower", -STEP), ("price_upper", STEP)):
            slopes = [
                [(cost({(t, b): step}) - base) / step for b in n.buses.index] for t in n.snapshots
            ]
            assert (found[name] * found.weighting).values == pytest.approx(
                np.array(slopes), abs=1e-3
            )


@slow
@pytest.mark.parametrize("seed", range(2))
def test_ranges_hold_under_outages_and_overloads(seed, route):
    n = softened(seed)
    n.loads_t.p_set.loc[1, "load"] = 0.0
    result = price(n, schedule=None, contingencies=True, ranges=True).sel(scheme="chp")
    options = {"schedule": None, "contingencies": True, "tolerance": 1e-12}
    base = price(n, **options).dual_value.item()
    for bus in ("b3", "spur", "y"):
        for name, step in (("price_lower", -STEP), ("price_upper", STEP)):
            moved = n.copy()
            moved.add("Load", "more", bus=bus, p_set=pd.Series([0, step, 0], n.snapshots))
            slope = (price(moved, **options).dual_value.item() - base) / step
            found = (result[name] * result.weighting).sel(snapshot=1, bus=bus).item()
            assert found == pytest.approx(slope, abs=1e-2)


def test_limits_that_tie_each_widen_the_range(route):
    n = triangle((30.0,), s_nom=500)
    n.lines.loc[["ab", "bc"], "s_nom"] = 15.0  # both bind once ac is lost
    result = price(n, contingencies=[("Line", "ac")], ranges=True, ties="even")
    assert ends(result) == close([[50, 10, 10], [50, 10, 50]])
    assert value(result, "marginal_price") == close([50, 10, 10])
    assert value(result, "total_uplift") == close(0)


def shuffled(n, seed):
    n = n.copy()
    n.c["Generator"].static = n.generators.sample(frac=1, random_state=seed)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 10))
def test_even_prices_do_not_depend_on_the_order_of_units_or_the_solver(seed, reduced):
    n = round_market(seed, snapshots=6, units=6, grid=seed % 2 == 1)
    options = {"ties": "even", "reserves": Reserve("up", 20) if seed % 3 == 0 else None}
    even = price(n, assign=True, ranges=True, **options)
    again = price(shuffled(n, seed), schedule="stored", solver_name="scip", **options)
    assert again.marginal_price.values == close(even.marginal_price, 1e-7)
    plain = price(n, schedule="stored", reserves=options["reserves"])
    assert even.dual_value.sel(scheme="chp") == close(value(plain, "dual_value"), 1e-9)
    assert value(even, "local_lost_opportunity_cost", "lmp").max() == close(0)

    def squares(result):
        total = (result.marginal_price**2).sum(["snapshot", "bus"])
        return total + (result.get("reserve_price", total * 0) ** 2).groupby("scheme").sum(...)

    assert (squares(even) <= squares(plain) + 1e-4).all()


def test_each_rolled_window_has_its_own_ranges(tmp_path):
    options = {"ranges": True, "ties": "even", "assign": False, "checkpoint": tmp_path}
    result, resumed = (pypsa_chp.price_rolling(three_peaks(), 5, **options) for _ in range(2))
    assert ends(result)[:, 2:5] == close([[20] * 3, [22.5] * 3])
    assert value(result, "marginal_price")[2:5] == close([20 + 2.5 / 3] * 3)
    xr.testing.assert_identical(resumed, result)


def test_a_committed_price_has_no_range():
    past = pd.DataFrame({"bus": [10.0, 10.0, 21.0]})
    result = price(three_peaks(), schedule=None, committed_prices=past, ranges=True, ties="even")
    assert ends(result)[:, 2:5] == close([[21, 20, 20], [21, 21.5, 21.5]])
    assert value(result, "marginal_price")[2:5] == close([21, 20.75, 20.75])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ranges": [(9, "bus")]}, "9 is no snapshot"),
        ({"ranges": [(0, "nowhere")]}, "'nowhere' is no bus"),
        ({"ranges": ["bus"]}, r"\(snapshot, bus\) pairs"),
        ({"ties": "evenly"}, "Did you mean 'even'"),
        ({"ranges": True, "method": "primal"}, "needs method='exact'"),
        ({"ties": "even", "schemes": ["aic"]}, "only applies to"),
    ],
)
def test_what_has_no_range_is_refused(options, cause):
    with pytest.raises(PricingError, match=cause):
        price(three_peaks(), **options)


def test_all_ranges_of_a_large_case_are_refused_before_any_work(monkeypatch):
    n = network(np.ones(100), [f"b{i}" for i in range(60)])
    monkeypatch.setattr("pypsa_chp.pipeline.build", None)
    with pytest.raises(PricingError, match=r"6,000 prices.*List some"):
        price(n, ranges=True)


def test_ranges_of_scenarios_are_weighted_like_their_prices():
    n = network([30, 50])
    n.add("Generator", ["cheap", "dear"], bus="bus", p_nom=50, marginal_cost=[10, 30])
    n.set_scenarios({"low": 0.25, "high": 0.75})
    result = price(n, ranges=True, ties="even").sel(scheme="chp").isel(bus=0)
    for name, expected in {"price_lower": 10, "price_upper": 30, "marginal_price": 10}.items():
        assert (result[name] / result.probability).isel(snapshot=1).values == close([expected] * 2)


def test_ranges_take_investment_periods_and_their_weights():
    n = network([30, 50])
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [10.0, 5.0]
    n.add("Generator", ["cheap", "dear"], bus="bus", p_nom=50, marginal_cost=[10, 30])
    result = price(n, ranges=[((2040, 1), "bus")], multi_investment_periods=True)
    assert result.price_lower.count() == 2
    assert ends(result)[:, 3] == close([10, 30])


def test_even_prices_spread_the_start_of_each_of_many_runs():
    hours = np.random.default_rng(0).integers(2, 7, 20)
    n = three_peaks()
    load = np.concatenate([[30.0, 0, *[80] * k, 10] for k in hours])
    n.set_snapshots(range(len(load)))
    n.loads_t.p_set["load"] = load
    even = np.concatenate([[10, 0, *[20 + 2.5 / k] * k, 10] for k in hours])
    assert value(price(n, schedule=None, ties="even"), "marginal_price") == close(even, 1e-8)
