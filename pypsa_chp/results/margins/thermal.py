"""The thermal units' moves.

A unit with several best plans chooses one of them if the prices change by a trace, and another if
they change the opposite way. The difference between the two is a move. One such pair of responses
shows which units are indifferent at all, and only those answer the further ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.hull.units import Units
from pypsa_chp.market.market import DISPATCH, STATUS, Fleet, Market
from pypsa_chp.oracles.thermal.oracle import ThermalOracle
from pypsa_chp.results.margins.moves import NO_LOAD, OFFER, START_UP, Ledger, Moves
from pypsa_chp.tolerances import INDIFFERENCE, NEGLIGIBLE_POWER

# Pairs of responses after the first. A snapshot in which a unit's best plans differ is missed only
# if every pair agrees there.
FURTHER_PAIRS = 6


def indifferent_plans(
    ledger: Ledger, market: Market, duals: Array, scheduled: Array | None = None
) -> Iterator[Moves]:
    """Yield the moves between the best plans that the units of `market` have at these duals.

    A unit with a quadratic cost follows any price in its range, whoever has set that. So if the
    prices belong to a schedule, pass it as `scheduled`: the offer then counts at that output.
    """
    if not len(market.fleet):
        return
    cost, random = market.system_program.reduced_cost(duals), np.random.default_rng(0)
    trace = INDIFFERENCE / 2 * (abs(ledger.entries) @ ledger.dual_sizes(duals))

    def best_plans(oracle: ThermalOracle, columns: Array, shift: Array) -> Array:
        shifted = cost.copy()
        shifted[columns] -= shift * trace[columns]
        return oracle.best_plans(shifted).plans

    fleet, oracle = market.fleet, ThermalOracle(market)
    for pair in range(1 + FURTHER_PAIRS):
        columns = fleet.columns[..., DISPATCH]
        shift: Array = random.uniform(0.2, 1.0, int(columns.shape[1]))
        if pair > 1:  # the first two raise all prices, which most often adds or drops a whole run
            shift *= random.choice([-1.0, 1.0], len(shift))
        plans, base = (best_plans(oracle, columns, sign * shift) for sign in (1, -1))
        differs = np.flatnonzero((np.abs(plans - base) > NEGLIGIBLE_POWER).any(axis=(1, 2)))
        if not len(differs):
            if pair == 0:
                return
            continue
        moving = fleet.take(differs)
        yield _between(ledger, moving, plans[differs], base[differs], scheduled)
        if pair == 0:
            fleet, oracle = moving, ThermalOracle(replace(market, fleet=moving))


def scheduled_runs(ledger: Ledger, x: Array) -> Moves:
    """Return the moves from doing nothing to the schedule. A run that breaks even sets a price."""
    fleet = ledger.market.fleet
    plans = fleet.plan(x)
    return _moves(ledger, fleet, plans, _costs(fleet.units, plans))


def _costs(units: Units, plans: Array) -> dict[int, Array]:
    """Split the cost of plans by account, each over (unit, snapshot). Stops count with starts."""
    dispatch, status = plans[..., DISPATCH], plans[..., STATUS]
    start, stop = units.switches(status)
    curve = units.weight * units.curve_cost(dispatch, status)
    return {
        OFFER: (units.linear + units.quadratic * dispatch) * dispatch + curve,
        NO_LOAD: units.stand_by * status,
        START_UP: units.start_costs(status) * start + np.where(stop > 0, units.stop_cost, 0) * stop,
    }


def _between(
    ledger: Ledger, fleet: Fleet, plans: Array, base: Array, scheduled: Array | None
) -> Moves:
    """Return each unit's move from its plan in `base` to that in `plans`."""
    after, before, change = _costs(fleet.units, plans), _costs(fleet.units, base), plans - base
    costs = {account: after[account] - before[account] for account in after}
    if scheduled is not None:
        midway = (plans + base)[..., DISPATCH] / 2
        steeper = 2 * fleet.units.quadratic * (fleet.plan(scheduled)[..., DISPATCH] - midway)
        costs[OFFER] += steeper * change[..., DISPATCH] * (change[..., STATUS] == 0)
    return _moves(ledger, fleet, change, costs)


def _moves(ledger: Ledger, fleet: Fleet, change: Array, costs: dict[int, Array]) -> Moves:
    """Make one move of each unit's change of plan. Its `costs` go to the column of its output."""
    is_entry = (change != 0) & (fleet.columns != ABSENT)
    is_entry[..., DISPATCH] |= np.any([cost != 0 for cost in costs.values()], axis=0)
    unit, snapshot, decision = np.nonzero(is_entry)
    columns, change = fleet.columns[is_entry], change[is_entry]
    booked = ledger.booked(columns, ledger.market.program.cost[columns] * change)
    for account, cost in costs.items():
        booked[:, account] += cost[unit, snapshot] * (decision == DISPATCH)
    return Moves(unit, columns, change, booked, np.ones(len(unit), dtype=bool))
