"""The step from one snapshot to the next, where reserve within the ramp is paid.

A snapshot's own cost counts all the reserve for which there is room. A ramp may leave less. With x
the output before and y the present one, both times the direction `way`, each *term* then forgoes

    weight * max(0, min(y + width, level) - min(x + ramp, ceiling))

The ceiling is that of a start, of a stop, or of neither. Above it, what is forgone depends on y
alone. Below it, that is a hinge in the step y - x while y + width is the lesser, and otherwise a
hinge in x. So the outputs y fall into a few stretches, and each stretch takes one convolution.

In a market without such reserve the terms are None, which spares numba compiling any of this.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import called, inlined
from pypsa_chp.oracles.thermal.piecewise import (
    VALUE,
    X,
    add,
    convolve,
    flat,
    hinged,
    minimum,
    put_hinge,
    spread,
)
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# The last axis of `terms`.
WAY, WEIGHT, WIDTH, LEVEL, RAMP, CEILING, START_CEILING, STOP_CEILING = range(8)
FIELDS = 8
SCRATCH = 4  # the functions that `enter` needs in its `work`


@inlined
def part(terms: Any, index: int) -> Any:
    if terms is None:
        return None
    return terms[index]


@inlined
def number(all_terms: Any) -> int:
    """Count the terms of each unit and snapshot."""
    if all_terms is None:
        return 0
    return all_terms.shape[2]


@inlined
def constant(
    terms: Any,
    starts: bool,
    stops: bool,
    x_range: tuple[float, float],
    y_range: tuple[float, float],
) -> float:
    """Return what is forgone if that is the same for all these outputs, and otherwise NaN.

    A new run has no earlier output, and NaN for its range.
    """
    if terms is None:
        return 0.0
    total = 0.0
    for k in range(len(terms)):
        way, weight, ceiling = terms[k, WAY], terms[k, WEIGHT], _level(terms, k, starts, stops)
        x, y = (x_range[0], y_range[0]) if way > 0.0 else (-x_range[1], -y_range[1])
        if weight > 0.0 and x + terms[k, RAMP] < ceiling - TIGHT:
            return np.nan
        if weight > 0.0 and ceiling < terms[k, LEVEL]:
            if y + terms[k, WIDTH] < terms[k, LEVEL] - TIGHT:
                return np.nan
            total += weight * (terms[k, LEVEL] - ceiling)
    return total


@inlined
def _level(terms: Array, k: int, starts: bool, stops: bool) -> float:
    """Return a term's level, lowered to its ceiling."""
    level = min(terms[k, LEVEL], terms[k, START_CEILING if starts else CEILING])
    return min(level, terms[k, STOP_CEILING]) if stops else level


@called
def enter(
    function: tuple[Array, int, int],
    ramps: tuple[float, float],
    terms: Array,
    starts: bool,
    stops: bool,
    y_range: tuple[float, float],
    work: Array,
    out: Array,
) -> int:
    """Write the least of a function plus what is forgone, for each output in a range.

    Return its pieces, or 0 if no output can be reached. The ramps are infinite for a new run,
    whose function is a constant.
    """
    (f, row, pieces), (rise, fall), (lower, upper) = function, ramps, y_range
    hinges, line, tilted, reached = work[0], work[1], work[2], work[3]
    zero: Any = np.int64(0)
    x_lower, x_upper = f[row, X], f[row + pieces, X]
    is_new = rise == np.inf
    lower, upper = max(lower, x_lower - fall), min(upper, x_upper + rise)
    if lower > upper + FEASIBILITY:
        return 0
    begin, count = min(lower, upper), zero
    while True:
        end = upper
        for k in range(len(terms)):
            turn = terms[k, WAY] * (_level(terms, k, starts, stops) - terms[k, WIDTH])
            if terms[k, WEIGHT] > 0.0 and begin + TIGHT < turn < end - TIGHT:
                end = turn
        middle = (begin + end) / 2
        n_hinges = 0 if is_new else _in_earlier_output(terms, stops, middle, False, hinges)
        g, first, size = f, row, pieces
        if n_hinges:
            size = hinged(hinges, n_hinges, x_lower, x_upper, line)
            g, first, size = tilted, zero, _added(f, row, pieces, line, size, tilted, zero)
        n_hinges = 0 if is_new else _in_step(terms, stops, middle, hinges)
        if is_new:
            size = flat(begin, end, f[row, VALUE], reached)
        elif n_hinges:
            size = convolve(
                g, first, size, line, hinged(hinges, n_hinges, -fall, rise, line), reached
            )
        else:
            least, at = minimum(g, first, size, -np.inf, np.inf)
            size = spread(g, first, size, least, at, rise, fall, reached)
        line_size = hinged(hinges, _above_ceiling(terms, starts, stops, hinges), begin, end, line)
        count += _added(reached, zero, size, line, line_size, out, count)
        if end >= upper:
            return count
        begin = end


@called
def best_before(
    f: Array, row: int, pieces: int, terms: Any, stops: bool, y: float, work: Array
) -> float:
    """Return the best output before the output y, the ramp limits themselves apart."""
    if terms is None:
        return np.nan
    hinges, line, tilted = work[0], work[1], work[2]
    zero: Any = np.int64(0)
    n_hinges = _in_earlier_output(terms, stops, y, True, hinges)
    size = hinged(hinges, n_hinges, f[row, X], f[row + pieces, X], line)
    size = _added(f, row, pieces, line, size, tilted, zero)
    return minimum(tilted, zero, size, -np.inf, np.inf)[1]


@called
def _added(f: Array, first: int, pieces: int, g: Array, g_pieces: int, out: Array, row: int) -> int:
    return add(f, first, pieces, g, g_pieces, out, row)


@inlined
def _in_earlier_output(terms: Array, stops: bool, y: float, all_terms: bool, hinges: Array) -> int:
    """Write the hinges in x at this y: those that stay put as y moves, or those of `all_terms`."""
    count: Any = np.int64(0)
    for k in range(len(terms)):
        way, level = terms[k, WAY], _level(terms, k, False, stops)
        wanted = way * y + terms[k, WIDTH]
        if terms[k, WEIGHT] > 0.0 and (all_terms or wanted >= level):
            kink = way * (min(wanted, level) - terms[k, RAMP])
            put_hinge(hinges, count, kink, terms[k, WEIGHT], -way)
            count += 1
    return count


@inlined
def _in_step(terms: Array, stops: bool, y: float, hinges: Array) -> int:
    count: Any = np.int64(0)
    for k in range(len(terms)):
        way, width = terms[k, WAY], terms[k, WIDTH]
        if terms[k, WEIGHT] > 0.0 and way * y + width < _level(terms, k, False, stops):
            put_hinge(hinges, count, way * (terms[k, RAMP] - width), terms[k, WEIGHT], way)
            count += 1
    return count


@inlined
def _above_ceiling(terms: Array, starts: bool, stops: bool, hinges: Array) -> int:
    count: Any = np.int64(0)
    for k in range(len(terms)):
        way, weight, width = terms[k, WAY], terms[k, WEIGHT], terms[k, WIDTH]
        ceiling = _level(terms, k, starts, stops)
        if weight > 0.0 and ceiling < terms[k, LEVEL]:
            put_hinge(hinges, count, way * (ceiling - width), weight, way)
            put_hinge(hinges, count + 1, way * (terms[k, LEVEL] - width), -weight, way)
            count += 2
    return count
