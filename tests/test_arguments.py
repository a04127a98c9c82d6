"""An argument means the same however it is written, and warnings point at the caller."""

import datetime
import inspect
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import EXACT, close
from towns import plant, prices, town, unit

import pypsa_chp
from pypsa_chp import (
    PricingError,
    PricingWarning,
    Reserve,
    add_hull,
    price,
    price_rolling,
)
from pypsa_chp.network.data.snapshots import select_snapshots


def test_qualified_participants_may_come_from_a_generator_expression():
    """By hand: a start of 500 over 100 MW adds 5 to the offer of 20, as with the same names in a
    list.
    """
    n = town([50], gas=unit(100, 20, 0.2, start_up_cost=500, up_time_before=0))
    result = price(n, schemes=["chp_qualified"], qualified=(name for name in ["gas"]))
    assert prices(result, "chp_qualified") == pytest.approx([25])


def test_reserve_providers_may_come_from_an_iterator():
    """By hand: 50 MWh at 20, and 10 MW of reserve at 3, as with the same names in a list."""
    reserve = Reserve("spinning", 10, providers=iter(["gas"]), cost=3, shortage_cost=100)
    result = price(town([50], gas=unit(100, 20)), reserves=reserve)
    assert result.schedule_cost.item() == pytest.approx(1030)


def market():
    return town([60, 60], coal=unit(100, 10, 0.2), oil=plant(100, 50))


def test_a_reserve_made_from_iterators_serves_every_call_and_window():
    """By hand: 120 MWh at 10, 10 and 20 MW at 3, and 10 MW of the slow product short at 2."""
    fast = Reserve("fast", iter([10, 20]), {"coal": 0}.keys(), cost=3, counts_for=iter(["slow"]))
    slow = Reserve("slow", 20, cost=7, shortage_cost=zip([np.inf], [2], strict=True))
    for call in (price, partial(price_rolling, horizon=1.0)):
        result = call(market(), reserves=iter([fast, slow]), schemes=iter(["chp"]))
        assert result.schedule_cost.item() == close(1200 + 90 + 20)


def test_a_number_is_recorded_alike_in_any_type():
    written = [
        {"schedule_time_limit": 300, "mip_gap": 0, "ramp_window": 2},
        {"schedule_time_limit": 300.0, "mip_gap": np.float32(0), "ramp_window": 2.0},
    ]
    first, second = (price(market(), **options).attrs["options"] for options in written)
    assert first == second


def test_warnings_point_at_the_callers_line():
    n = market()
    n.generators.loc["coal", ["down_time_before", "marginal_cost_quadratic"]] = 1, 0.1
    hull = {"extra_functionality": partial(add_hull, relax=True), "solver_options": EXACT}
    for call in (price, partial(price_rolling, horizon=1), lambda n: n.optimize(**hull)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call(n)
        assert {w.filename for w in caught if w.category is PricingWarning} == {__file__}


def test_the_signature_of_price_has_no_catch_all_and_a_misspelt_keyword_gets_a_hint():
    kinds = {parameter.kind for parameter in inspect.signature(price).parameters.values()}
    assert inspect.Parameter.VAR_KEYWORD not in kinds
    with pytest.raises(PricingError, match="Did you mean 'mip_gap'"):
        price(None, mipgap=0)


def test_the_reference_lists_each_parameter_by_itself():
    """The API page takes a default from the signature only for a parameter listed by its name."""
    examples = [getattr(pypsa_chp.examples, a) for a in ("schiro", "miso_ramping", "day_ahead")]
    public = [getattr(pypsa_chp, name) for name in pypsa_chp.__all__]
    for function in (*filter(inspect.isfunction, public), Reserve, *examples):
        section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].split("\n\n")[0]
        listed = {a.strip("* ") for a in re.findall(r"^[^\s:][^:\n]*", section, re.MULTILINE)}
        assert listed <= set(inspect.signature(function).parameters), function


def two_days():
    n = town([10, 20, 30, 40], oil=plant(100, 50))
    load = n.loads_t.p_set.to_numpy()
    n.set_snapshots(pd.date_range("2030-01-31", periods=4, freq="12h"))
    n.loads_t.p_set.iloc[:] = load
    return n


@pytest.mark.parametrize(
    ("given", "positions"),
    [
        ("2030-01-31", [0, 1]),
        (datetime.date(2030, 2, 1), [2, 3]),
        (pd.Period("2030-02-01"), [2, 3]),
        ("2030-02", [2, 3]),
        (["2030-01-31", "2030-02-01"], [0, 1, 2, 3]),
        (["2030-01-31", "2030-01-31 12:00"], [0, 1]),
        ("2030-01-31 00:00", [0]),
        (pd.Timestamp("2030-01-31"), [0]),
    ],
)
def test_a_date_selects_its_whole_day_and_a_time_one_snapshot(given, positions):
    n = two_days()
    assert select_snapshots(n, given).equals(n.snapshots[positions])


def test_a_date_holds_in_one_investment_period_or_in_all():
    n = two_days()
    n.set_investment_periods([2030, 2040])
    assert select_snapshots(n, [(2040, "2030-02-01")]).equals(n.snapshots[6:])
    assert select_snapshots(n, "2030-02-01").equals(n.snapshots[[2, 3, 6, 7]])


def test_a_date_is_priced_with_the_ranges_of_its_whole_day():
    result = price(two_days(), "2030-02-01", ranges=[("2030-02-01", "b")])
    assert result.schedule_cost.item() == pytest.approx(70 * 50)
    assert result.price_lower.to_numpy() == pytest.approx(np.full((2, 2, 1), 50))
    with pytest.raises(PricingError, match="not in the network: 2030-03-01"):
        price(two_days(), "2030-03-01")


@pytest.mark.parametrize(
    ("oil", "cause"),
    [
        (unit(np.inf, 50), "'oil': p_nom is infinite, but it is committable"),
        (plant(np.inf, 50, p_min_pu=0.1), "'oil': p_nom is infinite, but p_min_pu is above 0"),
        (unit(100, 50, ramp_limit_start_up=np.inf), "Generator 'oil': ramp_limit_start_up is inf"),
    ],
)
def test_an_infinite_number_that_cannot_be_priced_is_refused_by_name(oil, cause):
    with pytest.raises(PricingError, match=cause):
        price(town([10, 20], oil=oil))


def test_a_row_of_the_users_with_an_infinite_number_is_named_with_its_place():
    def rule(n, snapshots):
        factor = xr.DataArray([1, np.inf], [snapshots])
        n.model.add_constraints(factor * n.model["Generator-p"] <= 90, name="cap")

    with pytest.raises(PricingError, match=r"'cap' \(1, oil\) has a NaN or infinite"):
        price(town([10, 20], oil=plant(100, 50)), extra_functionality=rule)
