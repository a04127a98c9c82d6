"""The compiled best response of a thermal unit (after Frangioni and Gentile, 2006).

Time moves forward. Each *run* that may be under way, one per start snapshot, carries the least
cost so far as a function of its present output. That function is convex and piecewise quadratic.
One step splits it at its minimum, moves the halves apart by the ramp limits, clips it to the
output limits and adds the snapshot's cost. A run that has served its minimum time offers a stop,
and a stop whose minimum down time has passed offers a start.

A run is dropped when another one is nowhere dearer and may stop no later. Few runs survive this,
so the work grows linearly with the horizon for all but the slowest units.

A function is a block of rows (output, value, slope, half the curvature), one per piece, closed by
a row that holds the right end. It is passed as the array, its first row and its number of pieces.
"""

from typing import Any

import numba
import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import OPTIONS, kernel
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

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

X, VALUE, SLOPE, CURVE = range(4)
BEGAN, ROW, PIECES, RIPE = range(4)


_INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
_step = numba.njit(**_INNER)


@_step
def _put(f: Array, row: int, x: float, value: float, slope: float, curve: float) -> None:
    f[row, X] = x
    f[row, VALUE] = value
    f[row, SLOPE] = slope
    f[row, CURVE] = curve


@_step
def _local(f: Array, row: int, x: float) -> tuple[float, float]:
    """Return the value and slope of one piece at x."""
    step = x - f[row, X]
    bend = f[row, CURVE] * step
    return f[row, VALUE] + (f[row, SLOPE] + bend) * step, f[row, SLOPE] + 2.0 * bend


@_step
def _locate(f: Array, row: int, last: int, x: float) -> int:
    """Advance to the piece that holds x."""
    while row < last and f[row + 1, X] <= x:
        row += 1
    return row


@_step
def _stage(data: Array, kinks: Array, jumps: Array, t: int, stage: Array) -> int:
    """Write the cost of running in snapshot t, whose kinks are sorted. Return its pieces."""
    x, upper, curve = data[t, LOWER], data[t, UPPER], data[t, QUADRATIC]
    value = data[t, FIXED] + (data[t, LINEAR] + curve * x) * x
    row: Any = np.int64(0)  # a literal 0 would compile the steps a second time
    _put(stage, row, x, value, data[t, LINEAR] + 2.0 * curve * x, curve)
    for j in range(kinks.shape[1]):
        kink, jump = kinks[t, j], jumps[t, j]
        if kink <= stage[row, X]:
            stage[row, VALUE] += jump * (stage[row, X] - kink)
            stage[row, SLOPE] += jump
        elif kink < upper and jump != 0.0:
            value, slope = _local(stage, row, kink)
            row += 1
            _put(stage, row, kink, value, slope + jump, curve)
    stage[row + 1, X] = upper
    return row + 1


@_step
def _minimum(f: Array, row: int, pieces: int, lower: float, upper: float) -> tuple[float, float]:
    """Return the least value between two outputs and where it is; infinite if there is none."""
    end = row + pieces
    lower, upper = max(lower, f[row, X]), min(upper, f[end, X])
    if lower > upper + FEASIBILITY:
        return np.inf, 0.0
    x = f[end, X]
    for i in range(row, end):
        if f[i, SLOPE] >= 0.0:
            x = f[i, X]
            break
        if f[i, SLOPE] + 2.0 * f[i, CURVE] * (f[i + 1, X] - f[i, X]) > 0.0:
            x = f[i, X] - f[i, SLOPE] / (2.0 * f[i, CURVE])
            break
    x = min(max(x, lower), upper)
    return _local(f, _locate(f, row, end - 1, x), x)[0], x


@_step
def _spread(
    f: Array, row: int, pieces: int, least: float, at: float, rise: float, fall: float, out: Array
) -> int:
    """Write the least of f over the outputs from which each output is within one ramp."""
    end = row + pieces
    count: Any = np.int64(0)
    for i in range(row, end):
        if f[i, X] < at:
            _put(out, count, f[i, X] - fall, f[i, VALUE], f[i, SLOPE], f[i, CURVE])
            count += 1
    _put(out, count, at - fall, least, 0.0, 0.0)
    count += 1
    for i in range(row, end):
        if f[i + 1, X] > at:
            x = max(f[i, X], at)
            value, slope = _local(f, i, x)
            _put(out, count, x + rise, value, slope, f[i, CURVE])
            count += 1
    out[count, X] = max(f[end, X], at) + rise
    return count


