"""Every limit that binds at a point, also those that tie with another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import BOUND, INTACT, Limits, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.tolerances import TIGHT

MARGIN = 1e-3  # of a limit, within which its outages are looked at


def binding_limits(formulation: PtdfFormulation, x: Array, slack: float) -> Array:
    """Return the keys of the limits within `slack` of a completed point, with its overloads."""
    grid = formulation.grid
    if not grid.has_limits:
        return no_keys()
    flow = pick(x, grid.flow)
    is_near = (grid.loading(x, MARGIN).excess >= -slack) & (grid.flow >= 0)
    candidates = [-1 - formulation.other_rows]
    for way in (1, -1):
        bound = pick(formulation.program.upper if way > 0 else formulation.program.lower, grid.flow)
        at_bound = (way * (bound - flow) <= slack) & (grid.flow >= 0) & grid.uses_ptdf
        for cells, condition in ((at_bound, BOUND), (is_near & grid.branches.is_soft, INTACT)):
            case, branch = np.nonzero(cells)
            candidates.append(grid.keys(Limits(case, branch, np.array(condition), np.array(way))))
        candidates += _worst_outages(grid, flow, is_near, way, slack)
    keys = np.sort(np.concatenate(candidates))
    paid = pick(formulation.overloads(x, keys), grid.overload_cells(keys))
    return keys[formulation.rows(keys).excess(x) >= paid - slack]


def _worst_outages(
    grid: Grid, flow: Array, cells: Array, way: int, slack: float
) -> Iterator[Array]:
    """Yield the keys of all outages that take these cells' flows furthest in one direction."""
    for case in np.flatnonzero(cells.any(axis=1)):
        topology = grid.branches.topologies[grid.branches.topology[case]]
        branches, lost = np.flatnonzero(cells[case]), topology.lost
        if not len(lost):
            continue
        factors = topology.lodf.factor_rows(branches)
        after = way * (flow[case, branches, None] + factors * flow[case, lost])
        after[branches[:, None] == lost] = -np.inf
        # The outages that a branch does not feel all state the same limit.
        is_unfelt = np.abs(factors) <= TIGHT
        is_repeat = is_unfelt & (np.cumsum(is_unfelt, axis=1) > 1)
        is_worst = np.isfinite(after) & (after >= after.max(axis=1, keepdims=True) - slack)
        branch, outage = np.nonzero(is_worst & ~is_repeat)
        yield grid.keys(Limits(np.array(case), branches[branch], lost[outage], np.array(way)))
