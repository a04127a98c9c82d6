"""The hull of every two or three consecutive snapshots, for any ramp and output limits.

Those snapshots are a *ramp window*. Within one, a unit's schedule consists of *on-intervals*:
stretches in which it stays on. The outputs of an on-interval lie in a small polytope. Its *share*,
1 if the schedule has that interval and 0 if not, is linear in status, starts and stops. So the
hull of the ramp window is the Minkowski sum of those polytopes, each scaled by its share. Such a
sum has facets with few normals, and its support function is the weighted sum of the polytopes':

    normal @ output <= sum over on-intervals of support(interval, normal) * share(interval)

With constant, symmetric limits these are the inequalities of Pan and Guan (arXiv:1604.02184).

Arrays run over (unit, snapshot), and a cell stands for the ramp window that ends there. A
*position* counts the snapshots of a ramp window from 0. Row names call an on-interval a "run".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.hull.algebra import Linear, RowFamily, UnitVariables
from pypsa_chp.hull.units import Units
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# The facets' normals up to their sign, by the size of the ramp window. Along an edge of a polytope
# consecutive outputs move together, and a facet is spanned by such edges.
NORMALS: dict[int, dict[str, tuple[int, ...]]] = {
    2: {"first": (1, 0), "last": (0, 1), "step": (-1, 1)},
    3: {
        "first": (1, 0, 0),
        "middle": (0, 1, 0),
        "last": (0, 0, 1),
        "first-step": (-1, 1, 0),
        "last-step": (0, -1, 1),
        "two-steps": (-1, 0, 1),
        "bend": (1, -1, 1),
    },
}


@dataclass(frozen=True)
class OnInterval:
    """The polytope of the outputs of a unit that is on from one position to another.

    Each list has a (unit, snapshot) array in MW for each position of the interval.
    """

    first: int  # the position at which it begins
    share: Linear
    lower: list[Array]  # the least and the greatest output in the polytope
    upper: list[Array]
    rise: list[Array]  # the ramp limits from the position before
    fall: list[Array]
    possible: Array  # (unit, snapshot): whether the polytope has any point

    def support(self, normal: tuple[int, ...]) -> Array:
        """Return the maximum of `normal @ output` over the polytope, or 0 where that is empty.

        Given the middle output, each neighbour moves as far as its own limit and the ramp allow.
        What remains is concave and piecewise linear in the middle output, so the maximum lies at
        one of that output's limits or at a kink.
        """
        weights = normal[self.first : self.first + len(self.lower)]
        middle = len(weights) // 2
        neighbours = []
        for i in {0, len(weights) - 1} - {middle}:
            up, down = self.fall[middle], self.rise[middle]
            if i > middle:
                up, down = self.rise[i], self.fall[i]
            if weights[i]:
                limit, ramp = (self.upper[i], up) if weights[i] > 0 else (-self.lower[i], down)
                neighbours.append((weights[i], limit, ramp))
        low, high = self.lower[middle], self.upper[middle]
        kinks = [np.clip(sign * (limit - ramp), low, high) for sign, limit, ramp in neighbours]
        values = [
            weights[middle] * output
            + sum(np.minimum(limit, sign * output + ramp) for sign, limit, ramp in neighbours)
            for output in (low, high, *kinks)
        ]
        return np.where(self.possible, np.max(values, axis=0), 0.0)


def _on_interval(units: Units, size: int, first: int, last: int, share: Linear) -> OnInterval:
    """Describe the on-interval from position `first` to `last` in ramp windows of this size."""

    def at(values: Array, position: int) -> Array:
        return earlier(values, 0.0, size - 1 - position)

    positions = range(first, last + 1)
    lower, upper, rise, fall = (
        [at(values, position) for position in positions]
        for values in (units.lower, units.upper, *units.binding_ramps)
    )
    # An interval that begins or ends inside the ramp window does so with a start or a stop.
    for end, position, switches, (low, high) in (
        (0, first, first > 0, units.start_range),
        (-1, last, last < size - 1, units.stop_range),
    ):
        if switches:
            lower[end] = np.maximum(lower[end], at(low, position))
            upper[end] = np.minimum(upper[end], at(high, position))
    # Propagate the limits along the ramps, forwards and then backwards.
    for i in range(1, len(positions)):
        lower[i] = np.maximum(lower[i], lower[i - 1] - fall[i])
        upper[i] = np.minimum(upper[i], upper[i - 1] + rise[i])
    for i in range(len(positions) - 1, 0, -1):
        lower[i - 1] = np.maximum(lower[i - 1], lower[i] - rise[i])
        upper[i - 1] = np.minimum(upper[i - 1], upper[i] + fall[i])
    possible = (np.array(lower) <= np.array(upper) + FEASIBILITY).all(axis=0)
    return OnInterval(first, share, lower, upper, rise, fall, possible)


def _shares(size: int, v: UnitVariables) -> dict[tuple[int, int], Linear]:
    """Return the share of each on-interval, keyed by its first and its last position."""
    if size == 2:
        return {(0, 0): v.stop, (1, 1): v.start, (0, 1): v.status - v.start}
    middle_only = v.isolated_on.lag()
    return {
        (0, 0): v.stop.lag(),
        (1, 1): middle_only,
        (2, 2): v.start,
        (0, 1): v.stop - middle_only,
        (1, 2): v.start.lag() - middle_only,
        (0, 2): v.status.lag() - v.start.lag() - v.stop + middle_only,
    }


def isolated_on_cells(units: Units, size: int) -> Array:
    """Flag, over (unit, snapshot), where the variable `isolated_on` is needed.

    It is in ramp windows of three snapshots, for a unit that may be on for a single snapshot and
    whose ramp, start-up or shut-down limits can bind.
    """
    time = np.arange(units.n_snapshots)
    is_limited = np.isfinite(units.binding_ramps).any(axis=(0, 2))
    for low, high in (units.start_range, units.stop_range):
        is_limited |= ((low > units.lower) | (high < units.upper)).any(axis=1)
    needed = (units.min_up == 1) & is_limited & (size == 3)
    return np.outer(needed, (time > 0) & (time < units.n_snapshots - 1))


def ramping_rows(units: Units, v: UnitVariables, size: int) -> Iterator[RowFamily]:
    """Yield the rows for ramp windows of `size` snapshots, leaving out those that others imply.

    A size of 1 gives the plain ramp constraints instead of a hull.
    """
    if size == 1:
        yield from _plain_rows(units, v)
        return
    size = min(size, units.n_snapshots)
    if size < 2:
        return
    time = np.arange(units.n_snapshots)
    in_horizon = np.broadcast_to(time >= size - 1, units.lower.shape)
    shares = _shares(size, v)
    intervals = [_on_interval(units, size, *ends, share) for ends, share in shares.items()]
    has_isolated_on = earlier(isolated_on_cells(units, size), False)
    for (first, last), on in zip(shares, intervals, strict=True):
        name = f"run-{first + 1}-to-{last + 1}"
        # An on-interval without feasible outputs has no share.
        yield RowFamily(f"{name}-impossible", on.share, "<=", where=in_horizon & ~on.possible)
        if size == 3 and last > first:
            # No share is negative, which bounds `isolated_on`.
            yield RowFamily(f"{name}-share", on.share, ">=", where=has_isolated_on)

    rise, fall = units.binding_ramps
    has_ramp = np.isfinite(rise) | np.isfinite(fall)
    has_ramp = has_ramp | earlier(has_ramp, False)
    # Without a ramp limit, the ramp window centred on a snapshot says all about its output.
    implied = {"first": ~has_ramp & (time > 2), "last": ~has_ramp & (time < time[-1])}
    for name, weights in NORMALS[size].items():
        for side, sign in (("upper", 1), ("lower", -1)):
            normal = tuple(sign * weight for weight in weights)
            supports = [(on, on.support(normal)) for on in intervals]
            cuts = in_horizon & _cuts_deeper(units, supports, normal)
            if size == 3 and name in implied:
                cuts &= ~implied[name]
            if cuts.any():
                # The facet: normal @ output <= sum of support * share.
                terms = [v.dispatch.lag(size - 1 - i) * w for i, w in enumerate(normal) if w]
                terms += [on.share * -(support * cuts) for on, support in supports]
                yield RowFamily(f"ramp-{name}-{side}", reduce(add, terms), "<=", where=cuts)


def _cuts_deeper(
    units: Units, supports: list[tuple[OnInterval, Array]], normal: tuple[int, ...]
) -> Array:
    """Flag the cells in which the row with this normal is not implied by simpler rows.

    A row on one output is compared with the unit's output limits, and a row on several with the
    limits that each on-interval puts on each of them.
    """
    is_single = np.count_nonzero(normal) == 1
    deeper = np.zeros(units.lower.shape, dtype=bool)
    for on, support in supports:
        allowed = np.zeros(units.lower.shape)
        for position, (low, high) in enumerate(zip(on.lower, on.upper, strict=True), on.first):
            if is_single:
                steps = len(normal) - 1 - position
                low, high = earlier(units.lower, 0.0, steps), earlier(units.upper, 0.0, steps)
            allowed += normal[position] * (high if normal[position] > 0 else low)
        deeper |= on.possible & (support < allowed - TIGHT)
    return deeper


def _plain_rows(units: Units, v: UnitVariables) -> Iterator[RowFamily]:
    """Yield the ramp constraints without tightening, as in Hua and Baldick's aCHP1.

    ramp-up:    p[t] - p[t-1] <= ramp_up * status[t-1] + start_ramp * (1 - status[t-1])
    ramp-down:  p[t-1] - p[t] <= ramp_down * status[t] + stop_ramp * (1 - status[t])
    """
    step = v.dispatch - v.dispatch.lag()
    for name, change, on, running, switching in (
        ("ramp-up", step, v.status.lag(), units.ramp_up, units.start_ramp),
        ("ramp-down", step * -1.0, v.status, units.ramp_down, units.stop_ramp),
    ):
        limited = np.isfinite(running)
        running, switching = np.where(limited, running, 0.0), np.where(limited, switching, 0.0)
        yield RowFamily(name, change + on * (switching - running), "<=", switching, where=limited)
