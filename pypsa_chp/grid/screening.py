"""Hold a point against every limit, and choose which of the absent ones to add."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.grid.limits import BOUND, Limits, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# Rows of shift factors for one case in one round. They are dear, and violations share few causes.
NEW_LIMITS = 12


@dataclass(frozen=True)
class Screening:
    wanted: Array = field(default_factory=no_keys)  # the keys of the limits to add
    broken: int = 0  # how many absent limits the point breaks
    is_secure: bool = True  # whether it meets the hard limits, present or not
    overload_cost: float = 0.0


def screen(
    formulation: PtdfFormulation,
    x: Array,
    present: Array,
    *,
    margin: float = 0.0,
    slack: float = FEASIBILITY,
    most: int | None = None,
) -> Screening:
    """Screen a completed point. Limits within `margin`, as a share of the flow, are wanted too."""
    grid, program = formulation.grid, formulation.program
    if not grid.has_limits:
        return Screening()
    loading, flow, is_hard = grid.loading(x, margin), pick(x, grid.flow), ~grid.branches.is_soft
    above = flow - pick(program.upper, grid.flow, np.inf)
    below = pick(program.lower, grid.flow, -np.inf) - flow
    beyond = np.maximum(above, below)
    # Of a hard branch only the tightest limit counts, and on a tie its bound.
    outage_leads = is_hard & (loading.excess > beyond + TIGHT)
    paid = formulation.overloads(x, present).reshape(flow.shape)
    rated = np.where(is_hard & ~outage_leads, -np.inf, loading.excess - paid)
    bounded = np.where(outage_leads | (not grid.uses_ptdf), -np.inf, beyond)

    candidates: list[tuple[Array, ...]] = []
    for excess, load, condition, way in (
        (rated, loading.flow, loading.condition, loading.flow),
        (bounded, flow, np.full(flow.shape, BOUND), np.where(above > below, 1, -1)),
    ):
        cell = np.nonzero(excess > slack - margin * np.abs(load))
        keys = grid.keys(Limits(cell[0], cell[1], condition[cell], way[cell]))
        candidates.append((keys, cell[0], excess[cell], excess[cell] / (1 + np.abs(load[cell]))))
    others = -1 - formulation.other_rows
    unmet = formulation.rows(others).excess(x) if len(others) else np.zeros(0)
    # These belong to no case here, so each is ranked on its own.
    candidates.append(tuple(a[unmet > slack] for a in (others, others, unmet, unmet)))

    keys, case, excess, urgency = (np.concatenate(a) for a in zip(*candidates, strict=True))
    absent = np.flatnonzero(~np.isin(keys, present))
    order = absent[np.lexsort((-urgency[absent], case[absent]))]
    rank = np.arange(len(order)) - np.searchsorted(case[order], case[order])
    broken = absent[excess[absent] > slack]
    # The limits present are met within a solver's tolerance, on rows that have their own rounding.
    worst = max(a.max(initial=0.0) for a in (loading.excess[is_hard], beyond, unmet))
    return Screening(
        keys[order[rank < (most or NEW_LIMITS)] if grid.uses_ptdf else order],
        len(broken),
        bool(worst <= 10 * slack and (grid.overload_cells(keys[broken]) >= 0).all()),
        grid.overload_cost(x, loading),
    )
