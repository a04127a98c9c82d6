"""An argument means the same however it is written, and warnings point at the caller."""

import inspect
import warnings
from functools import partial

import numpy as np
import pytest
from reference import EXACT, close
from towns import plant, prices, town, unit

from pypsa_chp import (
    PricingError,
    PricingWarning,
    Reserve,
    add_hull,
    price,
    price_rolling,
)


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
