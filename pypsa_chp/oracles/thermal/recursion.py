"""A thermal unit's best response, by dynamic programming (after Frangioni and Gentile, 2006).

A *run* is a stretch of snapshots in which the unit is on. Time moves forward. Each run that may be
under way, one per start snapshot, carries a value function: the least cost so far as a function of
its present output. That function is convex and piecewise quadratic. One step splits it at its
minimum, moves the halves apart by the ramp limits, clips it to the output limits and adds the
snapshot's cost. A run that has served its minimum up time offers a stop, and a stop whose minimum
down time has passed offers a start, at the start-up cost for that time off.

A run is dominated, and dropped, when another one is nowhere dearer and may stop no later. Few runs
survive this, so the work grows linearly with the horizon for all but the slowest units.

Arrays named `all_*` have the unit as their first axis. `stage` describes their other axes.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import inlined, kernel
from pypsa_chp.oracles.thermal.piecewise import CURVE, X, evaluate, locate, minimum
from pypsa_chp.oracles.thermal.ramped_reserve import best_previous, count_terms, terms_at
from pypsa_chp.oracles.thermal.stage import (
    MAY_IDLE,
    MAY_RUN,
    NEW,
    OLD,
    RAMP_DOWN,
    RAMP_UP,
    STAGE,
    START_COST,
    STOP_COST,
    STOP_LOWER,
    STOP_UPPER,
    WORK,
    advance,
    constant_loss,
    entry_function,
    most_rows,
    write_stage,
)
from pypsa_chp.tolerances import FEASIBILITY

# The last axis of `times`, in snapshots. From LAGS on come the lags of the start-up categories.
MIN_UP, MIN_DOWN, WAS_ON, TIME_OFF, LAGS = range(5)
# The last axis of `runs`: a run's first snapshot, the first row and the number of pieces of its
# value function, and the earliest snapshot, from the present one on, that may be its last.
BEGAN, ROW, PIECES, FREE_AT = range(4)
DROPPED = -1  # as BEGAN: the run is dominated
LEAST, AT = range(2)  # the last axis of `minima`: a value function's minimum and its minimiser
LOSS_VARIES = 0  # in `stored`, beside ROW and PIECES: whether the loss depends on the outputs


@inlined
def _dominates(f: Array, runs: Array, one: int, other: int) -> bool:
    """Tell whether the first run reaches every output of the second at no higher cost."""
    i, j = runs[one, ROW], runs[other, ROW]
    i_end, j_end = i + runs[one, PIECES], j + runs[other, PIECES]
    x, upper = f[j, X], f[j_end, X]
    if f[i, X] > x or f[i_end, X] < upper:
        return False
    while True:
        i, j = locate(f, i, i_end - 1, x), locate(f, j, j_end - 1, x)
        end = min(f[i + 1, X], f[j + 1, X])
        value, slope = evaluate(f, i, x)
        rival, rival_slope = evaluate(f, j, x)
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
def _prune(f: Array, runs: Array, minima: Array, alive: int, t: int) -> int:
    """Drop the runs dominated by the cheapest run, or by the cheapest that is free to stop.

    The others move to the front of `runs` and `minima`. Return how many they are.
    """
    cheapest, free = 0, -1
    for r in range(alive):
        if minima[r, LEAST] < minima[cheapest, LEAST]:
            cheapest = r
        if runs[r, FREE_AT] == t and (free < 0 or minima[r, LEAST] < minima[free, LEAST]):
            free = r
    for r in range(alive):
        for one in (cheapest, free):
            eligible = one >= 0 and r != cheapest and r != free and runs[r, BEGAN] >= 0
            if eligible and runs[one, FREE_AT] <= runs[r, FREE_AT] and _dominates(f, runs, one, r):
                runs[r, BEGAN] = DROPPED
    kept = 0
    for r in range(alive):
        if runs[r, BEGAN] >= 0:
            for field in range(4):
                runs[kept, field] = runs[r, field]
            minima[kept, LEAST], minima[kept, AT] = minima[r, LEAST], minima[r, AT]
            kept += 1
    return kept


@inlined
def _stop(data: Array, t: int, f: Array, row: int, pieces: int) -> float:
    """Return the least cost of a run whose last snapshot is t, with the cost of the stop."""
    least = minimum(f, row, pieces, data[t, STOP_LOWER], data[t, STOP_UPPER])[0]
    return least + data[t + 1, STOP_COST]


@inlined
def _surcharge(times: Array, surcharges: Array, t: int, time_off: int) -> float:
    """Return what a start in t after this time off costs beyond the hottest start."""
    paid = 0.0
    for step in range(surcharges.shape[1]):
        if time_off >= times[LAGS + step]:
            paid = surcharges[t, step]
    return paid


@inlined
def _cheapest_off_period(
    times: Array, surcharges: Array, t: int, idle_since: int, cold: int, first: int, values: Array
) -> tuple[float, int]:
    """Return the least cost of being ready to start in t, and the snapshot of the stop before.

    `values` is the least cost of a stop in each snapshot. The unit may be off from `idle_since` on.
    All stops before `first` lead to the coldest start, and `cold` is the cheapest of them, or -1.
    """
    best, began = np.inf, 0
    if idle_since == 0 and not times[WAS_ON]:
        best = _surcharge(times, surcharges, t, times[TIME_OFF] + t)
    for candidate in range(first - 1, max(t - times[MIN_DOWN] + 1, first)):
        stop = cold if candidate < first else candidate
        if stop >= idle_since:
            cost = values[stop] + _surcharge(times, surcharges, t, t - stop)
            if cost < best:
                best, began = cost, stop
    return best, began


@kernel
def commit_units(
    chosen: Array,
    all_data: Array,
    all_curves: Array,
    all_kinks: Array,
    all_terms: Array | None,
    all_times: Array,
    status: Array,
    all_surcharges: Array,
    value: Array,
    space: Array,
    indices: Array,
    numbers: Array,
) -> int:
    """Write the `chosen` units' best `status` (unit, snapshot) and least cost `value` (unit,).

    The cost is infinite for a unit without a schedule. The last three arrays are working space.
    Return how many units were done before the value functions outgrew `space`.
    """
    count, n_kinks = all_data.shape[1], all_curves.shape[2] + all_kinks.shape[2]
    n_terms = count_terms(all_terms)
    zero: Any = np.int64(0)
    false = count < 0  # like `zero`, no literal
    old, new = space[OLD], space[NEW]
    runs, minima = indices[0], numbers[0]
    # By snapshot: the least cost of stopping in it, the first snapshot of the run that stops so,
    # and that of the off period before a start in it.
    stop_value, run_began, off_began = numbers[1, :, 0], indices[1, :, 0], indices[1, :, 1]
    for done in range(len(chosen)):
        u = chosen[done]
        unit = all_data[u], all_curves[u], all_kinks[u], terms_at(all_terms, u)
        data, times, was_on = all_data[u], all_times[u], all_times[u, WAS_ON] > 0
        coldest = times[MIN_DOWN]
        for lag in times[LAGS:]:
            coldest = max(coldest, lag) if lag < count else coldest
        stop_value[0], run_began[0] = data[0, STOP_COST] if was_on else np.inf, 0
        alive, used, idle_since, cold_stop = zero, zero, zero, zero - 1

        for t in range(count):
            if most_rows(used, alive + 2, n_kinks, n_terms) > len(new):
                return done
            cold = t - coldest
            if cold >= idle_since and (
                cold_stop < idle_since or stop_value[cold] < stop_value[cold_stop]
            ):
                cold_stop = cold
            ready, off_began[t] = _cheapest_off_period(
                times, all_surcharges[u], t, idle_since, cold_stop, max(cold + 1, 0), stop_value
            )
            kept, used, stop_value[t + 1] = zero, zero, np.inf
            may_continue = data[t, RAMP_UP] + data[t, RAMP_DOWN] >= -FEASIBILITY
            n_stage = write_stage(unit, t, space[STAGE])
            # Extend each run that is alive, and then, as the index `alive`, begin a new one.
            for r in range(0 if may_continue else alive, alive + 1 if data[t, MAY_RUN] else 0):
                is_new, starts = r == alive, r == alive and (t > 0 or not was_on)
                before = old, runs[r, ROW], runs[r, PIECES], minima[r, LEAST], minima[r, AT]
                began, free_at = runs[r, BEGAN], runs[r, FREE_AT]
                if is_new:
                    cost = ready + data[t, START_COST] if starts else 0.0
                    if cost == np.inf:
                        break
                    began, free_at = t, min(t + times[MIN_UP], count) - 1 if starts else 0
                    before = entry_function(data, t, starts, cost, space)
                phase = is_new, starts, false
                loss = constant_loss(unit, t, before, phase)
                size = advance(unit, t, before, phase, loss, n_stage, space, new, used)
                if not size:
                    continue
                if free_at <= t < count - 1:
                    # A stop can only add to the loss, so the cost without that is a lower bound.
                    cost, phase = _stop(data, t, new, used, size), (is_new, starts, not false)
                    more = constant_loss(unit, t, before, phase) - loss
                    if not np.isnan(more):
                        cost += more
                    elif cost < stop_value[t + 1]:
                        spare = used + size + 1
                        cut = advance(unit, t, before, phase, more, n_stage, space, new, spare)
                        cost = _stop(data, t, new, spare, cut) if cut else np.inf
                    if cost < stop_value[t + 1]:
                        stop_value[t + 1], run_began[t + 1] = cost, began
                runs[kept, BEGAN], runs[kept, FREE_AT] = began, max(free_at, t)
                runs[kept, ROW], runs[kept, PIECES] = used, size
                minima[kept, LEAST], minima[kept, AT] = minimum(new, used, size, -np.inf, np.inf)
                kept += 1
                used += size + 1
            old, new = new, old
            alive = _prune(old, runs, minima, kept, t)
            if data[t, MAY_IDLE] == 0.0:
                idle_since = t + 1

        # Trace the best path back. At the end of the horizon any off period is long enough.
        best, end = 0.0 if idle_since == 0 and not was_on else np.inf, 0
        for stop in range(idle_since, count):
            if stop_value[stop] < best:
                best, end = stop_value[stop], stop
        began = run_began[end]
        for r in range(alive):
            if minima[r, LEAST] < best:
                best, end, began = minima[r, LEAST], count, runs[r, BEGAN]
        while end > 0 and best < np.inf:
            for t in range(began, end):
                status[u, t] = 1.0
            end = off_began[began]
            began = run_began[end]
        value[u] = best
    return len(chosen)


@kernel
def dispatch_units(
    chosen: Array,
    all_data: Array,
    all_curves: Array,
    all_kinks: Array,
    all_terms: Array | None,
    all_times: Array,
    all_status: Array,
    all_dispatch: Array,
    space: Array,
    stored: Array,
) -> int:
    """Write the best outputs for the given statuses into `all_dispatch` (unit, snapshot), in MW.

    A forward pass finds the minimiser of each snapshot's value function, and a backward pass clips
    it to the ramp from the next output. Where the loss of the next step varies, the backward pass
    needs the function itself, and `stored` says where it is. Returns as `commit_units` does.
    """
    count, n_kinks = all_data.shape[1], all_curves.shape[2] + all_kinks.shape[2]
    n_terms = count_terms(all_terms)
    zero: Any = np.int64(0)
    f = space[OLD]
    for done in range(len(chosen)):
        u = chosen[done]
        unit = all_data[u], all_curves[u], all_kinks[u], terms_at(all_terms, u)
        data, status, dispatch = all_data[u], all_status[u], all_dispatch[u]
        row, pieces, least = zero, zero, 0.0
        for t in range(count):
            if status[t] == 0.0:
                continue
            if row + pieces + most_rows(pieces, zero + 2, n_kinks, n_terms) > len(f):
                return done
            is_new, stops = t == 0 or status[t - 1] == 0.0, t + 1 < count and status[t + 1] == 0.0
            starts = is_new and (t > 0 or all_times[u, WAS_ON] == 0)
            before, phase = (f, row, pieces, least, dispatch[t - 1]), (is_new, starts, stops)
            if is_new:
                before = entry_function(data, t, starts, 0.0, space)
            loss = constant_loss(unit, t, before, phase)
            row += pieces + 1 if np.isnan(loss) and not is_new else 0
            n_stage = write_stage(unit, t, space[STAGE])
            pieces = advance(unit, t, before, phase, loss, n_stage, space, f, row)
            stored[t, LOSS_VARIES], stored[t, ROW], stored[t, PIECES] = np.isnan(loss), row, pieces
            lower = data[t, STOP_LOWER] if stops else -np.inf
            upper = data[t, STOP_UPPER] if stops else np.inf
            least, dispatch[t] = minimum(f, row, pieces, lower, upper)
        for t in range(count - 1, 0, -1):
            if status[t] > 0.0 and status[t - 1] > 0.0:
                best = dispatch[t - 1]
                if stored[t, LOSS_VARIES]:
                    stops = t + 1 < count and status[t + 1] == 0.0
                    row, pieces = stored[t - 1, ROW], stored[t - 1, PIECES]
                    terms = terms_at(unit[3], t)
                    best = best_previous(f, row, pieces, terms, stops, dispatch[t], space[WORK:])
                lower, upper = dispatch[t] - data[t, RAMP_UP], dispatch[t] + data[t, RAMP_DOWN]
                dispatch[t - 1] = min(max(best, lower), upper)
    return len(chosen)
