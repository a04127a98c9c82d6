"""The step from one snapshot to the next, where reserve must fit within the ramp.

The stage cost credits a unit with all the reserve for which its output leaves room. The ramp may
allow less, and the revenue lost is the sum of some *terms*, one for each rank of the slots. With x
the output before and y the present one, both times the term's sign, a term is

    weight * max(0, min(y + width, level) - min(x + ramp, ceiling))

The ceiling is that of a start, of a stop, or of neither. What is lost above it depends on y alone.
Below it, the loss is a hinge in the step y - x while y + width is less than the level, and
otherwise a hinge in x. So the outputs y fall into a few intervals, and the minimum over x takes one
infimal convolution in each.

In a market without such reserve the terms are None, and numba then compiles none of this.
"""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import called, inlined
from pypsa_chp.oracles.thermal import piecewise
from pypsa_chp.oracles.thermal.piecewise import VALUE, X, minimum, put_hinge, sum_hinges
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# Whether a run begins in this snapshot, whether by a start rather than by the initial state, and
# whether the unit stops in the next snapshot.
Phase = tuple[bool, bool, bool]

# The last axis of `terms`. WEIGHT is in currency per MW, and those after it in MW.
SIGN, WEIGHT, WIDTH, LEVEL, RAMP, CEILING, START_CEILING, STOP_CEILING = range(8)
FIELDS = 8
SCRATCH = 4  # the functions that `step_with_loss` needs in its `work`


@inlined
def terms_at(terms: Any, index: int) -> Any:
    """Return `terms[index]`, or None if there are no terms."""
    if terms is None:
        return None
    return terms[index]


@inlined
def count_terms(all_terms: Any) -> int:
    """Count the terms of each unit and snapshot."""
    if all_terms is None:
        return 0
    return all_terms.shape[2]


@inlined
def constant_loss(
    terms: Any, phase: Phase, x_range: tuple[float, float], y_range: tuple[float, float]
) -> float:
    """Return the loss if it is the same for all outputs in these ranges, and otherwise NaN.

    A new run has no earlier output, and passes NaN as `x_range`.
    """
    if terms is None:
        return 0.0
    total, (_, starts, stops) = 0.0, phase
    for k in range(len(terms)):
        sign, weight, ceiling = terms[k, SIGN], terms[k, WEIGHT], _level(terms, k, starts, stops)
        x, y = (x_range[0], y_range[0]) if sign > 0.0 else (-x_range[1], -y_range[1])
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
def step_with_loss(
    function: tuple[Array, int, int],
    ramps: tuple[float, float],
    terms: Array,
    phase: Phase,
    y_range: tuple[float, float],
    work: Array,
    out: Array,
) -> int:
    """Write `g(y) = min function(x) + loss(x, y)` over the x within `ramps` (up, down) of y.

    Return its pieces, or 0 if no y in `y_range` can be reached. For a new run the ramps are
    infinite, and the function is a constant.
    """
    (f, row, pieces), (rise, fall), (lower, upper) = function, ramps, y_range
    hinges, loss, summed, reached = work[0], work[1], work[2], work[3]
    zero: Any = np.int64(0)
    x_lower, x_upper = f[row, X], f[row + pieces, X]
    is_new, starts, stops = phase
    lower, upper = max(lower, x_lower - fall), min(upper, x_upper + rise)
    if lower > upper + FEASIBILITY:
        return 0
    begin, count = min(lower, upper), zero
    while True:
        end = upper
        for k in range(len(terms)):
            kink = terms[k, SIGN] * (_level(terms, k, starts, stops) - terms[k, WIDTH])
            if terms[k, WEIGHT] > 0.0 and begin + TIGHT < kink < end - TIGHT:
                end = kink
        middle = (begin + end) / 2
        n_hinges = 0 if is_new else _hinges_in_x(terms, stops, middle, False, hinges)
        g, first, size = f, row, pieces
        if n_hinges:
            size = sum_hinges(hinges, n_hinges, x_lower, x_upper, loss)
            g, first, size = summed, zero, _added(f, row, pieces, loss, size, summed, zero)
        n_hinges = 0 if is_new else _hinges_in_step(terms, stops, middle, hinges)
        if is_new:
            size = piecewise.flat(begin, end, f[row, VALUE], reached)
        elif n_hinges:
            n_pieces = sum_hinges(hinges, n_hinges, -fall, rise, loss)
            size = piecewise.convolve(g, first, size, loss, n_pieces, reached)
        else:
            least, at = minimum(g, first, size, -np.inf, np.inf)
            size = piecewise.ramp_step(g, first, size, least, at, rise, fall, reached)
        n_pieces = sum_hinges(hinges, _hinges_in_y(terms, starts, stops, hinges), begin, end, loss)
        count += _added(reached, zero, size, loss, n_pieces, out, count)
        if end >= upper:
            return count
        begin = end


