"""Hull prices with the compiled oracle for the units that have an energy budget.

Such a unit has all its rows in the market's program, which may hold more than `Units` and one
budget say. So the search runs on a market in which it has only those, and both bounds are then
taken from the program: the upper by completing each plan in use to a schedule of the unit's own
rows, and the lower from one response of the MILP oracle.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.colgen.patches import WholeMix
from pypsa_chp.colgen.search import LATE, HullSolution, Report, maximise_dual
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.market.market import Fleet
from pypsa_chp.market.pooled_budgets import with_own_budgets
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.oracles.thermal.budgets import BudgetOracle
from pypsa_chp.oracles.thermal.oracle import ThermalOracle, WholePlans
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline, without_time_limit
from pypsa_chp.tolerances import TIGHT

MOST_SNAPSHOTS = 200  # over more, whole plans converge more slowly than rounds of commitments


def maximise_with_budgets(
    oracles: Oracles, owners: Array, tolerance: float, deadline: Deadline, report: Report
) -> HullSolution | None:
    """Do as `maximise_dual`. Return None unless these owners prove to be units with one budget."""
    market = oracles.market
    is_short = len(market.layout.window.snapshots) <= MOST_SNAPSHOTS
    if not (is_short and type(oracles.thermal) is ThermalOracle):
        return None
    if (described := with_own_budgets(market, owners)) is None:
        return None
    joined, budgets = described
    quick = Oracles(joined, partial(BudgetOracle, budgets=budgets))
    found = maximise_dual(quick, tolerance / 2, deadline, report, keeps_search=True)
    assert found.search is not None and isinstance(quick.thermal, BudgetOracle)
    mix, keys = found.search.whole, quick.thermal.keys
    found, cost = replace(found, search=None), market.system_program.reduced_cost(found.duals)

    with without_time_limit():  # without these checks there would be no valid bounds
        if mix is not None and keys is not None and np.isfinite(found.upper):
            found = _completed(oracles, joined.fleet, _with_keys(mix, keys), found)
        assumed = quick.thermal.least_costs(joined.system_program.reduced_cost(found.duals))
        least_cost = oracles.milp.respond(cost, np.zeros(len(cost)), among=owners)
    lower = found.lower + float(least_cost.sum() - assumed[budgets.units].sum())
    if relative_gap(found.upper, lower) > tolerance and found.ending != LATE:
        return None
    return replace(found, lower=lower, history=np.vstack([found.history, [lower, found.upper]]))


def _with_keys(mix: WholeMix, keys: WholePlans) -> WholeMix:
    """Add the keys to a mix, so that each unit's weights add up to one."""
    rest = 1 - np.bincount(mix.units, mix.weight, keys.units.max() + 1)[keys.units]
    return WholeMix(
        np.append(mix.units, keys.units),
        np.concatenate([mix.plans, keys.plans]),
        np.append(mix.cost, keys.cost.sum(axis=1)),
        np.append(mix.weight, rest),
    )


def _completed(oracles: Oracles, fleet: Fleet, mix: WholeMix, found: HullSolution) -> HullSolution:
    """Replace the mix of plans by one of true schedules, or raise `InfeasibleError`."""
    x = np.where(np.isin(oracles.market.owner, fleet.owner[mix.units]), 0.0, found.x)
    upper = found.upper
    for k in np.flatnonzero(mix.weight > TIGHT):
        milp, columns = oracles.milp.milps[fleet.owner[mix.units[k]]], fleet.columns[mix.units[k]]
        schedule = milp.completed(columns[columns != ABSENT], mix.plans[k][columns != ABSENT])
        if schedule.x is None:
            raise InfeasibleError
        x[milp.columns] += mix.weight[k] * schedule.x
        upper += mix.weight[k] * (schedule.objective - mix.cost[k])
    return replace(found, x=x, upper=upper)