@_step
def _add(f: Array, pieces: int, stage: Array, stage_pieces: int, out: Array, row: int) -> int:
    """Write the sum of two functions where both exist. Return its pieces, or 0 for nowhere."""
    x, upper = max(f[0, X], stage[0, X]), min(f[pieces, X], stage[stage_pieces, X])
    if x > upper + FEASIBILITY:
        return 0
    x = min(x, upper)
    zero: Any = np.int64(0)
    i, j, count = zero, zero, 0
    while True:
        i, j = _locate(f, i, pieces - 1, x + TIGHT), _locate(stage, j, stage_pieces - 1, x + TIGHT)
        value, slope = _local(f, i, x)
        more, steeper = _local(stage, j, x)
        _put(out, row + count, x, value + more, slope + steeper, f[i, CURVE] + stage[j, CURVE])
        count += 1
        x = min(f[i + 1, X], stage[j + 1, X])
        if x >= upper - TIGHT:
            break
    out[row + count, X] = upper
    return count


@_step
def _covers(f: Array, runs: Array, one: int, other: int) -> bool:
    """Tell whether the first run reaches every output of the second at no higher cost."""
    i, j = runs[one, ROW], runs[other, ROW]
    i_end, j_end = i + runs[one, PIECES], j + runs[other, PIECES]
    x, upper = f[j, X], f[j_end, X]
    if f[i, X] > x or f[i_end, X] < upper:
        return False
    while True:
        i, j = _locate(f, i, i_end - 1, x), _locate(f, j, j_end - 1, x)
        end = min(f[i + 1, X], f[j + 1, X])
        value, slope = _local(f, i, x)
        rival, rival_slope = _local(f, j, x)
        lead, drift, bend = rival - value, rival_slope - slope, f[j, CURVE] - f[i, CURVE]
        step = end - x
        if bend > 0.0:
            step = min(max(-drift / (2.0 * bend), 0.0), step)
        if lead < 0.0 or lead + (drift + bend * step) * step < 0.0:
            return False
        if end >= upper:
            return True
        x = end


@_step
def _open(data: Array, t: int, switched: bool, cost: float, out: Array) -> int:
    """Write the flat function with which a run enters its first snapshot."""
    zero: Any = np.int64(0)
    _put(out, zero, data[t, START_LOWER if switched else LOWER], cost, 0.0, 0.0)
    out[1, X] = data[t, START_UPPER if switched else UPPER]
    return 1


