"""The best responses of the whole thermal fleet, through the compiled recursion."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, earlier, pick
from pypsa_chp.compiling import cores, in_threads
from pypsa_chp.errors import InfeasibleError, listing
from pypsa_chp.hull.reserve_limits import DOWN, IDLE, UP
from pypsa_chp.hull.units import Units
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.oracles.thermal import stage as field
from pypsa_chp.oracles.thermal.recursion import commit_units, load_units
from pypsa_chp.oracles.thermal.reserve_value import Ranking, Side, sides_of
from pypsa_chp.solvers.solver import Deadline

CELLS_PER_THREAD = 2000  # below this, starting a thread costs more than it saves
FIRST_ROWS = 1024  # of the kernels' working space, which grows when a unit's functions do not fit
# By way: the kernels' ramp, and their limits on output always, at a start and before a stop.
_ENDS = {
    UP: (field.RISE, field.UPPER, field.START_UPPER, field.STOP_UPPER),
    DOWN: (field.FALL, field.LOWER, field.START_LOWER, field.STOP_LOWER),
}


@dataclass(frozen=True)
class _Charged:
    """The units' costs at some prices, as the kernels take them beside the oracle's `data`."""

    bends: Array
    terms: Array | None
    rankings: list[Ranking]  # one for each side
    idle: Array  # by unit: the cost of being off throughout, which the kernels count as zero


class ThermalOracle:
    """Minimises each unit's own cost plus a linear cost on its columns."""

    def __init__(self, market: Market) -> None:
        self._market, self._sides = market, sides_of(market)
        units = market.fleet.units
        self._data = _limits(units, [side for side in self._sides if side.is_ramped])
        times = [units.min_up, units.min_down, units.initially_on, units.time_off]
        self._times = np.column_stack([*times, units.lags])
        jumps = units.weight[..., None] * np.diff(units.slopes, prepend=0.0)[:, None, :]
        self._curves = np.stack(np.broadcast_arrays(units.breakpoints[:, None, :-1], jumps), axis=3)

    def respond(self, cost: Array) -> tuple[Array, Array]:
        """Return the best plans, as (unit, snapshot, decision), and each unit's least cost."""
        fleet = self._market.fleet
        charged = self._charge(cost)
        dispatch, status, value = self._run(np.arange(len(fleet)), self._data, charged)
        if np.isinf(value).any():
            names = listing(self._market.layout.name(o) for o in fleet.owner[np.isinf(value)])
            raise InfeasibleError(
                f"The network is infeasible: no schedule meets the own limits of {names}. These "
                "are its initial state, minimum times, ramp limits, output limits and p_set."
            )
        plan = np.zeros(fleet.columns.shape)
        plan[..., DISPATCH], plan[..., STATUS] = dispatch, status
        plan[..., RESERVE:] = fleet.reserve_limits.least * status[..., None]
        for side, ranking in zip(self._sides, charged.rankings, strict=True):
            plan[..., RESERVE + side.slots] += side.held(ranking, dispatch, status)
        return plan, value + charged.idle

    def least_costs(self, cost: Array) -> Array:
        """Return each unit's least cost alone; infinite if it has no schedule."""
        charged, everyone = self._charge(cost), np.arange(len(self._market.fleet))
        return self._run(everyone, self._data, charged)[2] + charged.idle

    def regrets(self, cost: Array, deadline: Deadline) -> tuple[Array, Array]:
        """Return the best commitment, and what each unit loses by departing from it in a cell.

        Cells that the deadline leaves unexamined get a regret of zero, which is a lower bound.
        """
        units, charged = self._market.fleet.units, self._charge(cost)
        data = self._data.copy()
        _, best, value = self._run(np.arange(len(units)), data, charged)
        regret = np.where(units.may_run & units.may_idle, 0.0, np.inf)
        for t in range(units.n_snapshots):
            if not deadline.left:
                break
            chosen = np.flatnonzero(regret[:, t] == 0)
            data[chosen, t, field.MAY_RUN] = 1 - best[chosen, t]
            data[chosen, t, field.MAY_IDLE] = best[chosen, t]
            regret[chosen, t] = (self._run(chosen, data, charged)[2] - value)[chosen]
            data[:, t] = self._data[:, t]
        return best, np.maximum(regret, 0.0)

    def _charge(self, cost: Array) -> _Charged:
        """Enter a cost of the market's columns as each snapshot's cost of output."""
        fleet = self._market.fleet
        charge = pick(cost, fleet.columns)
        gain, idle = -charge[..., RESERVE:], np.zeros(charge.shape[:2])
        linear = fleet.units.linear + charge[..., DISPATCH]
        fixed = (
            fleet.units.stand_by
            + charge[..., STATUS]
            - (gain * fleet.reserve_limits.least).sum(axis=2)
        )
        bends = [np.zeros((*idle.shape, 0, 2))]
        terms: list[Array] = []
        rankings = [side.ranked(gain) for side in self._sides]
        for side, ranking in zip(self._sides, rankings, strict=True):
            step, room, end = ranking.step, ranking.free + ranking.ramped, side.end[..., None]
            if side.way == IDLE:
                idle = -(step * np.minimum(room, end)).sum(axis=2)
                continue
            # Each rank earns its step on `min(room, end - way * output)`, which has one kink.
            fixed -= (step * (room if side.way == UP else end)).sum(axis=2)
            linear -= step.sum(axis=2) * (side.way == DOWN)
            bends.append(np.stack([side.way * (end - room), step], axis=3))
            terms += [side.terms(ranking)] if side.is_ramped else []
        self._data[..., field.LINEAR], self._data[..., field.FIXED] = linear, fixed - idle
        return _Charged(
            _in_order(np.concatenate(bends, axis=2)),
            np.ascontiguousarray(np.concatenate(terms, axis=2)) if terms else None,
            rankings,
            idle.sum(axis=1),
        )

    def _run(self, chosen: Array, data: Array, charged: _Charged) -> tuple[Array, ...]:
        dispatch, status = np.zeros(data.shape[:2]), np.zeros(data.shape[:2])
        value, surcharge = np.zeros(len(data)), self._market.fleet.units.surcharge
        # One memory layout, so that the kernel is compiled once.
        *costs, times, surcharge = map(
            np.ascontiguousarray, (data, self._curves, charged.bends, self._times, surcharge)
        )
        inputs = [*costs, charged.terms, times]

        def solve(part: Array) -> None:
            _launch(np.ascontiguousarray(part), inputs, surcharge, dispatch, status, value)

        threads = min(cores(), len(chosen) * data.shape[1] // CELLS_PER_THREAD)
        if len(chosen):
            in_threads(solve, [chosen[i :: threads or 1] for i in range(threads or 1)])
        return dispatch, status, value


def _limits(units: Units, ramped: list[Side]) -> Array:
    """Return the kernels' `data`, less the reserve within the ramp that units must hold."""
    data = np.zeros((*units.lower.shape, field.FIELDS))
    for place, values in {
        field.LOWER: units.lower,
        field.UPPER: units.upper,
        field.START_LOWER: units.start_range[0],
        field.START_UPPER: units.start_range[1],
        field.STOP_LOWER: units.stop_range[0],
        field.STOP_UPPER: units.stop_range[1],
        field.RISE: units.ramp_up,
        field.FALL: units.ramp_down,
        field.START_COST: units.start_cost,
        field.STOP_COST: units.stop_cost,
        field.QUADRATIC: units.quadratic,
        field.MAY_RUN: units.may_run,
        field.MAY_IDLE: units.may_idle,
    }.items():
        data[..., place] = values
    for side in ramped:
        ramp, *ends = _ENDS[side.way]
        data[..., ramp] = np.where(side.has_ramped, side.ramp, data[..., ramp])
        for place, ceiling in zip(ends, side.ceilings, strict=True):
            ceiling = np.where(side.has_ramped, ceiling, np.inf)
            data[..., place] = side.way * np.minimum(side.way * data[..., place], ceiling)
    # A ramp that cannot bind only has to be finite and wide enough.
    widest = np.maximum(
        units.upper - earlier(units.lower, 0.0), earlier(units.upper, 0.0) - units.lower
    )
    for ramp in (field.RISE, field.FALL):
        data[..., ramp] = np.minimum(data[..., ramp], widest + 1)
    return data


def _in_order(bends: Array) -> Array:
    if bends.shape[2] <= 1:
        return bends
    return np.take_along_axis(bends, np.argsort(bends[..., field.KINK, None], axis=2), axis=2)


@contextmanager
def _uncollected_while_compiling() -> Iterator[None]:
    """Pause the garbage collector, which compiling would send through the whole heap many times."""
    paused = gc.isenabled() and not load_units.signatures  # type: ignore[attr-defined]
    try:
        if paused:
            gc.disable()
        yield
    finally:
        if paused:
            gc.enable()


@_uncollected_while_compiling()
def _launch(
    chosen: Array,
    inputs: list[Array | None],
    surcharge: Array,
    dispatch: Array,
    status: Array,
    cost: Array,
) -> None:
    """Fill the last three arrays for the chosen units."""
    shape = 2, status.shape[1] + 1, 4
    indices, numbers, rows = np.empty(shape, np.int64), np.empty(shape), FIRST_ROWS
    uncommitted = unloaded = chosen
    while len(unloaded):
        space = np.empty((field.FUNCTIONS, rows, 4))
        done = commit_units(uncommitted, *inputs, status, surcharge, cost, space, indices, numbers)
        uncommitted = uncommitted[done:]
        if not len(uncommitted):
            done = load_units(unloaded, *inputs, status, dispatch, space, indices[0])
            unloaded = unloaded[done:]
        rows *= 4
