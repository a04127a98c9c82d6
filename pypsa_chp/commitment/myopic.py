"""Myopic commitment: commit the thermal units one snapshot after another, without looking ahead.

On a congested grid with large units, no schedule need lie near the hull solution: a unit that runs
at a quarter there may have to run all day, and several others not at all. A sub-MIP of a few
snapshots cannot make that change while the rest is fixed, but one that ignores the future can.

The result is only a target for rounding, so it need not be feasible. Minimum up and down times are
kept from one snapshot to the next where possible, and ramps are ignored.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import EVERY, Array, rows_of
from pypsa_chp.commitment.lns.sub_mip import quick_solver
from pypsa_chp.commitment.thread_pool import THREADS, SolverThreads
from pypsa_chp.compiling import wait_for
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.market.builder import MarketBuilder
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import NEGLIGIBLE_POWER, STORED

GAP = 2e-4  # of each snapshot's MILP, relative to the cost of the whole horizon
PAYBACK = 12  # snapshots within which a change of status must earn the cost of a start


def myopic_commitment(
    compact: CompactMilp, x: Array, keys: Array, pool: SolverThreads, deadline: Deadline
) -> Array:
    """Return the hull solution `x` with the thermal units' statuses chosen snapshot by snapshot.

    Each thread takes one part of the horizon. The MILPs start from the limits with these `keys`.
    """
    milps = _SnapshotMilps(compact, x, keys, deadline)
    statuses, target = compact.market.fleet.columns[..., STATUS], x.copy()
    parts = [p for p in np.array_split(np.arange(statuses.shape[1]), THREADS) if len(p)]
    futures = [pool.submit(milps.commit_in_turn, times, pool.work_limit()) for times in parts]
    for times, future in zip(parts, futures, strict=True):
        wait_for(future)
        target[statuses[:, times]] = future.result()
    return target


class _SnapshotMilps:
    """The MILPs of single snapshots, in which all other snapshots stay at the hull solution `x`."""

    def __init__(self, compact: CompactMilp, x: Array, keys: Array, deadline: Deadline) -> None:
        market = compact.market
        self._market, self._x, self._keys, self._deadline = market, x, keys, deadline
        self._program, self._snapshot = _without_dynamics(market), compact.snapshot[: len(x)]
        self._limit_snapshot = market.snapshots_of_limits(keys)
        is_network = market.owner == market.network
        # Storage, and any other participant with private rows, keeps to the hull solution.
        self._is_always_fixed = np.isin(market.owner, market.row_owner) & ~is_network
        self._is_always_free = (self._snapshot == EVERY) & is_network

    def commit_in_turn(self, times: Array, work_limit: WorkLimit) -> Array:
        """Return the statuses in consecutive snapshots, (unit, snapshot).

        A snapshot without a solution is tried again without the minimum times. If that fails too,
        or the time has run out, it keeps the statuses of the hull solution.
        """
        units, solver = self._market.fleet.units, quick_solver(work_limit)
        statuses = self._x[self._market.fleet.columns[:, times, STATUS]]
        last, locked_until = statuses[:, 0].copy(), np.zeros(len(units))
        for k, time in enumerate(times):
            if work_limit.stop.is_set() or not self._deadline.left:
                break
            now = self._commit(solver, time, last, is_locked := locked_until > time)
            if now is None and is_locked.any():
                now = self._commit(solver, time, last, np.zeros_like(is_locked))
            if now is not None:
                minimum_time = np.where(now > last, units.min_up, units.min_down)
                locked_until = np.where(np.abs(now - last) == 1, time + minimum_time, locked_until)
                statuses[:, k] = last = now
        return statuses

    def _commit(self, solver: Solver, time: int, last: Array, is_locked: Array) -> Array | None:
        """Return one snapshot's statuses, (unit,), or None. Locked units keep their `last` one."""
        market, program = self._market, self._program
        status = market.fleet.columns[:, time, STATUS]
        fixed = self._is_always_fixed | ~((self._snapshot == time) | self._is_always_free)
        cost = program.cost.copy()
        cost[status] += (1 - 2 * last) * market.fleet.units.start_cost[:, time] / PAYBACK
        program = program.fixed(fixed, self._x[fixed]).fixed(status[is_locked], last[is_locked])
        program = replace(program, cost=cost, integer=program.integer & ~fixed)
        known = self._keys[self._limit_snapshot == time]
        try:
            found = solve_mixed(
                solver, program, market.grid, GAP, self._deadline, known=known, slack=STORED
            )
        except PricingError:
            return None
        return None if found.solution.x is None else np.round(found.solution.x[status])


def _without_dynamics(market: Market) -> Program:
    """Return the market's MILP with no rows that link a thermal unit's snapshots.

    A unit keeps its limits on output and reserve. Its cost becomes the straight line through its
    costs at minimum and at maximum output.
    """
    builder, fleet, units = MarketBuilder(market), market.fleet, market.fleet.units
    held = fleet.columns[..., RESERVE:]
    builder.add_rows(fleet.owner, fleet.reserve_limits.room_rows(units, fleet.variables(), held))
    program = builder.program()
    dispatch, status = fleet.columns[..., DISPATCH], fleet.columns[..., STATUS]
    on, cost = np.ones(status.shape), program.cost.copy()
    running = replace(units, initially_on=on[:, 0] > 0)
    low, high = running.cost(units.lower, on), running.cost(units.upper, on)
    slope = (high - low) / np.maximum(units.upper - units.lower, NEGLIGIBLE_POWER)
    cost[dispatch] += slope
    cost[status] += low - slope * units.lower
    program = replace(program, cost=cost).fixed(status[~units.may_idle], 1.0)
    program = program.fixed(status[~units.may_run], 0.0)
    for limit, sides in ((units.lower, (0.0, np.inf)), (units.upper, (-np.inf, 0.0))):
        terms = (dispatch.ravel(), on.ravel()), (status.ravel(), -limit.ravel())
        program = program.with_rows(rows_of(terms, program.n_columns), *sides)
    return program
