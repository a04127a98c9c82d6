"""Average incremental cost prices (O'Neill et al.): hull prices with units capped at schedule."""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import DISPATCH, Market
from pypsa_chp.schemes.case import Case, Prices
from pypsa_chp.schemes.committed import without_idle_units
from pypsa_chp.tolerances import AIC_EPSILON, AIC_GAP, FEASIBILITY


def outputs(market: Market) -> Array:
    """Return the columns of output, charge and reserve, with time as the last of two axes."""
    layout = market.layout
    grids = [layout.by_participant(a) for a in ("p", "p_dispatch", "p_store")]
    grids.append(layout.reserves.held.swapaxes(2, 3))
    return np.concatenate([grid.reshape(-1, len(layout.window.snapshots)) for grid in grids])


def capped(market: Market, x: Array, reach: Array) -> Market:
    """Return the market in which no commitment exceeds `x`, and no output goes beyond `reach`."""
    market = without_idle_units(market, x)
    program, units = market.program, market.fleet.units
    floor, ceiling = np.minimum(reach, 0.0), np.maximum(reach, 0.0)
    lower, upper = program.lower.copy(), program.upper.copy()
    output = outputs(market)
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
    x = case.schedule.x
    return case.exact_prices(capped(case.market, x, x * (1 + AIC_EPSILON)), "aic", AIC_GAP)
