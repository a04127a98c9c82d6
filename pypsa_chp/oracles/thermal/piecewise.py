"""Compiled arithmetic on piecewise quadratic functions of one variable.

A function is a block of rows (x, value, slope, half the curvature), one per piece, closed by a row
that holds the right end. It is passed as the array, its first row and its number of pieces.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import called, inlined
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

X, VALUE, SLOPE, CURVE = range(4)
KINK, WEIGHT, WAY = range(3)  # a hinge is `weight * max(0, way * (x - kink))`


@inlined
def put(f: Array, row: int, x: float, value: float, slope: float, curve: float) -> None:
    f[row, X] = x
    f[row, VALUE] = value
    f[row, SLOPE] = slope
    f[row, CURVE] = curve


@inlined
def local(f: Array, row: int, x: float) -> tuple[float, float]:
    """Return the value and slope of one piece at x."""
    step = x - f[row, X]
    bend = f[row, CURVE] * step
    return f[row, VALUE] + (f[row, SLOPE] + bend) * step, f[row, SLOPE] + 2.0 * bend


@inlined
def locate(f: Array, row: int, last: int, x: float) -> int:
    """Advance to the piece that holds x."""
    while row < last and f[row + 1, X] <= x:
        row += 1
    return row


@inlined
def minimum(f: Array, row: int, pieces: int, lower: float, upper: float) -> tuple[float, float]:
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
    return local(f, locate(f, row, end - 1, x), x)[0], x


@inlined
def spread(
    f: Array, row: int, pieces: int, least: float, at: float, rise: float, fall: float, out: Array
) -> int:
    """Write the least of f over the outputs from which each output is within one ramp."""
    end = row + pieces
    count: Any = np.int64(0)
    for i in range(row, end):
        if f[i, X] < at:
            put(out, count, f[i, X] - fall, f[i, VALUE], f[i, SLOPE], f[i, CURVE])
            count += 1
    put(out, count, at - fall, least, 0.0, 0.0)
    count += 1
    for i in range(row, end):
        if f[i + 1, X] > at:
            x = max(f[i, X], at)
            value, slope = local(f, i, x)
            put(out, count, x + rise, value, slope, f[i, CURVE])
            count += 1
    out[count, X] = max(f[end, X], at) + rise
    return count


@inlined
def add(f: Array, first: int, pieces: int, g: Array, g_pieces: int, out: Array, row: int) -> int:
    """Write the sum of two functions where both exist. Return its pieces, or 0 for nowhere."""
    x, upper = max(f[first, X], g[0, X]), min(f[first + pieces, X], g[g_pieces, X])
    if x > upper + FEASIBILITY:
        return 0
    x = min(x, upper)
    zero: Any = np.int64(0)
    i, j, count, last = first, zero, 0, first + pieces - 1
    while True:
        i, j = locate(f, i, last, x + TIGHT), locate(g, j, g_pieces - 1, x + TIGHT)
        value, slope = local(f, i, x)
        more, steeper = local(g, j, x)
        put(out, row + count, x, value + more, slope + steeper, f[i, CURVE] + g[j, CURVE])
        count += 1
        x = min(f[i + 1, X], g[j + 1, X])
        if x >= upper - TIGHT:
            break
    out[row + count, X] = upper
    return count


@inlined
def flat(lower: float, upper: float, value: float, out: Array) -> int:
    zero: Any = np.int64(0)  # a literal 0 would compile the steps a second time
    put(out, zero, lower, value, 0.0, 0.0)
    out[1, X] = upper
    return 1


@inlined
def put_hinge(hinges: Array, row: int, kink: float, weight: float, way: float) -> None:
    hinges[row, KINK], hinges[row, WEIGHT], hinges[row, WAY] = kink, weight, way


@called
def hinged(hinges: Array, n_hinges: int, lower: float, upper: float, out: Array) -> int:
    """Write the sum of hinges, in any order, between two points."""
    count: Any = np.int64(0)
    x = lower
    while True:
        value, slope, following = 0.0, 0.0, upper
        for h in range(n_hinges):
            kink, weight, way = hinges[h, KINK], hinges[h, WEIGHT], hinges[h, WAY]
            value += weight * max(way * (x - kink), 0.0)
            is_ahead = kink > x + TIGHT
            if is_ahead:
                following = min(following, kink)
            if is_ahead == (way < 0.0):
                slope += way * weight
        put(out, count, x, value, slope, 0.0)
        count += 1
        if following >= upper - TIGHT:
            out[count, X] = upper
            return count
        x = following


@called
def convolve(f: Array, row: int, pieces: int, step: Array, step_pieces: int, out: Array) -> int:
    """Write the least of `f(x) + step(y - x)` for each y. Both are convex, and `step` has no curve.

    That is all their pieces, laid end to end in the order of their slopes.
    """
    count: Any = np.int64(0)
    i, x, end = row, f[row, X], row + pieces
    for j in range(step_pieces + 1):
        shift, is_last = step[j, X], j == step_pieces
        paid = local(step, min(j, step_pieces - 1), shift)[0]
        steepest = np.inf if is_last else step[j, SLOPE]
        while i < end:
            value, slope = local(f, i, x)
            if slope >= steepest:
                break
            put(out, count, x + shift, value + paid, slope, f[i, CURVE])
            count += 1
            reached = x + (steepest - slope) / (2.0 * f[i, CURVE]) if f[i, CURVE] > 0.0 else np.inf
            x = min(reached, f[i + 1, X])
            if reached < f[i + 1, X]:
                break
            i += 1
        if not is_last:
            put(out, count, x + shift, local(f, min(i, end - 1), x)[0] + paid, steepest, 0.0)
            count += 1
    out[count, X] = x + step[step_pieces, X]
    return count