@called
def best_previous(
    f: Array, row: int, pieces: int, terms: Any, stops: bool, y: float, work: Array
) -> float:
    """Return the x that minimises `f(x) + loss(x, y)`. The caller clips it to the ramp limits."""
    if terms is None:
        return np.nan
    hinges, loss, summed = work[0], work[1], work[2]
    zero: Any = np.int64(0)
    n_hinges = _hinges_in_x(terms, stops, y, True, hinges)
    size = sum_hinges(hinges, n_hinges, f[row, X], f[row + pieces, X], loss)
    size = _added(f, row, pieces, loss, size, summed, zero)
    return minimum(summed, zero, size, -np.inf, np.inf)[1]


@called
def _added(f: Array, first: int, pieces: int, g: Array, g_pieces: int, out: Array, row: int) -> int:
    """Do as `add`, through a call, so that its code is compiled once and not inlined each time."""
    return piecewise.add(f, first, pieces, g, g_pieces, out, row)


@inlined
def _hinges_in_x(terms: Array, stops: bool, y: float, all_terms: bool, hinges: Array) -> int:
    """Write the loss at y as hinges in x: of `all_terms`, or of those that y does not move."""
    count: Any = np.int64(0)
    for k in range(len(terms)):
        sign, level = terms[k, SIGN], _level(terms, k, False, stops)
        wanted = sign * y + terms[k, WIDTH]
        if terms[k, WEIGHT] > 0.0 and (all_terms or wanted >= level):
            kink = sign * (min(wanted, level) - terms[k, RAMP])
            put_hinge(hinges, count, kink, terms[k, WEIGHT], -sign)
            count += 1
    return count


@inlined
def _hinges_in_step(terms: Array, stops: bool, y: float, hinges: Array) -> int:
    """Write the terms that depend on the step y - x near this y, as hinges in that step."""
    count: Any = np.int64(0)
    for k in range(len(terms)):
        sign, width = terms[k, SIGN], terms[k, WIDTH]
        if terms[k, WEIGHT] > 0.0 and sign * y + width < _level(terms, k, False, stops):
            put_hinge(hinges, count, sign * (terms[k, RAMP] - width), terms[k, WEIGHT], sign)
            count += 1
    return count


@inlined
def _hinges_in_y(terms: Array, starts: bool, stops: bool, hinges: Array) -> int:
    """Write the loss above the ceilings as hinges in y."""
    count: Any = np.int64(0)
    for k in range(len(terms)):
        sign, weight, width = terms[k, SIGN], terms[k, WEIGHT], terms[k, WIDTH]
        ceiling = _level(terms, k, starts, stops)
        if weight > 0.0 and ceiling < terms[k, LEVEL]:
            put_hinge(hinges, count, sign * (ceiling - width), weight, sign)
            put_hinge(hinges, count + 1, sign * (terms[k, LEVEL] - width), -weight, sign)
            count += 2
    return count
