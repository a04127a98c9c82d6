"""Compiled arithmetic on convex piecewise quadratic functions of one variable.

A function is a block of rows in a (row, 4) array. Each piece has a row with its left end X, and the
VALUE, SLOPE and half the second derivative (CURVE) there. One more row holds the right end as its
X. A function is passed as the array, its first row and its number of pieces. A routine that writes
one into `out` returns its number of pieces.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import called, inlined
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

X, VALUE, SLOPE, CURVE = range(4)
KINK, WEIGHT, SIGN = range(3)  # a hinge is `weight * max(0, sign * (x - kink))`


@inlined
def put(f: Array, row: int, x: float, value: float, slope: float, curve: float) -> None:
    f[row, X] = x
    f[row, VALUE] = value
    f[row, SLOPE] = slope
    f[row, CURVE] = curve


@inlined
def evaluate(f: Array, row: int, x: float) -> tuple[float, float]:
    """Return the value and slope of one piece at x."""
    step = x - f[row, X]
    extra_slope = f[row, CURVE] * step
    return f[row, VALUE] + (f[row, SLOPE] + extra_slope) * step, f[row, SLOPE] + 2.0 * extra_slope


@inlined
def locate(f: Array, row: int, last: int, x: float) -> int:
    """Return the row of the piece that contains x, searching from `row` up to `last`."""
    while row < last and f[row + 1, X] <= x:
        row += 1
    return row


@inlined
def minimum(f: Array, row: int, pieces: int, lower: float, upper: float) -> tuple[float, float]:
    """Return the minimum between two points and the minimiser; infinite if f is undefined there."""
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
    return evaluate(f, locate(f, row, end - 1, x), x)[0], x


@inlined
def ramp_step(
    f: Array, row: int, pieces: int, least: float, at: float, rise: float, fall: float, out: Array
) -> int:
    """Write `g(y) = min f(x)` over `-fall <= y - x <= rise`. f has its minimum `least` at `at`.

    The part left of the minimum moves left by `fall`, the rest moves right by `rise`, and a flat
    piece fills the gap.
    """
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
            value, slope = evaluate(f, i, x)
            put(out, count, x + rise, value, slope, f[i, CURVE])
            count += 1
    out[count, X] = max(f[end, X], at) + rise
    return count


@inlined
def add(f: Array, first: int, pieces: int, g: Array, g_pieces: int, out: Array, row: int) -> int:
    """Write `f + g` from `row` on, where both are defined. Return 0 if that is nowhere."""
    x, upper = max(f[first, X], g[0, X]), min(f[first + pieces, X], g[g_pieces, X])
    if x > upper + FEASIBILITY:
        return 0
    x = min(x, upper)
    zero: Any = np.int64(0)
    i, j, count, last = first, zero, 0, first + pieces - 1
    while True:
        i, j = locate(f, i, last, x + TIGHT), locate(g, j, g_pieces - 1, x + TIGHT)
        value, slope = evaluate(f, i, x)
        more, steeper = evaluate(g, j, x)
        put(out, row + count, x, value + more, slope + steeper, f[i, CURVE] + g[j, CURVE])
        count += 1
        x = min(f[i + 1, X], g[j + 1, X])
        if x >= upper - TIGHT:
            break
    out[row + count, X] = upper
    return count


@inlined
def flat(lower: float, upper: float, value: float, out: Array) -> int:
    """Write a constant function between two points."""
    zero: Any = np.int64(0)
    put(out, zero, lower, value, 0.0, 0.0)
    out[1, X] = upper
    return 1


@inlined
def put_hinge(hinges: Array, row: int, kink: float, weight: float, sign: float) -> None:
    hinges[row, KINK], hinges[row, WEIGHT], hinges[row, SIGN] = kink, weight, sign


@called
def sum_hinges(hinges: Array, n_hinges: int, lower: float, upper: float, out: Array) -> int:
    """Write the sum of the first `n_hinges` hinges between two points. They need not be sorted."""
    count: Any = np.int64(0)
    x = lower
    while True:
        value, slope, following = 0.0, 0.0, upper
        for h in range(n_hinges):
            kink, weight, sign = hinges[h, KINK], hinges[h, WEIGHT], hinges[h, SIGN]
            value += weight * max(sign * (x - kink), 0.0)
            is_ahead = kink > x + TIGHT
            if is_ahead:
                following = min(following, kink)
            if is_ahead == (sign < 0.0):
                slope += sign * weight
        put(out, count, x, value, slope, 0.0)
        count += 1
        if following >= upper - TIGHT:
            out[count, X] = upper
            return count
        x = following


@called
def convolve(f: Array, row: int, pieces: int, step: Array, step_pieces: int, out: Array) -> int:
    """Write the infimal convolution `g(y) = min f(x) + step(y - x)`, for a piecewise linear `step`.

    As both are convex, g consists of all their pieces, end to end in the order of their slopes.
    """
    count: Any = np.int64(0)
    i, x, end = row, f[row, X], row + pieces
    for j in range(step_pieces + 1):
        shift, is_last = step[j, X], j == step_pieces
        paid = evaluate(step, min(j, step_pieces - 1), shift)[0]
        steepest = np.inf if is_last else step[j, SLOPE]
        while i < end:
            value, slope = evaluate(f, i, x)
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
            put(out, count, x + shift, evaluate(f, min(i, end - 1), x)[0] + paid, steepest, 0.0)
            count += 1
    out[count, X] = x + step[step_pieces, X]
    return count
