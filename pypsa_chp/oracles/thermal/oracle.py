"""The best responses of the whole thermal fleet, through the compiled recursion."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, earlier, pick
from pypsa_chp.compiling import cores, in_threads
from pypsa_chp.errors import listing
from pypsa_chp.hull.reserve_limits import DOWN, IDLE, UP
from pypsa_chp.hull.units import Units
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.oracles.protocol import no_schedule
from pypsa_chp.oracles.thermal import stage as field
from pypsa_chp.oracles.thermal.recursion import commit_units, dispatch_units
from pypsa_chp.oracles.thermal.reserve_value import DirectedReserve, SlotRanking, directed_reserves
from pypsa_chp.solvers.time_limit import Deadline

CELLS_PER_THREAD = 2000  # units times snapshots; with fewer, a thread costs more than it saves
FIRST_ROWS = 1024  # of the kernels' working space, which grows when a unit's functions do not fit
# By direction: the fields of the ramp, and of the output limit always, at a start, before a stop.
_LIMIT_FIELDS = {
    UP: (field.RAMP_UP, field.UPPER, field.START_UPPER, field.STOP_UPPER),
    DOWN: (field.RAMP_DOWN, field.LOWER, field.START_LOWER, field.STOP_LOWER),
}


@dataclass(frozen=True)
class WholePlans:
    """Plans that a unit may only follow from the first snapshot to the last.

    They need not meet the unit's limits, and carry their own cost. So column generation never cuts
    them into patches.
    """

    units: Array  # (plan,): positions in the fleet, each at most once
    plans: Array  # (plan, snapshot, decision)
    cost: Array  # (plan, snapshot): as offered, in currency


@dataclass(frozen=True)
class FleetResponse:
    """The units' best responses. A *plan* is a unit's output, status and reserve over time."""

    plans: Array  # (unit, snapshot, decision): the best within each unit's limits
    least_cost: Array  # (unit,): reduced cost of the best response, in currency
    whole: WholePlans | None = None  # the best responses of the units that beat their `plans`


@dataclass(frozen=True)
class ReserveCosts:
    """What reserve earns at some prices, beyond the part that fits into the kernels' `data`."""

    kinks: Array  # (unit, snapshot, kink, 2), as `stage` describes them
    terms: Array | None  # (unit, snapshot, term, field), as `ramped_reserve` describes them
    rankings: list[SlotRanking]  # one for each direction
    idle: Array  # (unit,): the cost of being off throughout, which the kernels count as zero


