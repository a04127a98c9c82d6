"""The hull of every two or three consecutive snapshots, for any ramp and output limits.

Within a window a unit's schedule is made of *runs*: stretches in which it is on. The output of a
run lies in a small polytope, and the share of each run is linear in status, starts and stops. So
the window's hull is the sum of those polytopes, each scaled by its share. A sum of this kind has
facets in few directions, and in each of them its reach is the share-weighted reach of the runs:

    direction @ output <= sum over runs of reach(run, direction) * share(run)

With constant, symmetric limits these are the inequalities of Pan and Guan (arXiv:1604.02184).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.hull.algebra import Linear, Rows, Variables
from pypsa_chp.hull.units import Units
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# A run's edges move consecutive outputs together; these are the normals that pairs of them span.
DIRECTIONS: dict[int, dict[str, tuple[int, ...]]] = {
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
class Run:
    """Limits of a run's output at each of its places in the window that ends in each cell."""

    first: int
    share: Linear
    lower: list[Array]
    upper: list[Array]
    rise: list[Array]  # ramp limits into each place
    fall: list[Array]
    possible: Array

    def reach(self, direction: tuple[int, ...]) -> Array:
        """Maximise `direction @ output`. It is concave in the middle output, so try its kinks."""
        weights = direction[self.first : self.first + len(self.lower)]
        pivot = len(weights) // 2
        neighbours = []
        for place in {0, len(weights) - 1} - {pivot}:
            up, down = self.fall[pivot], self.rise[pivot]
            if place > pivot:
                up, down = self.rise[place], self.fall[place]
            if weights[place]:
                edge, step = self.upper[place], up
                if weights[place] < 0:
                    edge, step = -self.lower[place], down
                neighbours.append((weights[place], edge, step))
        low, high = self.lower[pivot], self.upper[pivot]
        kinks = [np.clip(sign * (edge - step), low, high) for sign, edge, step in neighbours]
        values = [
            weights[pivot] * output
            + sum(np.minimum(edge, sign * output + step) for sign, edge, step in neighbours)
            for output in (low, high, *kinks)
        ]
        return np.where(self.possible, np.max(values, axis=0), 0.0)


def _run(units: Units, size: int, first: int, last: int, share: Linear) -> Run:
    def at(values: Array, place: int) -> Array:
        return earlier(values, 0.0, size - 1 - place)

    places = range(first, last + 1)
    lower, upper, rise, fall = (
        [at(values, place) for place in places]
        for values in (units.lower, units.upper, *units.binding_ramps)
    )
    for end, place, switches, (low, high) in (
        (0, first, first > 0, units.start_range),
        (-1, last, last < size - 1, units.stop_range),
    ):
        if switches:
            lower[end] = np.maximum(lower[end], at(low, place))
            upper[end] = np.minimum(upper[end], at(high, place))
    for i in range(1, len(places)):
        lower[i] = np.maximum(lower[i], lower[i - 1] - fall[i])
        upper[i] = np.minimum(upper[i], upper[i - 1] + rise[i])
    for i in range(len(places) - 1, 0, -1):
        lower[i - 1] = np.maximum(lower[i - 1], lower[i] - rise[i])
        upper[i - 1] = np.minimum(upper[i - 1], upper[i] + fall[i])
    possible = (np.array(lower) <= np.array(upper) + FEASIBILITY).all(axis=0)
    return Run(first, share, lower, upper, rise, fall, possible)


def _shares(size: int, v: Variables) -> dict[tuple[int, int], Linear]:
    """Return the share of the run from each first to each last place of the window."""
    if size == 2:
        return {(0, 0): v.stop, (1, 1): v.start, (0, 1): v.status - v.start}
    blip = v.blip.lag()
    return {
        (0, 0): v.stop.lag(),
        (1, 1): blip,
        (2, 2): v.start,
        (0, 1): v.stop - blip,
        (1, 2): v.start.lag() - blip,
        (0, 2): v.status.lag() - v.start.lag() - v.stop + blip,
    }