@kernel
def commit_units(
    chosen: Array,
    all_data: Array,
    all_kinks: Array,
    all_jumps: Array,
    times: Array,
    status: Array,
    value: Array,
    space: Array,
    indices: Array,
    numbers: Array,
) -> int:
    """Write the best commitments and their costs. Return how many units fitted into `space`."""
    count = all_data.shape[1]
    zero: Any = np.int64(0)
    growth = all_kinks.shape[2] + 4
    stage, old, new, scratch = space[0], space[1], space[2], space[3]
    runs, lows = indices[0], numbers[0]  # `lows`: each run's least cost, and the output that has it
    # By snapshot: the least cost of stopping in it and of being free to start in it, then the
    # first snapshot of the run that stopped, and of the pause that came before.
    costs, origin = numbers[1], indices[1]
    for done in range(len(chosen)):
        u = chosen[done]
        data, kinks, jumps = all_data[u], all_kinks[u], all_jumps[u]
        min_up, min_down, was_on = times[u, 0], times[u, 1], times[u, 2] > 0
        costs[0, 0] = data[0, STOP_COST] if was_on else np.inf
        costs[0, 1] = np.inf if was_on else 0.0
        origin[0, 0] = origin[0, 1] = 0
        alive, used, idle_since = 0, zero, 0

        for t in range(count):
            if used + (alive + 2) * growth > len(new):
                return done
            kept, used = zero, zero
            if data[t, MAY_RUN] > 0.0:
                stage_pieces = _stage(data, kinks, jumps, t, stage)
                for r in range(alive + 1):
                    began, ripe = runs[r, BEGAN], runs[r, RIPE]
                    if r < alive:
                        row, pieces = runs[r, ROW], runs[r, PIECES]
                        rise, fall = data[t, RISE], data[t, FALL]
                        pieces = _spread(
                            old, row, pieces, lows[r, 0], lows[r, 1], rise, fall, scratch
                        )
                    else:
                        switched = t > 0 or not was_on
                        entry = costs[t, 1] + data[t, START_COST] if switched else 0.0
                        if entry == np.inf:
                            break
                        began, ripe = t, min(t + min_up, count) - 1 if switched else 0
                        pieces = _open(data, t, switched, entry, scratch)
                    pieces = _add(scratch, pieces, stage, stage_pieces, new, used)
                    if pieces:
                        runs[kept, BEGAN], runs[kept, RIPE] = began, max(ripe, t)
                        runs[kept, ROW], runs[kept, PIECES] = used, pieces
                        lows[kept, 0], lows[kept, 1] = _minimum(new, used, pieces, -np.inf, np.inf)
                        kept += 1
                        used += pieces + 1
            old, new = new, old
            alive = _prune(old, runs, lows, kept, t)

            costs[t + 1, 0] = np.inf
            for r in range(alive if t + 1 < count else 0):
                if runs[r, RIPE] == t:
                    lower, upper = data[t, STOP_LOWER], data[t, STOP_UPPER]
                    cost = _minimum(old, runs[r, ROW], runs[r, PIECES], lower, upper)[0]
                    if cost + data[t + 1, STOP_COST] < costs[t + 1, 0]:
                        costs[t + 1, 0] = cost + data[t + 1, STOP_COST]
                        origin[t + 1, 0] = runs[r, BEGAN]
            costs[t + 1, 1], origin[t + 1, 1] = costs[t, 1], origin[t, 1]
            if data[t, MAY_IDLE] == 0.0:
                costs[t + 1, 1], idle_since = np.inf, t + 1
            # At the end of the horizon any pause counts as long enough.
            latest = t if t + 1 == count else t + 1 - min_down
            for stop in range(max(t + 1 - min_down, idle_since), latest + 1):
                if costs[stop, 0] < costs[t + 1, 1]:
                    costs[t + 1, 1], origin[t + 1, 1] = costs[stop, 0], stop

        best, end = costs[count, 1], origin[count, 1]
        began = origin[end, 0]
        for r in range(alive):
            if lows[r, 0] < best:
                best, end, began = lows[r, 0], count, runs[r, BEGAN]
        while end > 0 and best < np.inf:
            for t in range(began, end):
                status[u, t] = 1.0
            end = origin[began, 1]
            began = origin[end, 0]
        value[u] = best
    return len(chosen)


@_step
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
    times: Array,
    all_status: Array,
    all_dispatch: Array,
    space: Array,
) -> int:
    """Write the commitments' best outputs, returning as `commit_units` does.

    Each run goes forward again, then back along the ramps.
    """
    count = all_data.shape[1]
    zero: Any = np.int64(0)
    growth = all_kinks.shape[2] + 4
    stage, f, scratch = space[0], space[1], space[2]
    for done in range(len(chosen)):
        u = chosen[done]
        data, kinks, jumps, was_on = all_data[u], all_kinks[u], all_jumps[u], times[u, 2] > 0
        status, dispatch = all_status[u], all_dispatch[u]
        pieces, least = zero, 0.0
        for t in range(count):
            if status[t] == 0.0:
                continue
            if pieces + 2 * growth > len(f):
                return done
            if t > 0 and status[t - 1] > 0.0:
                rise, fall = data[t, RISE], data[t, FALL]
                pieces = _spread(f, zero, pieces, least, dispatch[t - 1], rise, fall, scratch)
            else:
                pieces = _open(data, t, t > 0 or not was_on, 0.0, scratch)
            pieces = _add(scratch, pieces, stage, _stage(data, kinks, jumps, t, stage), f, zero)
            lower, upper = -np.inf, np.inf
            if t + 1 < count and status[t + 1] == 0.0:
                lower, upper = data[t, STOP_LOWER], data[t, STOP_UPPER]
            least, dispatch[t] = _minimum(f, zero, pieces, lower, upper)
        for t in range(count - 1, 0, -1):
            if status[t] > 0.0 and status[t - 1] > 0.0:
                lower, upper = dispatch[t] - data[t, RISE], dispatch[t] + data[t, FALL]
                dispatch[t - 1] = min(max(dispatch[t - 1], lower), upper)
    return len(chosen)
