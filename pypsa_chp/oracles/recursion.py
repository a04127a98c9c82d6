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
from pypsa_chp.compiling import called, inlined, kernel
from pypsa_chp.oracles import forgone
from pypsa_chp.oracles.pieces import (
    CURVE,
    SLOPE,
    VALUE,
    X,
    add,
    flat,
    local,
    locate,
    minimum,
    put,
    spread,
)
from pypsa_chp.tolerances import FEASIBILITY

# The last axis of `data`. A snapshot on costs FIXED + LINEAR * p + QUADRATIC * p**2, plus
# jump * max(0, p - kink) for each kink.
(
    LOWER,
    UPPER,
    START_LOWER,
    START_UPPER,
    STOP_LOWER,
    STOP_UPPER,
    RISE,
    FALL,
    START_COST,
    STOP_COST,
    QUADRATIC,
    LINEAR,
    FIXED,
    MAY_RUN,
    MAY_IDLE,
) = range(15)
FIELDS = 15

MIN_UP, MIN_DOWN, WAS_ON, TIME_OFF, LAGS = range(5)  # of `times`; all lags follow from LAGS on
BEGAN, ROW, PIECES, RIPE = range(4)  # of `runs`

# The functions in `space`. Those from WORK on are for `forgone`.
STAGE, OLD, NEW, SCRATCH, ENTRY, WORK = range(6)
FUNCTIONS = WORK + forgone.SCRATCH


@inlined
def _stage(data: Array, kinks: Array, jumps: Array, t: int, stage: Array) -> int:
    """Write the cost of running in snapshot t, whose kinks are sorted. Return its pieces."""
    x, upper, curve = data[t, LOWER], data[t, UPPER], data[t, QUADRATIC]
    value = data[t, FIXED] + (data[t, LINEAR] + curve * x) * x
    row: Any = np.int64(0)
    put(stage, row, x, value, data[t, LINEAR] + 2.0 * curve * x, curve)
    for j in range(kinks.shape[1]):
        kink, jump = kinks[t, j], jumps[t, j]
        if kink <= stage[row, X]:
            stage[row, VALUE] += jump * (stage[row, X] - kink)
            stage[row, SLOPE] += jump
        elif kink < upper and jump != 0.0:
            value, slope = local(stage, row, kink)
            row += 1
            put(stage, row, kink, value, slope + jump, curve)
    stage[row + 1, X] = upper
    return row + 1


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
def _open(data: Array, t: int, switched: bool, cost: float, out: Array) -> int:
    """Write the flat function with which a run enters its first snapshot."""
    lower, upper = (START_LOWER, START_UPPER) if switched else (LOWER, UPPER)
    return flat(data[t, lower], data[t, upper], cost, out)


@called
def _advance(
    f: Array, row: int, pieces: int, is_new: bool, starts: bool, stops: bool,
    data: Array, terms: Array, t: int, stage_pieces: int, space: Array, out: Array, at: int,
) -> int:  # fmt: skip
    """Take a run's function through a snapshot in which reserve within the ramp is paid."""
    zero: Any = np.int64(0)
    rise, fall = (np.inf, np.inf) if is_new else (data[t, RISE], data[t, FALL])
    lower, upper = data[t, LOWER], data[t, UPPER]
    if is_new:
        lower, upper = max(lower, f[row, X]), min(upper, f[row + pieces, X])
    scratch, work = space[SCRATCH], space[WORK:]
    size = forgone.enter(
        f, row, pieces, rise, fall, terms[t], starts, stops, lower, upper, work, scratch
    )
    return add(scratch, zero, size, space[STAGE], stage_pieces, out, at) if size else 0


