"""Screening: check a point against every limit, and choose the limits to add to the program."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.grid.limits import BOUND, Limits, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# The most PTDF rows that one round adds for one case. They are dense, and a few of them often
# remove the other violations too.
NEW_LIMITS = 12


@dataclass(frozen=True)
class Screening:
    """What screening found at one point. The default is that of a point that violates nothing."""

    new_keys: Array = field(default_factory=no_keys)  # the keys of the limits to add
    n_violated: int = 0  # the number of violated limits that the program does not have yet
    is_secure: bool = True  # whether the point meets all hard limits, in the program or not
    overload_cost: float = 0.0  # under all limits


def screen(
    formulation: PtdfFormulation,
    x: Array,
    present: Array,
    *,
    margin: float = 0.0,
    slack: float = FEASIBILITY,
    most: int = NEW_LIMITS,
) -> Screening:
    """Screen a point with flows, which was found under the limits with the keys `present`.

    A limit is violated if the flow exceeds it by more than `slack` MW, beyond the overload that
    the `present` limits already charge for. Limits that the flow comes within `margin` of, as a
    share of the flow, are chosen too. A cell offers only its worst outage. In the PTDF formulation
    each case gets at `most` so many limits, those with the largest excess relative to the flow.
    """
    grid, program = formulation.grid, formulation.program
    if not grid.has_limits:
        return Screening()
    loading, flow, is_hard = grid.loading(x, margin), pick(x, grid.flow), ~grid.branches.is_soft
    above = flow - pick(program.upper, grid.flow, np.inf)
    below = pick(program.lower, grid.flow, -np.inf) - flow
    out_of_bounds = np.maximum(above, below)
    # A hard cell offers one limit: its worst outage if that is tighter, and otherwise its bound.
    outage_leads = is_hard & (loading.excess > out_of_bounds + TIGHT)
    charged = formulation.overloads(x, present).reshape(flow.shape)
    over_rating = np.where(is_hard & ~outage_leads, -np.inf, loading.excess - charged)
    over_bound = np.where(outage_leads | (not grid.uses_ptdf), -np.inf, out_of_bounds)

    candidates: list[tuple[Array, ...]] = []  # of keys, cases, excesses and relative excesses
    for excess, load, condition, direction in (
        (over_rating, loading.flow, loading.condition, loading.flow),
        (over_bound, flow, np.full(flow.shape, BOUND), np.where(above > below, 1, -1)),
    ):
        cell = np.nonzero(excess > slack - margin * np.abs(load))
        keys = grid.keys(Limits(cell[0], cell[1], condition[cell], direction[cell]))
        candidates.append((keys, cell[0], excess[cell], excess[cell] / (1 + np.abs(load[cell]))))
    side = formulation.side_keys
    side_excess = formulation.rows(side).excess(x) if len(side) else np.zeros(0)
    # A side row's key serves as a case of its own, so every violated one is added.
    candidates.append(tuple(a[side_excess > slack] for a in (side, side, side_excess, side_excess)))

    keys, case, excess, relative = (np.concatenate(a) for a in zip(*candidates, strict=True))
    absent = np.flatnonzero(~np.isin(keys, present))
    order = absent[np.lexsort((-relative[absent], case[absent]))]
    rank_in_case = np.arange(len(order)) - np.searchsorted(case[order], case[order])
    chosen = order[rank_in_case < most] if grid.uses_ptdf else order
    violated = keys[absent[excess[absent] > slack]]
    # The limits present get ten times the slack: a solver's tolerance, and their rows' rounding.
    worst = max(a.max(initial=0.0) for a in (loading.excess[is_hard], out_of_bounds, side_excess))
    is_secure = bool(worst <= 10 * slack and (grid.overload_cells(violated) >= 0).all())
    return Screening(keys[chosen], len(violated), is_secure, grid.overload_cost(x, loading))
