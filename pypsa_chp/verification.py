"""Check a schedule from an earlier call against the market as it is now."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp import pipeline
from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.commitment.diagnosis import diagnosing
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.search import SMALL
from pypsa_chp.errors import collecting_warnings
from pypsa_chp.pipeline import Known
from pypsa_chp.problem import Clearing, Problem
from pypsa_chp.schemes.rule import Prices
from pypsa_chp.settlement import settle_schemes
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.tolerances import CONSISTENCY, TIGHT


@dataclass(frozen=True)
class Verification:
    """The outcome of a check, with whatever was solved for it, so that no stage repeats that.

    If there is no `objection`, the clearing in `known` is the schedule that was checked. Otherwise
    it is a cheaper one, or None.
    """

    known: Known
    objection: str | None = None
    bound: float = -np.inf  # on the least cost of any schedule, as far as the check proved one


def verify_dispatch(problem: Problem, schedule: Schedule) -> Verification:
    """Check that no other dispatch of a schedule's commitment is cheaper."""
    with diagnosing(problem.market):
        dispatch = problem.economic_dispatch(schedule)
    hull = dispatch if problem.market.is_convex else None
    if (waste := schedule.cost - dispatch.upper) <= CONSISTENCY * max(abs(schedule.cost), 1.0):
        return Verification(Known(hull, Clearing(schedule, dispatch)))
    objection = f"another dispatch of the stored commitment is cheaper by {waste:.6g}"
    return Verification(Known(hull), objection)


def verify_commitment(
    problem: Problem,
    schedule: Schedule,
    gap: float,
    stored_duals: Callable[[HullSolution], Array | None],
) -> Verification:
    """Check a schedule's dispatch, and that no schedule is cheaper by more than the relative `gap`.

    That takes a search, unless the hull's value proves the gap. A large market is also spared it if
    the hull prices that were stored with the schedule are still optimal: hardly any edit leaves
    them so. `stored_duals` returns those by system-wide row, given the present hull solution.
    """
    if (checked := verify_dispatch(problem, schedule)).objection:
        return checked
    hull, stopping = pipeline.hull(problem, Known(checked.known.hull)), problem.options.stopping
    assert hull is not None
    known, duals = replace(checked.known, hull=hull), stored_duals(hull)
    is_proven = relative_gap(schedule.cost, hull.lower) <= min(gap, stopping.gap) + TIGHT
    if is_proven or (stopping.may_stall and _is_large_and_unchanged(problem, hull, duals)):
        return Verification(known, bound=hull.lower)
    found = pipeline.clear(problem, hull)
    assert found is not None
    if relative_gap(schedule.cost, found.schedule.cost) > gap + CONSISTENCY:
        return Verification(Known(hull, found), "a cheaper schedule than the stored one was found")
    return Verification(known, bound=min(found.schedule.bound, schedule.cost))


def _is_large_and_unchanged(problem: Problem, hull: HullSolution, duals: Array | None) -> bool:
    """Tell whether a search would be dear, and stored duals still close the hull's certificate."""
    if duals is None or problem.compact.program.matrix.nnz <= SMALL or np.isnan(duals).any():
        return False
    with diagnosing(problem.market), collecting_warnings():
        prices = {"chp": Prices(duals, limits=hull.limits)}
        value = settle_schemes(problem.oracles, prices, None)["chp"].dual_value
    return relative_gap(hull.lower, value) <= max(problem.options.tolerance, TIGHT)
