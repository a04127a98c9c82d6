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
    """The feasible schedules and the costs of committable units of fixed size.

    A *unit* is one committable Generator, Link or Process in one scenario. Its schedule is a status
    of 0 or 1 and an output `p` in each snapshot. The feasible set is exactly that of PyPSA's rows:

        lower[t] <= p[t] <= upper[t]                   while on, and p[t] = 0 while off
        -ramp_down[t] <= p[t] - p[t-1] <= ramp_up[t]   if on in both snapshots
        p[t] within `start_range`                      in the snapshot of a start
        p[t] within `stop_range`                       in the snapshot before a stop

    together with the minimum up and down times. The state before the horizon is folded in: the
    ramps into the first snapshot narrow its output limits, and an unfinished minimum time clears
    `may_run` or `may_idle`. A ramp limit is thus infinite in the first snapshot, and wherever else
    PyPSA has no row.

    Costs are terms of the objective, in the network's currency. All carry the probability of the
    scenario. All but those of starts and stops also carry the snapshot's weighting.

    Arrays run over (unit, snapshot) unless their comment gives other axes.
    """

    # Output limits, in MW.
    lower: Array  # the least output while on
    upper: Array  # the greatest output while on
    capacity: Array  # p_max_pu * p_nom: the limit on output plus upward reserve
    floor: Array  # p_min_pu * p_nom: the limit on output less downward reserve
    deployed_upper: Array  # `capacity` for reserve within the ramp, with the first ramp folded in
    deployed_lower: Array  # likewise for `floor`

    # Ramp limits, in MW.
    ramp_up: Array  # the greatest rise from the snapshot before to this one
    ramp_down: Array  # the greatest fall
    start_ramp: Array  # the greatest output in this snapshot, if the unit starts in it
    stop_ramp: Array  # the greatest output in the snapshot before, if the unit stops in this one

    # Commitment.
    may_run: Array  # False where the unit must be off
    may_idle: Array  # False where it must be on
    min_up: Array  # (unit,): the minimum up time in snapshots, at least 1
    min_down: Array  # (unit,): the minimum down time in snapshots, at least 1
    initially_on: Array  # (unit,): whether the unit is on just before the horizon

    # Costs.
    linear: Array  # per MW; 0 for a unit with an offer curve
    quadratic: Array  # per MW squared
    stand_by: Array  # of being on: the no-load cost
    start_cost: Array  # of a start in the hottest category
    lags: Array  # (unit, step): the snapshots off from which a colder category applies, or NEVER
    surcharge: Array  # (unit, snapshot, step): what such a start costs beyond `start_cost`
    time_off: Array  # (unit,): the snapshots off just before the horizon
    stop_cost: Array  # infinite where a stop is forbidden, which only the thermal oracle heeds

    # The convex piecewise linear offer curve. It costs nothing at its first breakpoint.
    weight: Array  # probability times snapshot weighting, which `slopes` do not carry
    breakpoints: Array  # (unit, segment + 1): MW, padded with segments of no width
    slopes: Array  # (unit, segment): per MWh, never falling

    def __len__(self) -> int:
        return len(self.min_up)

    @property
    def n_snapshots(self) -> int:
        return self.lower.shape[1]

    def take(self, index: Array) -> Units:
        return Units(**{f.name: getattr(self, f.name)[index] for f in fields(self)})

    @staticmethod
    def concatenate(groups: Sequence[Units]) -> Units:
        """Join groups of units, padded to the same numbers of segments and of steps."""
        if len(groups) == 1:
            return groups[0]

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
        """The least output in the snapshot of a start, in MW.

        PyPSA's ramp-down row also applies there, where it reads `p >= stop_ramp - ramp_down`.
        """
        return _reverse_ramp_floor(self.stop_ramp, self.ramp_down)

    @cached_property
    def start_range(self) -> tuple[Array, Array]:
        """The least and the greatest output in a snapshot in which the unit starts, in MW."""
        return np.maximum(self.lower, self.start_floor), np.minimum(self.upper, self.start_ramp)

    @cached_property
    def stop_range(self) -> tuple[Array, Array]:
        """The least and the greatest output in a snapshot after which the unit stops, in MW.

        PyPSA's ramp-up row also applies at a stop, where it reads `p >= start_ramp - ramp_up`.
        """
        floor = np.roll(_reverse_ramp_floor(self.start_ramp, self.ramp_up), -1, axis=1)
        ceiling = np.roll(self.stop_ramp, -1, axis=1)
        return np.maximum(self.lower, floor), np.minimum(self.upper, ceiling)

    @cached_property
    def binding_ramps(self) -> tuple[Array, Array]:
        """`ramp_up` and `ramp_down`, infinite where the output limits imply them."""
        return self.ramps_binding_within(self.lower, self.upper)

    def ramps_binding_within(self, bottom: Array, top: Array) -> tuple[Array, Array]:
        """Return `ramp_up` and `ramp_down`, infinite where no step into this range breaks them."""
        rise, fall = top - earlier(self.lower, 0.0), earlier(self.upper, 0.0) - bottom
        return (
            np.where(self.ramp_up < rise, self.ramp_up, np.inf),
            np.where(self.ramp_down < fall, self.ramp_down, np.inf),
        )

    def switches(self, status: Array) -> tuple[Array, Array]:
        """Return the starts and the stops that statuses imply, all over (unit, snapshot)."""
        change = status - earlier(status, self.initially_on)
        return np.maximum(change, 0), np.maximum(-change, 0)

    def min_time_ends(self, status: Array) -> Array:
        """Return, by (unit, snapshot), the first later snapshot in which the unit may switch.

        That is where the present minimum up or down time ends, or else the end of the horizon.
        """
        start, stop = self.switches(status)
        time = np.arange(self.n_snapshots)
        ends = np.where(start > 0, time + self.min_up[:, None], 0)
        ends = np.where(stop > 0, time + self.min_down[:, None], ends)
        return np.clip(np.maximum.accumulate(ends, axis=1), time + 1, self.n_snapshots)

    def segment_fill(self, dispatch: Array) -> Array:
        """Split output over the offer segments, cheapest first: MW by (unit, snapshot, segment)."""
        edges = self.breakpoints[:, None, :]
        return np.clip(dispatch[..., None] - edges[..., :-1], 0, np.diff(edges))

    def curve_cost(self, dispatch: Array, status: Array) -> Array:
        """Return the cost per hour on the offer curve, by (unit, snapshot) and without `weight`."""
        return status * np.einsum("utk,uk->ut", self.segment_fill(dispatch), self.slopes)

    def cost(self, dispatch: Array, status: Array) -> Array:
        """Return the as-offered cost of a schedule, by (unit, snapshot)."""
        start, stop = self.switches(status)
        running = (self.linear + self.quadratic * dispatch) * dispatch + self.stand_by * status
        switching = self.start_costs(status) * start + np.where(stop > 0, self.stop_cost, 0) * stop
        return running + switching + self.weight * self.curve_cost(dispatch, status)

    def violations(self, dispatch: Array, status: Array, slack: float = FEASIBILITY) -> Array:
        """Flag, by (unit, snapshot), where a schedule with statuses of 0 and 1 is infeasible.

        `slack` is a share of the unit's larger output limit, or of 1 MW if that is more.
        """
        on = status > 0
        start, stop = (a > 0 for a in self.switches(status))
        margin = slack * np.maximum(1.0, np.maximum(np.abs(self.lower), np.abs(self.upper)))

        def outside(lower: Array, upper: Array, value: Array = dispatch) -> Array:
            return (value < lower - margin) | (value > upper + margin)

        step = dispatch - earlier(dispatch, 0.0)
        too_soon = earlier(self.min_time_ends(status), 0) > np.arange(self.n_snapshots)
        return (
            np.where(on, ~self.may_run, ~self.may_idle)
            | outside(self.lower * on, self.upper * on)
            | (start & outside(*self.start_range))
            | (stop & earlier(outside(*self.stop_range), False))
            | (on & ~start & outside(-self.ramp_down, self.ramp_up, step))
            | ((start | stop) & too_soon)
        )


def _reverse_ramp_floor(switch_ramp: Array, running_ramp: Array) -> Array:
    """Return `switch_ramp - running_ramp`, or minus infinity where PyPSA has no ramp row."""
    floor = np.full(switch_ramp.shape, -np.inf)
    return np.subtract(switch_ramp, running_ramp, out=floor, where=np.isfinite(running_ramp))


def _widened(values: Array, width: int, fill: int) -> Array:
    """Pad the last axis to this width."""
    more = np.full((*values.shape[:-1], width - values.shape[-1]), fill)
    return np.concatenate([values, more], axis=-1)