class ThermalOracle:
    """The `Oracle` of the thermal fleet. An owner has one unit in each scenario.

    Its methods take the reduced cost of all the market's columns. A subclass gives the units
    further choices by returning `WholePlans` from `best_plans`.
    """

    def __init__(self, market: Market) -> None:
        self._market, self._reserves = market, directed_reserves(market)
        self.owners, units = np.unique(market.fleet.owner), market.fleet.units
        self._data = _unit_data(units, [r for r in self._reserves if r.is_ramped])
        times = [units.min_up, units.min_down, units.initially_on, units.time_off]
        self._times = np.column_stack([*times, units.lags])
        jumps = units.weight[..., None] * np.diff(units.slopes, prepend=0.0)[:, None, :]
        self._curves = np.stack(np.broadcast_arrays(units.breakpoints[:, None, :-1], jumps), axis=3)

    def respond(self, reduced_cost: Array, x: Array) -> Array:
        """See `Oracle.respond`."""
        fleet, best = self._market.fleet, self.best_plans(reduced_cost)
        fleet.put(x, best.plans)
        if best.whole is not None:
            fleet.take(best.whole.units).put(x, best.whole.plans)
        return np.bincount(fleet.owner, best.least_cost)[self.owners]

    def best_plans(self, reduced_cost: Array) -> FleetResponse:
        """Return each unit's best response. Raise `InfeasibleError` if one has no schedule."""
        fleet, costs = self._market.fleet, self._set_costs(reduced_cost)
        dispatch, status, value = self._best_schedules(costs)
        if np.isinf(value).any():
            names = listing(self._market.layout.name(o) for o in fleet.owner[np.isinf(value)])
            limits = "initial state, minimum times, ramp limits, output limits and p_set"
            raise no_schedule(names, f"These are its {limits}.")
        plans = np.zeros(fleet.columns.shape)
        plans[..., DISPATCH], plans[..., STATUS] = dispatch, status
        plans[..., RESERVE:] = fleet.reserve_limits.least * status[..., None]
        for reserve, ranking in zip(self._reserves, costs.rankings, strict=True):
            plans[..., RESERVE + reserve.slots] += reserve.held(ranking, dispatch, status)
        return FleetResponse(plans, value + costs.idle)

    def least_costs(self, reduced_cost: Array) -> Array:
        """Return each unit's least cost within its limits; infinite if it has no schedule."""
        costs = self._set_costs(reduced_cost)
        return self._best_schedules(costs)[2] + costs.idle

    def status_reduced_costs(self, reduced_cost: Array, deadline: Deadline) -> tuple[Array, Array]:
        """Return the best statuses and their reduced costs, both as (unit, snapshot).

        A status's reduced cost is by how much the unit's least cost rises if that one status must
        take its other value, and infinite if it cannot. Those that the deadline leaves unexamined
        get zero, which is a lower bound.
        """
        units, costs = self._market.fleet.units, self._set_costs(reduced_cost)
        data = self._data.copy()
        _, best, value = self._run(np.arange(len(units)), data, costs)
        rise = np.where(units.may_run & units.may_idle, 0.0, np.inf)
        for t in range(units.n_snapshots):
            if not deadline.left:
                break
            chosen = np.flatnonzero(rise[:, t] == 0)
            data[chosen, t, field.MAY_RUN] = 1 - best[chosen, t]
            data[chosen, t, field.MAY_IDLE] = best[chosen, t]
            rise[chosen, t] = (self._run(chosen, data, costs)[2] - value)[chosen]
            data[:, t] = self._data[:, t]
        return best, np.maximum(rise, 0.0)

    def _set_costs(self, reduced_cost: Array) -> ReserveCosts:
        """Write each snapshot's linear and fixed cost into `_data`, and return the other costs."""
        fleet = self._market.fleet
        cost = pick(reduced_cost, fleet.columns)
        gain, idle = -cost[..., RESERVE:], np.zeros(cost.shape[:2])
        linear = fleet.units.linear + cost[..., DISPATCH]
        from_least_reserve = (gain * fleet.reserve_limits.least).sum(axis=2)
        fixed = fleet.units.stand_by + cost[..., STATUS] - from_least_reserve
        kinks: Array = np.zeros((*idle.shape, 0, 2))
        terms = []
        rankings = [reserve.ranked(gain) for reserve in self._reserves]
        for reserve, ranking in zip(self._reserves, rankings, strict=True):
            step, room = ranking.step, ranking.free + ranking.ramped
            direction, end = reserve.direction, reserve.end[..., None]
            if direction == IDLE:
                idle = -(step * np.minimum(room, end)).sum(axis=2)
                continue
            # Each rank earns its step on `min(room, end - direction * output)`, which has one kink.
            fixed -= (step * (room if direction == UP else end)).sum(axis=2)
            linear -= step.sum(axis=2) * (direction == DOWN)
            kinks = np.append(kinks, np.stack([direction * (end - room), step], axis=3), axis=2)
            if reserve.is_ramped:
                terms.append(reserve.loss_terms(ranking))
        self._data[..., field.LINEAR], self._data[..., field.FIXED] = linear, fixed - idle
        if kinks.shape[2] > 1:
            kinks = np.take_along_axis(kinks, np.argsort(kinks[..., field.KINK, None], axis=2), 2)
        all_terms = np.ascontiguousarray(np.concatenate(terms, axis=2)) if terms else None
        return ReserveCosts(kinks, all_terms, rankings, idle.sum(axis=1))

    def _best_schedules(self, costs: ReserveCosts) -> tuple[Array, Array, Array]:
        """Return every unit's dispatch, status and least cost, once `_set_costs` has run."""
        return self._run(np.arange(len(self._data)), self._data, costs)

    def _run(
        self, chosen: Array, data: Array, costs: ReserveCosts, units: Array | slice = slice(None)
    ) -> tuple[Array, Array, Array]:
        """Solve the chosen lines of `data`. Return dispatch, status and least cost, else zeros.

        Those lines stand for the fleet's `units`, of which one may occur several times.
        """
        results = np.zeros(data.shape[:2]), np.zeros(data.shape[:2]), np.zeros(len(data))
        arrays = self._curves, costs.kinks, self._times, self._market.fleet.units.surcharge
        # One memory layout, so that the kernels are compiled once.
        curves, kinks, times, surcharge = (np.ascontiguousarray(a[units]) for a in arrays)
        terms = None if costs.terms is None else costs.terms[units]
        inputs = [np.ascontiguousarray(data), curves, kinks, terms, times]
        threads = max(min(cores(), len(chosen) * data.shape[1] // CELLS_PER_THREAD), 1)
        parts = [np.ascontiguousarray(chosen[i::threads]) for i in range(threads) if len(chosen)]
        in_threads(lambda part: _call_kernels(part, inputs, surcharge, results), parts)
        return results


def _unit_data(units: Units, ramped: list[DirectedReserve]) -> Array:
    """Return the kernels' `data`, as (unit, snapshot, field), without the costs that prices set.

    The least reserve that a unit must hold within its ramp is taken off its ramp and output limits.
    """
    data = np.zeros((*units.lower.shape, field.FIELDS))
    data[..., field.LOWER], data[..., field.UPPER] = units.lower, units.upper
    data[..., field.START_LOWER], data[..., field.START_UPPER] = units.start_range
    data[..., field.STOP_LOWER], data[..., field.STOP_UPPER] = units.stop_range
    data[..., field.RAMP_UP], data[..., field.RAMP_DOWN] = units.ramp_up, units.ramp_down
    data[..., field.START_COST], data[..., field.STOP_COST] = units.start_cost, units.stop_cost
    data[..., field.MAY_RUN], data[..., field.MAY_IDLE] = units.may_run, units.may_idle
    data[..., field.QUADRATIC] = units.quadratic
    for reserve in ramped:
        sign, (ramp, *limits) = reserve.direction, _LIMIT_FIELDS[reserve.direction]
        data[..., ramp] = np.where(reserve.has_ramped, reserve.ramp, data[..., ramp])
        for limit, ceiling in zip(limits, reserve.ceilings, strict=True):
            ceiling = np.where(reserve.has_ramped, ceiling, np.inf)
            data[..., limit] = sign * np.minimum(sign * data[..., limit], ceiling)
    # A ramp that cannot bind only has to be finite and wide enough.
    rise, fall = units.upper - earlier(units.lower, 0.0), earlier(units.upper, 0.0) - units.lower
    for ramp in (field.RAMP_UP, field.RAMP_DOWN):
        data[..., ramp] = np.minimum(data[..., ramp], np.maximum(rise, fall) + 1)
    return data


@contextmanager
def _no_gc_while_compiling() -> Iterator[None]:
    """Pause the garbage collector, which compiling would send through the whole heap many times."""
    paused = gc.isenabled() and not dispatch_units.signatures  # type: ignore[attr-defined]
    try:
        if paused:
            gc.disable()
        yield
    finally:
        if paused:
            gc.enable()


@_no_gc_while_compiling()
def _call_kernels(
    chosen: Array, inputs: list[Array | None], surcharge: Array, results: tuple[Array, Array, Array]
) -> None:
    """Fill `results` for the chosen units. A kernel that runs out of space resumes with more."""
    dispatch, status, cost = results
    shape = 2, status.shape[1] + 1, 4
    indices, numbers, rows = np.empty(shape, np.int64), np.empty(shape), FIRST_ROWS
    to_commit = to_dispatch = chosen
    while len(to_dispatch):
        space = np.empty((field.FUNCTIONS, rows, 4))
        done = commit_units(to_commit, *inputs, status, surcharge, cost, space, indices, numbers)
        to_commit = to_commit[done:]
        if not len(to_commit):
            done = dispatch_units(to_dispatch, *inputs, status, dispatch, space, indices[0])
            to_dispatch = to_dispatch[done:]
        rows *= 4
