"""Average incremental cost over whole runs: option A* of Stevens, O'Neill and Papavasiliou (2025).

As `aic`, but after the first snapshot a unit may stop only where the schedule stops it.
"""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.problem import Case, Prices
from pypsa_chp.schemes.aic import capped, capped_prices, outputs
from pypsa_chp.tolerances import AIC_EPSILON, NEGLIGIBLE_POWER


def _most_stops(status: Array) -> Array:
    """Return the stops of a commitment, whose last axis is time, and no limit at first."""
    return np.maximum(-np.diff(np.round(status), prepend=np.inf), 0.0)


def _with_scheduled_stops(market: Market, x: Array) -> Market:
    status, stop = (market.layout.by_participant(a) for a in ("status", "shut_down"))
    upper, exists = market.program.upper.copy(), stop >= 0
    upper[stop[exists]] = np.minimum(upper[stop[exists]], _most_stops(pick(x, status))[exists])
    may_stop = _most_stops(market.fleet.plan(x)[..., STATUS]) > 0
    return replace(market, program=replace(market.program, upper=upper)).with_units(
        stop_cost=np.where(may_stop, market.fleet.units.stop_cost, np.inf)
    )


def _with_headroom(market: Market, x: Array) -> Array:
    """Add the same MW to each snapshot of an output, so that a run's costs fall on its peak."""
    columns, reach = outputs(market), np.append(x, 0.0)
    output = reach[columns]
    headroom = AIC_EPSILON * np.abs(output).max(axis=1, keepdims=True)
    reach[columns] += np.sign(output) * headroom * (np.abs(output) > NEGLIGIBLE_POWER)
    return reach[:-1]


def prices(case: Case) -> Prices:
    x = case.schedule.x
    market = capped(case.market, x, _with_headroom(case.market, x))
    return capped_prices(case, _with_scheduled_stops(market, x), "aic_cycle")
