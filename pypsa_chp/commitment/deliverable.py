"""Limit each unit's output to what the grid can take from it, which tightens the convex hull.

In the hull a unit behind a congested line may run at a quarter of its status. In a schedule it must
be on, and if the line cannot carry its minimum output it must be off. An LP over one snapshot gives
the most that a unit can deliver. No schedule exceeds that, so the market with these limits has the
same schedules, and its hull value is a better bound on their cost. This is optimisation-based bound
tightening. It serves the search for a schedule, and never the prices.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import EVERY, Array
from pypsa_chp.commitment.thread_pool import SolverThreads
from pypsa_chp.compiling import wait_for
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.solvers.backends.warm_lp import WarmLp
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import INTEGRALITY

HEADROOM = 1e-4  # of a unit's size, left above each limit for the tolerances of a schedule


def with_deliverable_outputs(
    compact: CompactMilp, x: Array, keys: Array, pool: SolverThreads, deadline: Deadline
) -> Market | None:
    """Return the market with such limits, under the grid's limits with these `keys`.

    Only units that are partly committed in the hull solution `x` are examined, and none that holds
    reserve, whose room is measured from the same limit. Return None if `x` meets them all.
    """
    market, fleet, units = compact.market, compact.market.fleet, compact.market.fleet.units
    output, status = (fleet.plan(x)[..., decision] for decision in (DISPATCH, STATUS))
    is_partial = (np.abs(status - np.round(status)) > INTEGRALITY).any(axis=1)
    examined = np.flatnonzero(is_partial & (fleet.columns[..., RESERVE:] < 0).all(axis=(1, 2)))
    lps = _SnapshotLps(compact, x, keys, deadline)
    futures = [
        pool.submit(lps.most_outputs, time, examined, pool.work_limit())
        for time in range(units.n_snapshots)
    ]
    most = np.full(output.shape, np.inf)
    for time, future in enumerate(futures):
        wait_for(future)
        most[examined, time] = future.result()
    most += HEADROOM * (1 + np.abs(units.upper))
    may_run = units.may_run & (most >= units.lower)
    upper = np.where(may_run, np.minimum(units.upper, most), units.upper)
    is_cut_off = (output > upper * status + HEADROOM) | (~may_run & (status > INTEGRALITY))
    return market.with_units(upper=upper, may_run=may_run) if is_cut_off.any() else None


class _SnapshotLps:
    """Relaxations of the market to one snapshot, without the rows that link it to others."""

    def __init__(self, compact: CompactMilp, x: Array, keys: Array, deadline: Deadline) -> None:
        market = compact.market
        self._market, self._x, self._deadline = market, x, deadline
        program = market.program.relaxed().without_costs()
        self._formulation = PtdfFormulation(program, market.grid)
        self._entry_sizes = abs(self._formulation.base.matrix)
        self._snapshot, self._keys = compact.snapshot[: len(x)], keys[keys >= 0]
        self._row_snapshot = market.layout.rows["snapshot"].to_numpy()

    def most_outputs(self, time: int, units: Array, work_limit: WorkLimit) -> Array:
        """Return the most that each of these units can produce; infinite where that is unknown."""
        base, most = self._formulation.base, np.full(len(units), np.inf)
        # A limit of the grid may contain any column of a nodal balance, and a line's capacity.
        system = self._market.system_program.matrix[self._row_snapshot == time]
        elsewhere = ~np.isin(self._snapshot, [time, EVERY])
        elsewhere[system.indices] = False
        program = base.with_free_rows(self._entry_sizes @ elsewhere > 0)
        if (small := presolve(program.fixed(elsewhere, self._x[elsewhere]))) is None:
            return most
        keys = self._keys[self._market.snapshots_of_limits(self._keys) == time]
        limited, cells = self._formulation.with_limits(small, keys)
        near = np.pad(self._x[small.columns], (0, len(cells)))
        lp = WarmLp(limited, near, self._deadline, work_limit)
        for i, column in enumerate(self._market.fleet.columns[units, time, DISPATCH]):
            is_output = np.pad(small.columns == column, (0, len(cells)))
            if is_output.any() and not work_limit.is_over:
                lp.set_cost(-1.0 * is_output)
                if (found := lp.solve_below()).x is not None:
                    most[i] = -found.objective
        return most
