"""Commit the thermal units one snapshot after another, as a hint for the whole horizon.

On a congested grid with large units, no schedule need lie near the hull solution: a unit that runs
at a quarter there may have to run all day, and several others not at all. No span of a few
snapshots can make that change while the rest stands. A step that ignores the future can.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, rows_of
from pypsa_chp.commitment.lns.sub_mip import quick_solver
from pypsa_chp.commitment.thread_pool import LANES, Lanes
from pypsa_chp.compiling import wait_for
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.market.compact import Compact
from pypsa_chp.market.extension import Extension
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Deadline, Solver
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import NEGLIGIBLE_POWER, STORED

GAP = 2e-4  # of the cost of the whole horizon
RUN = 12  # snapshots over which a change of status must earn the cost of a start


def stepped(compact: Compact, x: Array, keys: Array, lanes: Lanes, deadline: Deadline) -> Array:
    """Return the hull solution `x` with the statuses that the steps choose."""
    steps, statuses = _Steps(compact, x, keys, deadline), compact.market.fleet.columns[..., STATUS]
    parts = [p for p in np.array_split(np.arange(statuses.shape[1]), LANES) if len(p)]
    futures = [lanes.submit(steps.through, times, lanes.work_limit()) for times in parts]
    wished = x.copy()
    for times, future in zip(parts, futures, strict=True):
        wait_for(future)
        wished[statuses[:, times]] = future.result()
    return wished


class _Steps:
    """Minimum times hold from step to step. Ramps are left to the search that follows."""

    def __init__(self, compact: Compact, x: Array, keys: Array, deadline: Deadline) -> None:
        market = compact.market
        self._market, self._x, self._keys, self._deadline = market, x, keys, deadline
        self._program = _timeless(market)
        self._snapshot = compact.snapshot[: len(x)]
        self._limit_snapshot = market.snapshots_of_limits(keys)
        is_network = market.owner == market.network
        # Storage, and whoever else has rows of its own, keeps to the hull solution.
        self._is_tied = np.isin(market.owner, market.row_owner) & ~is_network
        self._is_timeless = (self._snapshot < 0) & is_network

    def through(self, times: Array, work_limit: WorkLimit) -> Array:
        """Return the statuses in consecutive snapshots, by (unit, snapshot)."""
        fleet, units = self._market.fleet, self._market.fleet.units
        statuses = self._x[fleet.columns[:, times, STATUS]]
        last, free_from = statuses[:, 0].copy(), np.zeros(len(units))
        solver = quick_solver(work_limit)
        for k, time in enumerate(times):
            if work_limit.stop.is_set() or not self._deadline.left:
                break
            now = self._commit(solver, time, last, free_from > time)
            if now is None and (free_from > time).any():
                now = self._commit(solver, time, last, free_from < 0)
            if now is not None:
                least = np.where(now > last, units.min_up, units.min_down)
                free_from = np.where(np.abs(now - last) == 1, time + least, free_from)
                statuses[:, k] = last = now
        return statuses

    def _commit(self, solver: Solver, time: int, last: Array, is_locked: Array) -> Array | None:
        market, program = self._market, self._program
        own = market.fleet.columns[:, time, STATUS]
        held = self._is_tied | ~((self._snapshot == time) | self._is_timeless)
        cost = program.cost.copy()
        cost[own] += (1 - 2 * last) * market.fleet.units.start_cost[:, time] / RUN
        program = program.fixed(held, self._x[held]).fixed(own[is_locked], last[is_locked])
        program = replace(program, cost=cost, integer=program.integer & ~held)
        known = self._keys[self._limit_snapshot == time]
        try:
            found = solve_mixed(
                solver, program, market.grid, GAP, self._deadline, known=known, slack=STORED
            )
        except PricingError:
            return None
        return None if found.solution.x is None else np.round(found.solution.x[own])


def _timeless(market: Market) -> Program:
    """Return the market with thermal units that have output limits alone, at average costs."""
    sheet, fleet, units = Extension(market), market.fleet, market.fleet.units
    sheet.add_rows(
        fleet.owner,
        fleet.reserve_limits.room_rows(units, fleet.variables(), fleet.columns[..., RESERVE:]),
    )
    program = sheet.program()
    dispatch, status = (market.fleet.columns[..., i] for i in (DISPATCH, STATUS))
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
