"""Check a schedule and prices from an earlier call against the market as it is now."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.diagnosis import diagnosing
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.search import SMALL
from pypsa_chp.errors import collecting_warnings
from pypsa_chp.problem import Case, Prices
from pypsa_chp.settlement import settle_schemes
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.tolerances import CONSISTENCY, TIGHT


def why_wasteful(case: Case, schedule: Schedule) -> str | None:
    """Say by how much the dispatch is dearer than its own commitment allows, if it is."""
    with diagnosing(case.market):
        waste = schedule.cost - case.dispatch_at(schedule).upper
    if waste <= CONSISTENCY * max(abs(schedule.cost), 1.0):
        return None
    return f"another dispatch of the stored commitment is cheaper by {waste:.6g}"


def bounded(
    case: Case, schedule: Schedule, gap: float, hull_duals: Array | None
) -> Schedule | None:
    """Return a schedule with the bound proven now; None if another is cheaper by more than `gap`.

    That takes a search, unless the hull's value proves the gap. A large market is also spared it if
    the `hull_duals` found with the schedule are still optimal: hardly any edit leaves them so.
    """
    with diagnosing(case.market):
        hull, goal = case.hull, case.options.goal
        is_proven = relative_gap(schedule.cost, hull.lower) <= min(gap, goal.gap) + TIGHT
        if is_proven or (hull_duals is not None and goal.may_stall and _vouch(case, hull_duals)):
            return replace(schedule, bound=hull.lower)
        found = case.schedule
    if relative_gap(schedule.cost, found.cost) > gap + CONSISTENCY:
        return None
    return replace(schedule, bound=min(found.bound, schedule.cost))


def _vouch(case: Case, hull_duals: Array) -> bool:
    """Tell whether the market is large, and these duals still close its certificate."""
    if case.compact.program.matrix.nnz <= SMALL or np.isnan(hull_duals).any():
        return False
    with collecting_warnings():
        prices = {"chp": Prices(hull_duals, limits=case.hull.limits)}
        value = settle_schemes(case.oracles, prices, None)["chp"].dual_value
    return relative_gap(case.hull.lower, value) <= max(case.options.tolerance, TIGHT)
