"""The compiled best response of a thermal unit (after Frangioni and Gentile, 2006).

Time moves forward. Each *run* that may be under way, one per start snapshot, carries the least
cost so far as a function of its present output. That function is convex and piecewise quadratic.
One step splits it at its minimum, moves the halves apart by the ramp limits, clips it to the
output limits and adds the snapshot's cost. A run that has served its minimum time offers a stop,
and a stop whose minimum down time has passed offers a start, at the cost of that time off.

A run is dropped when another one is nowhere dearer and may stop no later. Few runs survive this,
so the work grows linearly with the horizon for all but the slowest units.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import inlined, kernel
from pypsa_chp.oracles.thermal import ramped_reserve
from pypsa_chp.oracles.thermal.piecewise import CURVE, X, local, locate, minimum
from pypsa_chp.oracles.thermal.stage import (
    FALL,
    MAY_IDLE,
    MAY_RUN,
    NEW,
    OLD,
    RISE,
    STAGE,
    START_COST,
    STOP_COST,
    STOP_LOWER,
    STOP_UPPER,
    WORK,
    advance,
    most_rows,
    opening,
    steady_loss,
    write_stage,
)
from pypsa_chp.tolerances import FEASIBILITY

MIN_UP, MIN_DOWN, WAS_ON, TIME_OFF, LAGS = range(5)  # of `times`; all lags follow from LAGS on
BEGAN, ROW, PIECES, RIPE = range(4)  # of `runs`
VARIES = 0  # of `places`, beside ROW and PIECES: whether the reserve forgone depends on the outputs


@inlined
def _covers(f: Array, runs: Array, one: int, other: int) -> bool:
    """Tell whether the first run reaches every output of the second at no higher cost."""
    i, j = runs[one, ROW], runs[other, ROW]
    i_end, j_end = i + runs[one, PIECES], j + runs[other, PIECES]
    x, upper = f[j, X], f[j_end, X]
    if f[i, X] > x or f[i_end, X] < upper:
        return False
    while True:
        i, j = locate(f, i, i_end - 1, x), locate(f, j, j_end - 1, x)
        end = min(f[i + 1, X], f[j + 1, X])
        value, slope = local(f, i, x)
        rival, rival_slope = local(f, j, x)
        lead, drift, bend = rival - value, rival_slope - slope, f[j, CURVE] - f[i, CURVE]
        step = end - x
        if bend > 0.0:
            step = min(max(-drift / (2.0 * bend), 0.0), step)
        if lead < 0.0 or lead + (drift + bend * step) * step < 0.0:
            return False
        if end >= upper:
            return True
        x = end


@inlined
def _prune(f: Array, runs: Array, lows: Array, alive: int, t: int) -> int:
    """Drop the runs that the cheapest run, or the cheapest one free to stop, covers."""
    cheapest, cheapest_ripe = 0, -1
    for r in range(alive):
        if lows[r, 0] < lows[cheapest, 0]:
            cheapest = r
        if runs[r, RIPE] == t and (cheapest_ripe < 0 or lows[r, 0] < lows[cheapest_ripe, 0]):
            cheapest_ripe = r
    for r in range(alive):
        for one in (cheapest, cheapest_ripe):
            eligible = one >= 0 and r != cheapest and r != cheapest_ripe and runs[r, BEGAN] >= 0
            if eligible and runs[one, RIPE] <= runs[r, RIPE] and _covers(f, runs, one, r):
                runs[r, BEGAN] = -1
    kept = 0
    for r in range(alive):
        if runs[r, BEGAN] >= 0:
            for field in range(4):
                runs[kept, field] = runs[r, field]
            lows[kept, 0], lows[kept, 1] = lows[r, 0], lows[r, 1]
            kept += 1
    return kept


@inlined
def _stop(data: Array, t: int, f: Array, row: int, pieces: int) -> float:
    """Return the least cost of a run that ends with t."""
    least = minimum(f, row, pieces, data[t, STOP_LOWER], data[t, STOP_UPPER])[0]
    return least + data[t + 1, STOP_COST]


@inlined
def _surcharge(times: Array, surcharges: Array, t: int, time_off: int) -> float:
    paid = 0.0
    for step in range(surcharges.shape[1]):
        if time_off >= times[LAGS + step]:
            paid = surcharges[t, step]
    return paid


@inlined
def _cheapest_pause(
    times: Array,
    surcharges: Array,
    t: int,
    idle_since: int,
    rested: int,
    first: int,
    stopping: Array,
) -> tuple[float, int]:
    """Return the least cost of being ready to start in t, and where that pause began.

    Stops before `first` are as cold as it gets, and `rested` is the cheapest of them, or -1.
    """
    best, began = np.inf, 0
    if idle_since == 0 and not times[WAS_ON]:
        best = _surcharge(times, surcharges, t, times[TIME_OFF] + t)
    for candidate in range(first - 1, max(t - times[MIN_DOWN] + 1, first)):
        stop = rested if candidate < first else candidate
        if stop >= idle_since:
            cost = stopping[stop] + _surcharge(times, surcharges, t, t - stop)
            if cost < best:
                best, began = cost, stop
    return best, began


@kernel
def commit_units(
    chosen: Array,
    all_data: Array,
    all_curves: Array,
    all_bends: Array,
    all_terms: Array | None,
    all_times: Array,
    status: Array,
    all_surcharges: Array,
    value: Array,
    space: Array,
    indices: Array,
    numbers: Array,
) -> int:
    """Write the best commitments and their costs. Return how many units fitted into `space`."""
    count, n_kinks = all_data.shape[1], all_curves.shape[2] + all_bends.shape[2]
    zero: Any = np.int64(0)
    never = count < 0  # a literal False would compile the steps a second time
    old, new = space[OLD], space[NEW]
    runs, lows = indices[0], numbers[0]  # `lows`: each run's least cost, and the output that has it
    # By snapshot: the least cost of stopping in it, the first snapshot of the run that stops so,
    # and that of the pause before a start in it.
    stopping, run_began, pause_began = numbers[1, :, 0], indices[1, :, 0], indices[1, :, 1]
    for done in range(len(chosen)):
        u = chosen[done]
        unit = all_data[u], all_curves[u], all_bends[u], ramped_reserve.part(all_terms, u)
        data, times, was_on = all_data[u], all_times[u], all_times[u, WAS_ON] > 0
        coldest = times[MIN_DOWN]
        for lag in times[LAGS:]:
            coldest = max(coldest, lag) if lag < count else coldest
        stopping[0], run_began[0] = data[0, STOP_COST] if was_on else np.inf, 0
        alive, used, idle_since, rested = zero, zero, zero, zero - 1

        for t in range(count):
            if most_rows(used, alive + 2, n_kinks, ramped_reserve.number(all_terms)) > len(new):
                return done
            cold = t - coldest
            if cold >= idle_since and (rested < idle_since or stopping[cold] < stopping[rested]):
                rested = cold
            ready, pause_began[t] = _cheapest_pause(
                times, all_surcharges[u], t, idle_since, rested, max(cold + 1, 0), stopping
            )
            kept, used, stopping[t + 1] = zero, zero, np.inf
            may_continue = data[t, RISE] + data[t, FALL] >= -FEASIBILITY
            n_stage = write_stage(unit, t, space[STAGE])
            for r in range(0 if may_continue else alive, alive + 1 if data[t, MAY_RUN] else 0):
                is_new, starts = r == alive, r == alive and (t > 0 or not was_on)
                before = old, runs[r, ROW], runs[r, PIECES], lows[r, 0], lows[r, 1]
                began, ripe = runs[r, BEGAN], runs[r, RIPE]
                if is_new:
                    cost = ready + data[t, START_COST] if starts else 0.0
                    if cost == np.inf:
                        break
                    began, ripe = t, min(t + times[MIN_UP], count) - 1 if starts else 0
                    before = opening(data, t, starts, cost, space)
                phase = is_new, starts, never
                loss = steady_loss(unit, t, before, phase)
                size = advance(unit, t, before, phase, loss, n_stage, space, new, used)
                if not size:
                    continue
                if ripe <= t < count - 1:
                    # A stop can only take more of the reserve away.
                    cost, phase = _stop(data, t, new, used, size), (is_new, starts, not never)
                    more = steady_loss(unit, t, before, phase) - loss
                    if not np.isnan(more):
                        cost += more
                    elif cost < stopping[t + 1]:
                        spare = used + size + 1
                        cut = advance(unit, t, before, phase, more, n_stage, space, new, spare)
                        cost = _stop(data, t, new, spare, cut) if cut else np.inf
                    if cost < stopping[t + 1]:
                        stopping[t + 1], run_began[t + 1] = cost, began
                runs[kept, BEGAN], runs[kept, RIPE] = began, max(ripe, t)
                runs[kept, ROW], runs[kept, PIECES] = used, size
                lows[kept, 0], lows[kept, 1] = minimum(new, used, size, -np.inf, np.inf)
                kept += 1
                used += size + 1
            old, new = new, old
            alive = _prune(old, runs, lows, kept, t)
            if data[t, MAY_IDLE] == 0.0:
                idle_since = t + 1

        # At the end of the horizon any pause counts as long enough.
        best, end = 0.0 if idle_since == 0 and not was_on else np.inf, 0
        for stop in range(idle_since, count):
            if stopping[stop] < best:
                best, end = stopping[stop], stop
        began = run_began[end]
        for r in range(alive):
            if lows[r, 0] < best:
                best, end, began = lows[r, 0], count, runs[r, BEGAN]
        while end > 0 and best < np.inf:
            for t in range(began, end):
                status[u, t] = 1.0
            end = pause_began[began]
            began = run_began[end]
        value[u] = best
    return len(chosen)


@kernel
def load_units(
    chosen: Array,
    all_data: Array,
    all_curves: Array,
    all_bends: Array,
    all_terms: Array | None,
    all_times: Array,
    all_status: Array,
    all_dispatch: Array,
    space: Array,
    places: Array,
) -> int:
    """Write the commitments' best outputs, returning as `commit_units` does.

    Each run goes forward again, then back along the ramps. `places` has the row and the pieces of
    each snapshot's function, which is kept for the way back if the next one's step needs it.
    """
    count, n_kinks = all_data.shape[1], all_curves.shape[2] + all_bends.shape[2]
    zero: Any = np.int64(0)
    f = space[OLD]
    for done in range(len(chosen)):
        u = chosen[done]
        unit = all_data[u], all_curves[u], all_bends[u], ramped_reserve.part(all_terms, u)
        data, status, dispatch = all_data[u], all_status[u], all_dispatch[u]
        row, pieces, least = zero, zero, 0.0
        for t in range(count):
            if status[t] == 0.0:
                continue
            if row + pieces + most_rows(
                pieces, zero + 2, n_kinks, ramped_reserve.number(all_terms)
            ) > len(f):
                return done
            is_new, stops = t == 0 or status[t - 1] == 0.0, t + 1 < count and status[t + 1] == 0.0
            starts = is_new and (t > 0 or all_times[u, WAS_ON] == 0)
            before, phase = (f, row, pieces, least, dispatch[t - 1]), (is_new, starts, stops)
            if is_new:
                before = opening(data, t, starts, 0.0, space)
            loss = steady_loss(unit, t, before, phase)
            row += pieces + 1 if np.isnan(loss) and not is_new else 0
            pieces = advance(
                unit, t, before, phase, loss, write_stage(unit, t, space[STAGE]), space, f, row
            )
            places[t, VARIES], places[t, ROW], places[t, PIECES] = np.isnan(loss), row, pieces
            lower, upper = (
                (data[t, STOP_LOWER], data[t, STOP_UPPER]) if stops else (-np.inf, np.inf)
            )
            least, dispatch[t] = minimum(f, row, pieces, lower, upper)
        for t in range(count - 1, 0, -1):
            if status[t] > 0.0 and status[t - 1] > 0.0:
                best = dispatch[t - 1]
                if places[t, VARIES]:
                    stops = t + 1 < count and status[t + 1] == 0.0
                    row, pieces = places[t - 1, ROW], places[t - 1, PIECES]
                    best = ramped_reserve.best_before(
                        f,
                        row,
                        pieces,
                        ramped_reserve.part(unit[3], t),
                        stops,
                        dispatch[t],
                        space[WORK:],
                    )
                lower, upper = dispatch[t] - data[t, RISE], dispatch[t] + data[t, FALL]
                dispatch[t - 1] = min(max(best, lower), upper)
    return len(chosen)
