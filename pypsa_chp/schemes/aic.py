"""Average incremental cost prices (O'Neill et al.): hull prices with units capped at schedule."""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import DISPATCH, STATUS, Market
from pypsa_chp.schemes.case import Case, Prices
from pypsa_chp.tolerances import AIC_EPSILON, AIC_GAP, FEASIBILITY


def _capped(market: Market, x: Array) -> Market:
    layout, program, units = market.layout, market.program, market.fleet.units
    reach = x * (1 + AIC_EPSILON)
    floor, ceiling = np.minimum(reach, 0.0), np.maximum(reach, 0.0)
    lower, upper = program.lower.copy(), program.upper.copy()
    outputs = [layout.by_participant(a).ravel() for a in ("p", "p_dispatch", "p_store")]
    output = np.concatenate([*outputs, layout.reserves.held.ravel()])
    output, status = output[output >= 0], layout.by_participant("status")
    lower[output], upper[output] = (
        np.clip(limit[output], lower[output], upper[output]) for limit in (floor, ceiling)
    )
    upper[status[status >= 0]] = x[status[status >= 0]]

    dispatch = market.fleet.columns[..., DISPATCH]
    low, high = np.maximum(units.lower, floor[dispatch]), np.minimum(units.upper, ceiling[dispatch])
    on = x[market.fleet.columns[..., STATUS]] > 0
    units = replace(
        units,
        lower=np.minimum(low, high),
        upper=high,
        may_run=units.may_run & on & (low <= high + FEASIBILITY),
    )
    program = replace(program, lower=lower, upper=upper)
    return replace(market, program=program, fleet=replace(market.fleet, units=units))


def prices(case: Case) -> Prices:
    hull = case.maximise(case.pinned(_capped(case.market, case.schedule.x), "aic"), AIC_GAP)
    case.require_convergence("aic", hull)
    return Prices.of(hull)
