"""Committable units as arrays: the feasible set and the cost of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.hull.start_up_categories import NEVER, StartUpCategories
from pypsa_chp.tolerances import FEASIBILITY


@dataclass(frozen=True)
class Units:
    """PyPSA's feasible set for each unit, with the initial state folded into the limits.

    Arrays run over (unit, snapshot) unless noted. Power is in MW, and costs carry their
    objective weighting. A ramp limit is infinite where PyPSA has no row.
    """

    lower: Array  # output limits while on
    upper: Array
    capacity: Array  # what output and upward reserve share
    floor: Array  # down to which downward reserve reaches
    called_upper: Array  # the same two for reserve within the ramp, with the first ramp folded in
    called_lower: Array
    ramp_up: Array  # from the snapshot before to this one
    ramp_down: Array
    start_ramp: Array
    stop_ramp: Array
    may_run: Array
    may_idle: Array
    min_up: Array  # (unit,), at least 1
    min_down: Array
    initially_on: Array  # (unit,)
    linear: Array
    quadratic: Array
    stand_by: Array
    start_cost: Array  # of the hottest start
    lags: Array  # these three as in `StartUpCategories`
    surcharge: Array
    time_off: Array
    stop_cost: Array  # infinite where a stop is forbidden, which only the thermal oracle heeds
    weight: Array  # scales the piecewise curve
    breakpoints: Array  # (unit, segment + 1), padded with segments of no width
    slopes: Array  # (unit, segment), never falling

    def __len__(self) -> int:
        return len(self.min_up)

    @property
    def n_snapshots(self) -> int:
        return self.lower.shape[1]

    def take(self, index: Array) -> Units:
        return Units(**{f.name: getattr(self, f.name)[index] for f in fields(self)})

    @staticmethod
    def concatenate(groups: Sequence[Units]) -> Units:
        def joined(name: str) -> Array:
            arrays = [getattr(group, name) for group in groups]
            if name in ("breakpoints", "slopes"):
                width = max(a.shape[1] for a in arrays)
                arrays = [a[:, np.minimum(np.arange(width), a.shape[1] - 1)] for a in arrays]
            if name in ("lags", "surcharge"):
                width, unused = max(a.shape[-1] for a in arrays), NEVER if name == "lags" else 0
                arrays = [_widened(a, width, unused) for a in arrays]
            return np.concatenate(arrays)

        return Units(**{f.name: joined(f.name) for f in fields(Units)})

    @cached_property
    def categories(self) -> StartUpCategories:
        return StartUpCategories(
            self.lags, self.surcharge, self.time_off, self.initially_on, self.min_down
        )

    def start_costs(self, status: Array) -> Array:
        """Return what a start in each cell would cost, after these statuses."""
        return self.start_cost + self.categories.surcharges(status)

    @property
    def start_floor(self) -> Array:
        """The least output in the snapshot of a start that PyPSA's ramp-down row allows."""
        return _difference(self.stop_ramp, self.ramp_down)

    @cached_property
    def start_range(self) -> tuple[Array, Array]:
        """Limits on output in the snapshot of a start."""
        return np.maximum(self.lower, self.start_floor), np.minimum(self.upper, self.start_ramp)

    @cached_property
    def stop_range(self) -> tuple[Array, Array]:
        """Limits on output in the snapshot before a stop. PyPSA's ramp-up row gives the lower."""
        floor = np.roll(_difference(self.start_ramp, self.ramp_up), -1, axis=1)
        ceiling = np.roll(self.stop_ramp, -1, axis=1)
        return np.maximum(self.lower, floor), np.minimum(self.upper, ceiling)

    @cached_property
    def binding_ramps(self) -> tuple[Array, Array]:
        """The ramp limits between running snapshots, infinite where output limits imply them."""
        rise = self.upper - earlier(self.lower, 0.0)
        fall = earlier(self.upper, 0.0) - self.lower
        return (
            np.where(self.ramp_up < rise, self.ramp_up, np.inf),
            np.where(self.ramp_down < fall, self.ramp_down, np.inf),
        )

    def switches(self, status: Array) -> tuple[Array, Array]:
        """Return the starts and the stops of a commitment."""
        change = status - earlier(status, self.initially_on)
        return np.maximum(change, 0), np.maximum(-change, 0)

    def obligation(self, status: Array) -> Array:
        """Return the snapshot at which each cell's minimum time ends, and never before the next."""
        start, stop = self.switches(status)
        time = np.arange(self.n_snapshots)
        ends = np.where(start > 0, time + self.min_up[:, None], 0)
        ends = np.where(stop > 0, time + self.min_down[:, None], ends)
        return np.clip(np.maximum.accumulate(ends, axis=1), time + 1, self.n_snapshots)

    def segment_fill(self, dispatch: Array) -> Array:
        """Split output over the offer segments, cheapest first."""
        edges = self.breakpoints[:, None, :]
        return np.clip(dispatch[..., None] - edges[..., :-1], 0, np.diff(edges))

    def curve_cost(self, dispatch: Array, status: Array) -> Array:
        """Return the piecewise cost per hour."""
        return status * np.einsum("utk,uk->ut", self.segment_fill(dispatch), self.slopes)

    def cost(self, dispatch: Array, status: Array) -> Array:
        """Return the as-offered cost of a schedule in each snapshot."""
        start, stop = self.switches(status)
        running = (self.linear + self.quadratic * dispatch) * dispatch + self.stand_by * status
        switching = self.start_costs(status) * start + np.where(stop > 0, self.stop_cost, 0) * stop
        return running + switching + self.weight * self.curve_cost(dispatch, status)

    def violations(self, dispatch: Array, status: Array, slack: float = FEASIBILITY) -> Array:
        """Flag the cells in which a schedule with whole statuses leaves the feasible set."""
        on = status > 0
        start, stop = (a > 0 for a in self.switches(status))
        margin = slack * np.maximum(1.0, np.maximum(np.abs(self.lower), np.abs(self.upper)))

        def outside(lower: Array, upper: Array, value: Array = dispatch) -> Array:
            return (value < lower - margin) | (value > upper + margin)

        step = dispatch - earlier(dispatch, 0.0)
        too_soon = earlier(self.obligation(status), 0) > np.arange(self.n_snapshots)
        return (
            np.where(on, ~self.may_run, ~self.may_idle)
            | outside(self.lower * on, self.upper * on)
            | (start & outside(*self.start_range))
            | (stop & earlier(outside(*self.stop_range), False))
            | (on & ~start & outside(-self.ramp_down, self.ramp_up, step))
            | ((start | stop) & too_soon)
        )


def _difference(switch_ramp: Array, running_ramp: Array) -> Array:
    floor = np.full(switch_ramp.shape, -np.inf)
    return np.subtract(switch_ramp, running_ramp, out=floor, where=np.isfinite(running_ramp))


def _widened(values: Array, width: int, fill: int) -> Array:
    more = np.full((*values.shape[:-1], width - values.shape[-1]), fill)
    return np.concatenate([values, more], axis=-1)