def blip_cells(units: Units, size: int) -> Array:
    """Mark the cells that need a variable for a run of one snapshot."""
    time = np.arange(units.n_snapshots)
    ramps = np.isfinite(units.binding_ramps).any(axis=(0, 2))
    narrowed = [
        ((low > units.lower) | (high < units.upper)).any(axis=1)
        for low, high in (units.start_range, units.stop_range)
    ]
    needed = (units.min_up == 1) & (ramps | narrowed[0] | narrowed[1]) & (size == 3)
    return np.outer(needed, (time > 0) & (time < units.n_snapshots - 1))


def ramping_rows(units: Units, v: Variables, size: int) -> Iterator[Rows]:
    """Yield the rows for windows of `size` snapshots, leaving out those that others imply."""
    if size == 1:
        yield from _plain_rows(units, v)
        return
    size = min(size, units.n_snapshots)
    if size < 2:
        return
    time = np.arange(units.n_snapshots)
    whole = np.broadcast_to(time >= size - 1, units.lower.shape)
    shares = _shares(size, v)
    runs = {places: _run(units, size, *places, share) for places, share in shares.items()}
    has_blip = earlier(blip_cells(units, size), False)
    for (first, last), run in runs.items():
        name = f"run-{first + 1}-to-{last + 1}"
        yield Rows(f"{name}-impossible", run.share, "<=", where=whole & ~run.possible)
        if size == 3 and last > first:
            yield Rows(f"{name}-share", run.share, ">=", where=has_blip)

    rise, fall = units.binding_ramps
    ramps = np.isfinite(rise) | np.isfinite(fall)
    ramps = ramps | earlier(ramps, False)
    # Without a ramp limit, the window centred on a snapshot says all there is about its output.
    repeated = {"first": ~ramps & (time > 2), "last": ~ramps & (time < time[-1])}
    for name, normal in DIRECTIONS[size].items():
        for side, sign in (("upper", 1), ("lower", -1)):
            direction = tuple(sign * weight for weight in normal)
            reach = {places: run.reach(direction) for places, run in runs.items()}
            cuts = whole & _cuts_deeper(units, runs, reach, direction)
            if size == 3 and name in repeated:
                cuts &= ~repeated[name]
            if cuts.any():
                terms = [v.dispatch.lag(size - 1 - i) * w for i, w in enumerate(direction) if w]
                terms += [run.share * -(reach[places] * cuts) for places, run in runs.items()]
                yield Rows(f"ramp-{name}-{side}", reduce(add, terms), "<=", where=cuts)


def _cuts_deeper(
    units: Units,
    runs: dict[tuple[int, int], Run],
    reach: dict[tuple[int, int], Array],
    direction: tuple[int, ...],
) -> Array:
    """Mark where some run falls short of what the limits on single outputs already allow."""
    single = np.count_nonzero(direction) == 1
    deeper = np.zeros(units.lower.shape, dtype=bool)
    for (first, last), run in runs.items():
        allowed = np.zeros(units.lower.shape)
        for place in range(first, last + 1):
            low, high = run.lower[place - first], run.upper[place - first]
            if single:
                steps = len(direction) - 1 - place
                low, high = earlier(units.lower, 0.0, steps), earlier(units.upper, 0.0, steps)
            allowed += direction[place] * (high if direction[place] > 0 else low)
        deeper |= run.possible & (reach[first, last] < allowed - TIGHT)
    return deeper


def _plain_rows(units: Units, v: Variables) -> Iterator[Rows]:
    """Yield the paper's ramp rows as they stand, its aCHP1."""
    step = v.dispatch - v.dispatch.lag()
    for name, change, on, running, switching in (
        ("ramp-up", step, v.status.lag(), units.ramp_up, units.start_ramp),
        ("ramp-down", step * -1.0, v.status, units.ramp_down, units.stop_ramp),
    ):
        limited = np.isfinite(running)
        running, switching = np.where(limited, running, 0.0), np.where(limited, switching, 0.0)
        yield Rows(name, change + on * (switching - running), "<=", switching, where=limited)
