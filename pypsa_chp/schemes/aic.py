"""Average incremental cost prices (O'Neill et al.): hull prices with units capped at schedule."""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import DISPATCH, Market
from pypsa_chp.schemes.case import Case, Prices
from pypsa_chp.schemes.committed import without_idle_units
from pypsa_chp.tolerances import AIC_EPSILON, AIC_GAP, FEASIBILITY


def capped(market: Market, x: Array) -> Market:
    """Return the market in which no commitment, and hardly any output, exceeds the schedule."""
    market = without_idle_units(market, x)
    layout, program, units = market.layout, market.program, market.fleet.units
    reach = x * (1 + AIC_EPSILON)
    floor, ceiling = np.minimum(reach, 0.0), np.maximum(reach, 0.0)
    lower, upper = program.lower.copy(), program.upper.copy()
    outputs = [layout.by_participant(a).ravel() for a in ("p", "p_dispatch", "p_store")]
    output = np.concatenate([*outputs, layout.reserves.held.ravel()])
    output = output[output >= 0]
    lower[output], upper[output] = (
        np.clip(limit[output], lower[output], upper[output]) for limit in (floor, ceiling)
    )

    dispatch = market.fleet.columns[..., DISPATCH]
    low, high = np.maximum(units.lower, floor[dispatch]), np.minimum(units.upper, ceiling[dispatch])
    return replace(market, program=replace(program, lower=lower, upper=upper)).with_units(
        lower=np.minimum(low, high), upper=high, may_run=units.may_run & (low <= high + FEASIBILITY)
    )


def prices(case: Case) -> Prices:
    return case.exact_prices(capped(case.market, case.schedule.x), "aic", AIC_GAP)
