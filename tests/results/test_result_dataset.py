"""The variables of the result dataset agree with each other."""

import numpy as np
from reference import add_unit, close, network, price


def test_a_best_response_earns_the_best_profit():
    n = network([30, 80, 45])
    add_unit(n, "base", p_nom=60, p_min_pu=0.5, marginal_cost=10, stand_by_cost=50)
    add_unit(n, "peak", p_nom=40, p_min_pu=0.6, marginal_cost=40, stand_by_cost=200)
    result = price(n, schemes=["lmp", "chp", "aic_cycle"]).isel(bus=0)
    margin = result.marginal_price.values[..., None] - np.array([10, 40])
    profit = margin * result.best_dispatch.values - np.array([50, 200]) * result.best_status.values
    assert profit.sum(axis=1) == close(result.max_profit.values)
