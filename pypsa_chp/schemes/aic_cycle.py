"""Average incremental cost over whole runs: option A* of Stevens, O'Neill and Papavasiliou (2025).

As `aic`, but after the first snapshot a unit may stop only where the schedule stops it.
"""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, pick
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.schemes.aic import capped, capped_prices, outputs
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.tolerances import AIC_EPSILON, NEGLIGIBLE_POWER


def _most_stops(status: Array) -> Array:
    """Return a commitment's stops along its last axis, time; infinite in the first snapshot."""
    return np.maximum(-np.diff(np.round(status), prepend=np.inf), 0.0)


def _with_scheduled_stops(market: Market, x: Array) -> Market:
    """Return the market in which units may stop only where the schedule `x` stops them."""
    status, stop = (market.layout.by_participant(a) for a in ("status", "shut_down"))
    upper, exists = market.program.upper.copy(), stop != ABSENT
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


def prices(inputs: RuleInputs) -> Prices:
    x = inputs.schedule.x
    market = capped(inputs.market, x, _with_headroom(inputs.market, x))
    return capped_prices(inputs, _with_scheduled_stops(market, x))


RULE = Rule(
    "aic_cycle",
    prices,
    "#882255",
    meaning="Average incremental cost prices that put the costs of a unit's whole run, from start "
    "to stop, on the peak of that run.",
)
