"""The best responses of the whole thermal fleet, through the compiled recursion."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pypsa_chp.arrays import Array, earlier, pick
from pypsa_chp.compiling import cores, in_threads
from pypsa_chp.errors import InfeasibleError, listing
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.oracles import recursion as field
from pypsa_chp.solvers.solver import Deadline

CELLS_PER_THREAD = 2000  # below this, starting a thread costs more than it saves
FIRST_ROWS = 1024  # of the kernels' working space, which grows when a unit's functions do not fit


class ThermalOracle:
    """Minimises each unit's own cost plus a linear cost on its columns."""

    def __init__(self, market: Market) -> None:
        self._market = market
        fleet = market.fleet
        units = fleet.units
        # A ramp that cannot bind only has to be finite and wide enough.
        ample = np.maximum(
            units.upper - earlier(units.lower, 0.0), earlier(units.upper, 0.0) - units.lower
        )
        rise, fall = (np.where(np.isinf(a), ample + 1, a) for a in units.binding_ramps)
        self._data = np.zeros((*units.lower.shape, field.FIELDS))
        for place, values in {
            field.LOWER: units.lower,
            field.UPPER: units.upper,
            field.START_LOWER: units.start_range[0],
            field.START_UPPER: units.start_range[1],
            field.STOP_LOWER: units.stop_range[0],
            field.STOP_UPPER: units.stop_range[1],
            field.RISE: rise,
            field.FALL: fall,
            field.START_COST: units.start_cost,
            field.STOP_COST: units.stop_cost,
            field.QUADRATIC: units.quadratic,
            field.MAY_RUN: units.may_run,
            field.MAY_IDLE: units.may_idle,
        }.items():
            self._data[..., place] = values
        self._times = np.stack([units.min_up, units.min_down, units.initially_on], axis=1)
        self._jumps = units.weight[..., None] * np.diff(units.slopes, prepend=0.0)[:, None, :]
        self._kinks = np.broadcast_to(units.breakpoints[:, None, :-1], self._jumps.shape).copy()
        self._top = units.capacity - fleet.least_reserve.sum(axis=2)
        most = pick(market.program.upper, fleet.columns[..., RESERVE:])
        headroom = (self._top - units.lower)[..., None]
        self._room = np.maximum(np.minimum(most - fleet.least_reserve, headroom), 0.0)

    def respond(self, cost: Array) -> tuple[Array, Array]:
        """Return the best plans, as (unit, snapshot, decision), and each unit's least cost."""
        fleet = self._market.fleet
        charge = pick(cost, fleet.columns)
        kinks, jumps, order, filled = self._prepare(charge)
        dispatch, status, value = self._run(np.arange(len(fleet)), self._data, kinks, jumps)
        if np.isinf(value).any():
            names = listing(self._market.layout.name(o) for o in fleet.owner[np.isinf(value)])
            raise InfeasibleError(
                f"The network is infeasible: no schedule meets the own limits of {names}. These "
                "are its initial state, minimum times, ramp limits, output limits and p_set."
            )
        plan = np.zeros(charge.shape)
        plan[..., DISPATCH], plan[..., STATUS] = dispatch, status
        if order.size:
            free = np.maximum(self._top - dispatch, 0.0)[..., None]
            held = np.empty(order.shape)
            np.put_along_axis(held, order, np.diff(np.minimum(filled, free), prepend=0.0), axis=2)
            plan[..., RESERVE:] = (fleet.least_reserve + held) * status[..., None]
        return plan, value

    def regrets(self, cost: Array, deadline: Deadline) -> tuple[Array, Array]:
        """Return the best commitment, and what each unit loses by departing from it in a cell.

        Cells that the deadline leaves unexamined get a regret of zero, which is a lower bound.
        """
        units = self._market.fleet.units
        kinks, jumps, _, _ = self._prepare(pick(cost, self._market.fleet.columns))
        data = self._data.copy()
        _, best, value = self._run(np.arange(len(units)), data, kinks, jumps)
        regret = np.where(units.may_run & units.may_idle, 0.0, np.inf)
        for t in range(units.n_snapshots):
            if not deadline.left:
                break
            chosen = np.flatnonzero(regret[:, t] == 0)
            data[chosen, t, field.MAY_RUN] = 1 - best[chosen, t]
            data[chosen, t, field.MAY_IDLE] = best[chosen, t]
            regret[chosen, t] = (self._run(chosen, data, kinks, jumps)[2] - value)[chosen]
            data[:, t] = self._data[:, t]
        return best, np.maximum(regret, 0.0)

    def _prepare(self, charge: Array) -> tuple[Array, Array, Array, Array]:
        """Enter the charges as each snapshot's cost of output.

        Headroom goes to the best-paid reserve first, so what output displaces is a convex cost
        with one kink per product. Return the kinks, their jumps, the products' order, and the
        headroom that is filled after each.
        """
        fleet = self._market.fleet
        gain = -charge[..., RESERVE:]
        order = np.argsort(-gain, axis=2, kind="stable")
        fixed = fleet.units.stand_by + charge[..., STATUS]
        kinks, jumps, filled = self._kinks, self._jumps, self._room
        if order.size:
            room = np.where(gain >= 0, self._room, 0.0)
            filled = np.cumsum(np.take_along_axis(room, order, axis=2), axis=2)
            steps = -np.diff(np.take_along_axis(np.maximum(gain, 0.0), order, axis=2), append=0.0)
            fixed -= (gain * fleet.least_reserve + steps * filled).sum(axis=2)
            kinks = np.concatenate([kinks, self._top[..., None] - filled], axis=2)
            rising = np.argsort(kinks, axis=2)
            jumps = np.take_along_axis(np.concatenate([jumps, steps], axis=2), rising, axis=2)
            kinks = np.take_along_axis(kinks, rising, axis=2)
        self._data[..., field.LINEAR] = fleet.units.linear + charge[..., DISPATCH]
        self._data[..., field.FIXED] = fixed
        return kinks, jumps, order, filled

    def _run(self, chosen: Array, data: Array, kinks: Array, jumps: Array) -> tuple[Array, ...]:
        dispatch, status = np.zeros(data.shape[:2]), np.zeros(data.shape[:2])
        value = np.zeros(len(data))
        # One memory layout, so that the kernel is compiled once.
        data, kinks, jumps, times = map(np.ascontiguousarray, (data, kinks, jumps, self._times))

        def solve(part: Array) -> None:
            part = np.ascontiguousarray(part)
            _launch(part, data, kinks, jumps, times, dispatch, status, value)

        threads = min(cores(), len(chosen) * data.shape[1] // CELLS_PER_THREAD)
        if len(chosen):
            in_threads(solve, [chosen[i :: threads or 1] for i in range(threads or 1)])
        return dispatch, status, value


@contextmanager
def _uncollected_while_compiling() -> Iterator[None]:
    """Pause the garbage collector, which compiling would send through the whole heap many times."""
    paused = gc.isenabled() and not field.load_units.signatures  # type: ignore[attr-defined]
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
    data: Array,
    kinks: Array,
    jumps: Array,
    times: Array,
    dispatch: Array,
    status: Array,
    cost: Array,
) -> None:
    """Fill the last three arrays for the chosen units. `times` is (min up, min down, was on)."""
    shape = 2, data.shape[1] + 1, 4
    indices, numbers = np.empty(shape, np.int64), np.empty(shape)
    inputs, rows = (data, kinks, jumps, times, status), FIRST_ROWS
    uncommitted = unloaded = chosen
    while len(unloaded):
        space = np.empty((4, rows, 4))
        done = field.commit_units(uncommitted, *inputs, cost, space, indices, numbers)
        uncommitted = uncommitted[done:]
        if not len(uncommitted):
            unloaded = unloaded[field.load_units(unloaded, *inputs, dispatch, space) :]
        rows *= 4
