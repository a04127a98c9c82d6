"""One stage of the recursion, compiled: a running unit's cost in a snapshot, and the step to it.

With x the output in the snapshot before and y the present one, a run's value function advances by

    V[t](y) = stage_cost[t](y) + min V[t-1](x) + loss(x, y)  over  -RAMP_DOWN <= y - x <= RAMP_UP

where `loss` is the reserve revenue that the ramp rules out, as in `ramped_reserve`.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import called, inlined
from pypsa_chp.oracles.thermal import ramped_reserve
from pypsa_chp.oracles.thermal.piecewise import SLOPE, VALUE, X, add, evaluate, flat, put, ramp_step
from pypsa_chp.oracles.thermal.ramped_reserve import Phase

# One unit's `data`, the kinks of its cost curve, the kinks of its reserve revenue, and the terms of
# its loss or None. The first axis of each is the snapshot.
Unit = tuple[Array, Array, Array, Any]
# V[t-1]: its array, first row and number of pieces, then its minimum and minimiser.
Before = tuple[Array, int, int, float, float]

# The last axis of `data`. First come the limits in MW: on output always, in the snapshot of a start
# and in the one before a stop, and on the ramp from the snapshot before.
LOWER, UPPER, START_LOWER, START_UPPER, STOP_LOWER, STOP_UPPER, RAMP_UP, RAMP_DOWN = range(8)
# Running at output p costs FIXED + LINEAR * p + QUADRATIC * p**2, plus what the kinks add.
START_COST, STOP_COST, QUADRATIC, LINEAR, FIXED, MAY_RUN, MAY_IDLE = range(8, 15)
FIELDS = 15

# The last axis of both arrays of kinks, which are sorted. Each adds JUMP * max(0, p - KINK).
KINK, JUMP = range(2)

# The first axis of the working `space`: the stage cost, the value functions of the last snapshot
# and of this one, an intermediate result, `entry_function`, and from WORK on `ramped_reserve`'s.
STAGE, OLD, NEW, SCRATCH, ENTRY, WORK = range(6)
FUNCTIONS = WORK + ramped_reserve.SCRATCH


@inlined
def write_stage(unit: Unit, t: int, stage: Array) -> int:
    """Write the cost of running in snapshot t as a function of output. Return its pieces."""
    data, curves, kinks, _ = unit
    x, upper, curve = data[t, LOWER], data[t, UPPER], data[t, QUADRATIC]
    value = data[t, FIXED] + (data[t, LINEAR] + curve * x) * x
    row: Any = np.int64(0)
    put(stage, row, x, value, data[t, LINEAR] + 2.0 * curve * x, curve)
    i, n_curve, n_kinks = 0, curves.shape[1], kinks.shape[1]
    for done in range(n_curve + n_kinks):
        j = done - i
        if j == n_kinks or (i < n_curve and curves[t, i, KINK] <= kinks[t, j, KINK]):
            kink, jump = curves[t, i, KINK], curves[t, i, JUMP]
            i += 1
        else:
            kink, jump = kinks[t, j, KINK], kinks[t, j, JUMP]
        if kink <= stage[row, X]:
            stage[row, VALUE] += jump * (stage[row, X] - kink)
            stage[row, SLOPE] += jump
        elif kink < upper and jump != 0.0:
            value, slope = evaluate(stage, row, kink)
            row += 1
            put(stage, row, kink, value, slope + jump, curve)
    stage[row + 1, X] = upper
    return row + 1


@inlined
def entry_function(data: Array, t: int, starts: bool, cost: float, space: Array) -> Before:
    """Return the constant `cost` over the outputs with which a run may begin in snapshot t."""
    lower, upper = (START_LOWER, START_UPPER) if starts else (LOWER, UPPER)
    zero: Any = np.int64(0)
    return space[ENTRY], zero, flat(data[t, lower], data[t, upper], cost, space[ENTRY]), cost, 0.0


@inlined
def most_rows(rows: int, functions: int, n_kinks: int, n_terms: int) -> int:
    """Bound the rows needed after one more snapshot by some functions that take up `rows`."""
    return (n_terms + 1) * (rows + functions * (n_kinks + 4 + 5 * n_terms))


@inlined
def constant_loss(unit: Unit, t: int, before: Before, phase: Phase) -> float:
    """Return the reserve revenue lost to the ramp, or NaN if that depends on the outputs."""
    data, (f, row, pieces, _, _), is_new = unit[0], before, phase[0]
    x_range = (np.nan, np.nan) if is_new else (f[row, X], f[row + pieces, X])
    y_range = data[t, LOWER], data[t, UPPER]
    terms = ramped_reserve.terms_at(unit[3], t)
    return ramped_reserve.constant_loss(terms, phase, x_range, y_range)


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
    """Write a run's value function V[t] into `out`, from the row `at` on.

    `loss` is that of `constant_loss`, and `space[STAGE]` holds the stage cost. Return the number
    of pieces, which is 0 if the run cannot go on.
    """
    data, (f, row, pieces, least, best), is_new = unit[0], before, phase[0]
    zero: Any = np.int64(0)
    if np.isnan(loss):
        pieces = _loss_step(data, unit[3], t, before, phase, space)
    elif not is_new:
        rise, fall = data[t, RAMP_UP], data[t, RAMP_DOWN]
        pieces = ramp_step(f, row, pieces, least, best, rise, fall, space[SCRATCH])
    reached = f if is_new and not np.isnan(loss) else space[SCRATCH]
    pieces = add(reached, zero, pieces, space[STAGE], stage_pieces, out, at) if pieces else 0
    for piece in range(at, at + pieces if loss > 0.0 else at):
        out[piece, VALUE] += loss
    return pieces


@called
def _loss_step(data: Array, terms: Any, t: int, before: Before, phase: Phase, space: Array) -> int:
    """Write the minimum over x of `V[t-1](x) + loss(x, y)` into `space[SCRATCH]`."""
    if terms is None:
        return 0
    (f, row, pieces, _, _), (is_new, _, stops) = before, phase
    ramps = (np.inf, np.inf) if is_new else (data[t, RAMP_UP], data[t, RAMP_DOWN])
    lower, upper = data[t, LOWER], data[t, UPPER]
    if is_new:
        lower, upper = max(lower, f[row, X]), min(upper, f[row + pieces, X])
    if stops:
        lower, upper = max(lower, data[t, STOP_LOWER]), min(upper, data[t, STOP_UPPER])
    return ramped_reserve.step_with_loss(
        (f, row, pieces), ramps, terms[t], phase, (lower, upper), space[WORK:], space[SCRATCH]
    )