@inlined
def _most_rows(rows: int, functions: int, kinks: Array, terms: Array) -> int:
    """Bound the rows that some functions take up after one more snapshot."""
    stretches = terms.shape[1] + 1
    return stretches * (rows + functions * (kinks.shape[1] + 4 + 5 * terms.shape[1]))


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
    all_kinks: Array,
    all_jumps: Array,
    all_terms: Array,
    all_times: Array,
    status: Array,
    all_surcharges: Array,
    value: Array,
    space: Array,
    indices: Array,
    numbers: Array,
) -> int:
    """Write the best commitments and their costs. Return how many units fitted into `space`."""
    count = all_data.shape[1]
    zero: Any = np.int64(0)
    stage, old, new, scratch, entry = (
        space[STAGE],
        space[OLD],
        space[NEW],
        space[SCRATCH],
        space[ENTRY],
    )
    runs, lows = indices[0], numbers[0]  # `lows`: each run's least cost, and the output that has it
    # By snapshot: the least cost of stopping in it, the first snapshot of the run that stops so,
    # and that of the pause before a start in it.
    stopping, run_began, pause_began = numbers[1, :, 0], indices[1, :, 0], indices[1, :, 1]
    for done in range(len(chosen)):
        u = chosen[done]
        data, kinks, jumps, terms = all_data[u], all_kinks[u], all_jumps[u], all_terms[u]
        times, surcharges, was_on = all_times[u], all_surcharges[u], all_times[u, WAS_ON] > 0
        coldest = times[MIN_DOWN]
        for lag in times[LAGS:]:
            coldest = max(coldest, lag) if lag < count else coldest
        stopping[0], run_began[0] = data[0, STOP_COST] if was_on else np.inf, 0
        alive, used, idle_since, rested = 0, zero, 0, -1

        for t in range(count):
            if _most_rows(used, alive + 2, kinks, terms) > len(new):
                return done
            ripening = t - coldest
            if ripening >= idle_since and (
                rested < idle_since or stopping[ripening] < stopping[rested]
            ):
                rested = ripening
            ready, pause_began[t] = _cheapest_pause(
                times, surcharges, t, idle_since, rested, max(ripening + 1, 0), stopping
            )
            kept, used, stopping[t + 1] = zero, zero, np.inf
            is_paid, is_cut = forgone.is_paid(terms, t), forgone.is_cut_by_stop(terms, t)
            may_continue = data[t, RISE] + data[t, FALL] >= -FEASIBILITY
            stage_pieces = _stage(data, kinks, jumps, t, stage)
            for r in range(0 if may_continue else alive, alive + 1 if data[t, MAY_RUN] else 0):
                is_new, starts = r == alive, r == alive and (t > 0 or not was_on)
                f, row, pieces = old, runs[r, ROW], runs[r, PIECES]
                began, ripe = runs[r, BEGAN], runs[r, RIPE]
                if is_new:
                    cost = ready + data[t, START_COST] if starts else 0.0
                    if cost == np.inf:
                        break
                    began, ripe = t, min(t + times[MIN_UP], count) - 1 if starts else 0
                    f, row, pieces = entry, zero, _open(data, t, starts, cost, entry)
                if is_paid:
                    goes_on: Any = t < 0  # a literal False would compile the step a second time
                    size = _advance(
                        f,
                        row,
                        pieces,
                        is_new,
                        starts,
                        goes_on,
                        data,
                        terms,
                        t,
                        stage_pieces,
                        space,
                        new,
                        used,
                    )
                else:
                    size = pieces
                    if not is_new:
                        size = spread(
                            f,
                            row,
                            pieces,
                            lows[r, 0],
                            lows[r, 1],
                            data[t, RISE],
                            data[t, FALL],
                            scratch,
                        )
                    size = add(
                        entry if is_new else scratch, zero, size, stage, stage_pieces, new, used
                    )
                if not size:
                    continue
                if ripe <= t < count - 1:
                    last, last_size = used, size
                    if is_cut:
                        last = used + size + 1
                        last_size = _advance(
                            f,
                            row,
                            pieces,
                            is_new,
                            starts,
                            is_cut,
                            data,
                            terms,
                            t,
                            stage_pieces,
                            space,
                            new,
                            last,
                        )
                    cost = minimum(new, last, last_size, data[t, STOP_LOWER], data[t, STOP_UPPER])[
                        0
                    ]
                    if cost + data[t + 1, STOP_COST] < stopping[t + 1]:
                        stopping[t + 1], run_began[t + 1] = cost + data[t + 1, STOP_COST], began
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


@kernel
def load_units(
    chosen: Array,
    all_data: Array,
    all_kinks: Array,
    all_jumps: Array,
    all_terms: Array,
    all_times: Array,
    all_status: Array,
    all_dispatch: Array,
    space: Array,
    places: Array,
) -> int:
    """Write the commitments' best outputs, returning as `commit_units` does.

    Each run goes forward again, then back along the ramps. `places` has the row and the pieces of
    each snapshot's function, which is kept for the way back where the next one's reserve is paid.
    """
    count = all_data.shape[1]
    zero: Any = np.int64(0)
    stage, f, scratch, entry = space[STAGE], space[OLD], space[SCRATCH], space[ENTRY]
    for done in range(len(chosen)):
        u = chosen[done]
        data, kinks, jumps, terms = all_data[u], all_kinks[u], all_jumps[u], all_terms[u]
        status, dispatch, was_on = all_status[u], all_dispatch[u], all_times[u, WAS_ON] > 0
        row, pieces, free, least = zero, zero, zero, 0.0
        for t in range(count):
            if status[t] == 0.0:
                continue
            if free + pieces + _most_rows(pieces, 2, kinks, terms) > len(f):
                return done
            is_new = t == 0 or status[t - 1] == 0.0
            starts, stops = is_new and (t > 0 or not was_on), t + 1 < count and status[t + 1] == 0.0
            stage_pieces, before = _stage(data, kinks, jumps, t, stage), f
            if is_new:
                before, row, pieces = entry, zero, _open(data, t, starts, 0.0, entry)
            if forgone.is_paid(terms, t):
                free = free if is_new else row + pieces + 1
                pieces = _advance(
                    before,
                    row,
                    pieces,
                    is_new,
                    starts,
                    stops,
                    data,
                    terms,
                    t,
                    stage_pieces,
                    space,
                    f,
                    free,
                )
            else:
                if not is_new:
                    pieces = spread(
                        f,
                        row,
                        pieces,
                        least,
                        dispatch[t - 1],
                        data[t, RISE],
                        data[t, FALL],
                        scratch,
                    )
                pieces = add(
                    entry if is_new else scratch, zero, pieces, stage, stage_pieces, f, free
                )
            row = free
            places[t, 0], places[t, 1] = row, pieces
            lower, upper = (
                (data[t, STOP_LOWER], data[t, STOP_UPPER]) if stops else (-np.inf, np.inf)
            )
            least, dispatch[t] = minimum(f, row, pieces, lower, upper)
        for t in range(count - 1, 0, -1):
            if status[t] > 0.0 and status[t - 1] > 0.0:
                best = dispatch[t - 1]
                if forgone.is_paid(terms, t):
                    stops = t + 1 < count and status[t + 1] == 0.0
                    row, pieces = places[t - 1, 0], places[t - 1, 1]
                    best = forgone.best_before(
                        f, row, pieces, terms[t], stops, dispatch[t], space[WORK:]
                    )
                lower, upper = dispatch[t] - data[t, RISE], dispatch[t] + data[t, FALL]
                dispatch[t - 1] = min(max(best, lower), upper)
    return len(chosen)
