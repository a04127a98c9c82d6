"""All limits that bind at a point.

Screening reports one limit for each cell, which is enough to find an optimum. The set of all
optimal prices needs every limit that may have a dual, so also those that bind equally in one cell.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import BOUND, DIRECTIONS, INTACT, Limits, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.tolerances import TIGHT

MARGIN = 1e-3  # the share of a limit within which a flow after an outage is examined


def binding_limits(formulation: PtdfFormulation, x: Array, slack: float) -> Array:
    """Return the sorted keys of the limits that a point with flows meets to within `slack` MW.

    A soft limit binds if its excess is the overload of its cell.
    """
    grid, program = formulation.grid, formulation.program
    if not grid.has_limits:
        return no_keys()
    flow = pick(x, grid.flow)
    is_near = (grid.loading(x, MARGIN).excess >= -slack) & (grid.flow >= 0)
    candidates = [formulation.side_keys]
    for direction in np.array(DIRECTIONS):
        bound = pick(program.upper if direction > 0 else program.lower, grid.flow)
        at_bound = (direction * (bound - flow) <= slack) & (grid.flow >= 0) & grid.uses_ptdf
        for cells, condition in ((at_bound, BOUND), (is_near & grid.branches.is_soft, INTACT)):
            case, branch = np.nonzero(cells)
            candidates.append(grid.keys(Limits(case, branch, np.array(condition), direction)))
        candidates += _worst_outages(grid, flow, is_near, direction, slack)
    keys = np.sort(np.concatenate(candidates))
    overload = pick(formulation.overloads(x, keys), grid.overload_cells(keys))
    return keys[formulation.rows(keys).excess(x) >= overload - slack]


def _worst_outages(
    grid: Grid, flow: Array, cells: Array, direction: Array, slack: float
) -> Iterator[Array]:
    """Yield, case by case, the keys of the outages within `slack` of a cell's worst one.

    `flow` and the mask `cells` are (case, branch). Only the one `direction` is considered.
    """
    for case in np.flatnonzero(cells.any(axis=1)):
        topology = grid.branches.topologies[grid.branches.topology[case]]
        branches, lost = np.flatnonzero(cells[case]), topology.lost
        if not len(lost):
            continue
        factors = topology.lodf.factors(branches[:, None], lost)
        after = direction * (flow[case, branches, None] + factors * flow[case, lost])
        after[branches[:, None] == lost] = -np.inf
        # All outages with an LODF of zero give the same row, so the first stands for them.
        is_zero = np.abs(factors) <= TIGHT
        is_repeat = is_zero & (np.cumsum(is_zero, axis=1) > 1)
        is_worst = np.isfinite(after) & (after >= after.max(axis=1, keepdims=True) - slack)
        branch, outage = np.nonzero(is_worst & ~is_repeat)
        yield grid.keys(Limits(np.array(case), branches[branch], lost[outage], direction))
