"""One snapshot of a thermal unit that runs, compiled: its cost, and the step from the one before.

A `unit` is its (data, curves, bends, terms), each by snapshot. The function `before` is (array,
row, pieces, least value, its output), and a `phase` is (begins a run, starts, stops next).
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import called, inlined
from pypsa_chp.oracles.thermal import ramped_reserve
from pypsa_chp.oracles.thermal.piecewise import SLOPE, VALUE, X, add, flat, local, put, spread

Unit = tuple[Array, Array, Array, Any]
Before = tuple[Array, int, int, float, float]
Phase = tuple[bool, bool, bool]

# The last axis of `data`. A snapshot on costs FIXED + LINEAR * p + QUADRATIC * p**2, plus
# jump * max(0, p - kink) for each kink. Those of the offer, in `curves`, and those of the reserves,
# in `bends`, each rise.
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

KINK, JUMP = range(2)

# The functions in `space`. Those from WORK on are for `forgone`.
STAGE, OLD, NEW, SCRATCH, ENTRY, WORK = range(6)
FUNCTIONS = WORK + ramped_reserve.SCRATCH


@inlined
def write_stage(unit: Unit, t: int, stage: Array) -> int:
    """Write the cost of running in snapshot t, and return its pieces."""
    data, curves, bends, _ = unit
    x, upper, curve = data[t, LOWER], data[t, UPPER], data[t, QUADRATIC]
    value = data[t, FIXED] + (data[t, LINEAR] + curve * x) * x
    row: Any = np.int64(0)
    put(stage, row, x, value, data[t, LINEAR] + 2.0 * curve * x, curve)
    i, n_curve, n_reserve = 0, curves.shape[1], bends.shape[1]
    for done in range(n_curve + n_reserve):
        j = done - i
        if j == n_reserve or (i < n_curve and curves[t, i, KINK] <= bends[t, j, KINK]):
            kink, jump = curves[t, i, KINK], curves[t, i, JUMP]
            i += 1
        else:
            kink, jump = bends[t, j, KINK], bends[t, j, JUMP]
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
def opening(data: Array, t: int, starts: bool, cost: float, space: Array) -> Before:
    """Return the flat function with which a run enters its first snapshot."""
    lower, upper = (START_LOWER, START_UPPER) if starts else (LOWER, UPPER)
    zero: Any = np.int64(0)
    return space[ENTRY], zero, flat(data[t, lower], data[t, upper], cost, space[ENTRY]), cost, 0.0


@inlined
def most_rows(rows: int, functions: int, n_kinks: int, n_terms: int) -> int:
    """Bound the rows that some functions take up after one more snapshot."""
    return (n_terms + 1) * (rows + functions * (n_kinks + 4 + 5 * n_terms))


@inlined
def steady_loss(unit: Unit, t: int, before: Before, phase: Phase) -> float:
    """Return the reserve that is forgone, or NaN if that depends on the outputs."""
    data, (f, row, pieces, _, _), (is_new, starts, stops) = unit[0], before, phase
    x_range = (np.nan, np.nan) if is_new else (f[row, X], f[row + pieces, X])
    y_range = data[t, LOWER], data[t, UPPER]
    return ramped_reserve.constant(ramped_reserve.part(unit[3], t), starts, stops, x_range, y_range)


@inlined
def advance(
    unit: Unit,
    t: int,
    before: Before,
    phase: Phase,
    loss: float,
    stage_pieces: int,
    space: Array,
    out: Array,
    at: int,
) -> int:
    """Write a run's least cost by its output in t, from the row `at` on. Return its pieces."""
    data, (f, row, pieces, least, best) = unit[0], before
    zero: Any = np.int64(0)
    if np.isnan(loss):
        pieces = _forgoing(data, unit[3], t, before, phase, space)
    elif not phase[0]:
        pieces = spread(f, row, pieces, least, best, data[t, RISE], data[t, FALL], space[SCRATCH])
    reached = f if phase[0] and not np.isnan(loss) else space[SCRATCH]
    pieces = add(reached, zero, pieces, space[STAGE], stage_pieces, out, at) if pieces else 0
    for piece in range(at, at + pieces if loss > 0.0 else at):
        out[piece, VALUE] += loss
    return pieces


@called
def _forgoing(data: Array, terms: Any, t: int, before: Before, phase: Phase, space: Array) -> int:
    if terms is None:
        return 0
    (f, row, pieces, _, _), (is_new, starts, stops) = before, phase
    ramps = (np.inf, np.inf) if is_new else (data[t, RISE], data[t, FALL])
    lower, upper = data[t, LOWER], data[t, UPPER]
    if is_new:
        lower, upper = max(lower, f[row, X]), min(upper, f[row + pieces, X])
    if stops:
        lower, upper = max(lower, data[t, STOP_LOWER]), min(upper, data[t, STOP_UPPER])
    function, work = (f, row, pieces), space[WORK:]
    return ramped_reserve.enter(
        function, ramps, terms[t], starts, stops, (lower, upper), work, space[SCRATCH]
    )
