"""The networks that come with the package."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pypsa_chp import PricingError, examples, price
from pypsa_chp.errors import PricingWarning


@pytest.mark.parametrize(
    ("build", "dispatch", "cost"),
    [
        (examples.schiro, [[35, 0]], 100 + 35 * 50),
        (examples.miso_ramping, [[70, 0], [40, 60], [70, 100]], 180 * 60 + 160 * 56 + 2 * 600),
    ],
)
def test_pypsa_finds_the_papers_schedule(build, dispatch, cost):
    n = build()
    n.optimize(include_objective_constant=False, log_to_console=False)
    np.testing.assert_allclose(n.generators_t.p[["1", "2"]], dispatch, atol=1e-6)
    assert n.objective == pytest.approx(cost)


@pytest.mark.slow
def test_day_ahead_is_congested_and_tells_the_schemes_apart(caplog):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PricingWarning)
        result = price(examples.day_ahead())
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    uplift, prices = result.total_uplift, result.marginal_price
    assert 0 < uplift.sel(scheme="chp") < 0.5 * uplift.sel(scheme="lmp")
    assert abs(prices.sel(scheme="chp") - prices.sel(scheme="lmp")).max() > 10
    assert ((prices.max("bus") - prices.min("bus")).max("snapshot") > 10).all()
    assert abs(result.dispatch).where(result.carrier.isin(["load shedding", "spill"])).sum() < 1e-6


def test_every_day_of_a_year_can_be_cleared_without_looking_ahead():
    """Whatever yesterday forces the units to do, each zone can balance itself."""
    n = examples.day_ahead(days=365)
    load = n.loads_t.p_set.rename(columns=n.loads.bus)
    capacity = n.generators.groupby(["carrier", "bus"]).p_nom.sum()
    thermal = n.generators.query("committable").groupby("bus").p_nom.sum()
    assert (capacity["load shedding"] - load.max() >= 0).all()
    assert (capacity["spill"] - thermal >= 0).all()
    assert not n.storage_units.cyclic_state_of_charge.any()
    assert load.resample("D").sum().sum(axis=1).nunique() > 300
    pd.testing.assert_frame_equal(
        n.loads_t.p_set[:24], examples.day_ahead().loads_t.p_set, check_freq=False
    )


@pytest.mark.parametrize("days", [0, 1.5, "2"])
def test_days_must_be_a_positive_whole_number(days):
    with pytest.raises(PricingError, match="days must be"):
        examples.day_ahead(days)
