"""The single-period approximation of convex hull prices (Wang et al., in Hua and Baldick).

Each snapshot is priced alone, with ramps measured from the schedule's output before it. Only
fast-start units may be committed in part, and storage stays at its schedule.
"""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.errors import PricingError
from pypsa_chp.hull.units import Units
from pypsa_chp.market.market import DISPATCH, STATUS, Fleet, Market
from pypsa_chp.network.data.loads import system_loads
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.tolerances import FEASIBILITY, NEGLIGIBLE_POWER

FAST_HOURS = 1.0


def _is_fast(market: Market, fleet: Fleet) -> Array:
    """Flag the units whose minimum up and down times both last at most an hour."""
    window, table = market.layout.window, market.layout.participants
    step = window.hours("generators").max()
    if np.isnan(step):
        raise PricingError("'fast_start' needs the 'generators' snapshot weighting, which is NaN.")
    longest = np.zeros((len(window.probability), len(table)))
    for component in table["component"].iloc[fleet.owner].unique():
        times = [window.static(component, f"min_{a}_time") for a in ("up", "down")]
        longest[:, (table["component"] == component).to_numpy()] = np.maximum(*times)
    return longest[fleet.scenario, fleet.owner] * step <= FAST_HOURS + FEASIBILITY


def _allocated_starts(units: Units, status: Array, load: Array) -> Array:
    """Return the start-up cost that running in each (unit, snapshot) bears in a single period.

    A scheduled start's cost falls on the snapshots of its run with the peak `load`. A unit that is
    off would need a whole start.
    """
    start, start_cost = units.switches(status)[0], units.start_costs(status)
    run = np.cumsum((status > earlier(status, 0.0)).ravel()).reshape(status.shape) * (status > 0)
    peak = np.full(run.max(initial=0) + 1, -np.inf)
    np.maximum.at(peak, run, load)
    at_peak = load >= peak[run] - NEGLIGIBLE_POWER
    cost = np.bincount(run.ravel(), (start * start_cost).ravel(), len(peak))
    share = cost / np.maximum(np.bincount(run[at_peak], minlength=len(peak)), 1)
    return np.where(status > 0, share[run] * at_peak, start_cost)


def _single_period(units: Units, plan: Array, fast: Array, load: Array) -> Units:
    """Return units without links in time, whose ramps from the scheduled `plan` are limits."""
    dispatch, status = plan[..., DISPATCH], plan[..., STATUS]
    was_on, before = earlier(status, units.initially_on) > 0, earlier(dispatch, 0.0)
    reach = np.maximum(units.lower, before - units.ramp_down), before + units.ramp_up
    lower = np.where(was_on, reach[0], units.start_range[0])
    upper = np.where(was_on, np.minimum(units.upper, reach[1]), units.start_range[1])
    fast, on = fast[:, None], status > 0
    unlimited, once = np.full(lower.shape, np.inf), np.ones_like(units.min_up)
    return replace(
        units,
        lower=np.minimum(lower, upper),
        upper=upper,
        deployed_upper=np.minimum(
            units.deployed_upper, np.where(was_on, before + units.ramp_up, units.start_ramp)
        ),
        deployed_lower=np.maximum(
            units.deployed_lower, np.where(was_on, before - units.ramp_down, units.start_floor)
        ),
        ramp_up=unlimited,
        ramp_down=unlimited,
        start_ramp=unlimited,
        stop_ramp=unlimited,
        may_run=on | (fast & units.may_run & (lower <= upper + FEASIBILITY)),
        may_idle=~on | (fast & units.may_idle),
        min_up=once,
        min_down=once,
        stand_by=units.stand_by + fast * _allocated_starts(units, status, load),
        start_cost=np.zeros(lower.shape),
        lags=units.lags[:, :0],
        surcharge=units.surcharge[..., :0],
        stop_cost=np.zeros(lower.shape),
    )


def prices(inputs: RuleInputs) -> Prices:
    x, window = inputs.schedule.x, inputs.market.layout.window
    market = inputs.market.with_owners_fixed(inputs.market.layout.storage, x)
    fleet, program = market.fleet, market.program
    loads, system = system_loads(window)
    load = loads[fleet.scenario, system[fleet.owner]]
    units = _single_period(fleet.units, fleet.plan(x), _is_fast(market, fleet), load)

    # Units with rows of their own keep those rows: the fast ones relaxed, the rest fixed.
    in_fleet = np.isin(market.owner, fleet.owner)
    side_constrained, is_fast = (
        market.side_constrained.owner,
        _is_fast(market, market.side_constrained),
    )
    relaxed = np.isin(market.owner, np.setdiff1d(side_constrained, side_constrained[~is_fast]))
    fixed = program.integer & ~in_fleet & ~relaxed
    program = replace(program.fixed(fixed, np.round(x[fixed])), integer=program.integer & in_fleet)
    market = replace(market, program=program, fleet=replace(fleet, units=units))
    return inputs.exact_prices(market)


RULE = Rule(
    "fast_start",
    prices,
    "#CC79A7",
    meaning="An approximation such as operators run: each snapshot is priced alone, and only units "
    "with minimum times of at most an hour bring start-up and no-load costs into the price.",
)
