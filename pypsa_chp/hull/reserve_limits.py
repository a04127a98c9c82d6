"""The reserve that committable units may hold, and its rows.

A *slot* is one way to hold a product: while on, or, for a non-spinning one, while off. The *called*
output is what a unit would produce if all its reserve within the ramp were used, in one direction.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.hull.algebra import Linear, Rows, Variables
from pypsa_chp.hull.units import Units
from pypsa_chp.tolerances import FEASIBILITY

UP, DOWN, IDLE = 1, -1, 0  # how a slot's reserve would move the output; IDLE is up from off


@dataclass(frozen=True)
class ReserveLimits:
    """In MW of the unit's own output. A slot that a unit does not offer has no room."""

    least: Array  # (unit, snapshot, slot)
    most: Array
    way: Array  # (unit, slot)
    is_ramped: Array  # (unit, slot)
    idle_capacity: Array  # (unit, snapshot): what all slots share while the unit is off
    # (unit, snapshot): by how much called output may exceed the shut-down limit of a stop there
    stop_headroom: Array
    is_boundary: Array  # (snapshot,): a stop there was unforeseen, so it limits no earlier reserve

    @classmethod
    def none(cls, n_units: int, n_snapshots: int) -> ReserveLimits:
        amounts, kinds = np.zeros((n_units, n_snapshots, 0)), np.zeros((n_units, 0), dtype=bool)
        idle, boundaries = np.zeros((n_units, n_snapshots)), np.zeros(n_snapshots, dtype=bool)
        return cls(amounts, amounts, kinds.astype(int), kinds, idle, idle, boundaries)

    def take(self, index: Array) -> ReserveLimits:
        arrays = self.least, self.most, self.way, self.is_ramped, self.idle_capacity
        least, most, way, is_ramped, idle_capacity = (a[index] for a in arrays)
        headroom = self.stop_headroom[index]
        return ReserveLimits(least, most, way, is_ramped, idle_capacity, headroom, self.is_boundary)

    def slots(self, way: int, *, ramped: bool = False) -> Array:
        """Flag the slots of one way, or those of them within the ramp, over (unit, 1, slot)."""
        return ((self.way == way) & (self.is_ramped | (not ramped)))[:, None, :]

    def total(self, amounts: Array, way: int, *, ramped: bool = False) -> Array:
        """Add up amounts by (unit, snapshot, slot) over such slots."""
        return (amounts * self.slots(way, ramped=ramped)).sum(axis=2)

    def called(self, dispatch: Array, held: Array) -> tuple[Array, Array]:
        """Return the greatest and the least called output."""
        up, down = (self.total(held, way, ramped=True) for way in (UP, DOWN))
        return dispatch + up, dispatch - down

    def narrowed(self, units: Units) -> Units:
        """Take the reserve that units must hold off their output limits."""
        upper = np.minimum(units.upper, units.capacity - self.total(self.least, UP))
        lower = np.maximum(units.lower, units.floor + self.total(self.least, DOWN))
        may_run = units.may_run & (lower <= upper + FEASIBILITY)
        return replace(units, lower=np.minimum(lower, upper), upper=upper, may_run=may_run)

    def binding_ramps(self, units: Units) -> tuple[Array, Array]:
        """The ramp limits on called output, infinite where its other limits imply them."""
        has_up, has_down = (self.slots(way, ramped=True).any(axis=2) for way in (UP, DOWN))
        top = np.where(has_up, units.capacity, units.upper)
        bottom = np.where(has_down, units.floor, units.lower)
        rise, fall = top - earlier(units.lower, 0.0), earlier(units.upper, 0.0) - bottom
        return (
            np.where(units.ramp_up < rise, units.ramp_up, np.inf),
            np.where(units.ramp_down < fall, units.ramp_down, np.inf),
        )

    def ceilings(self, units: Units, way: int) -> tuple[Array, Array, Array]:
        """Return the most of `way` times the called output: always, at a start, before a stop."""
        if way == DOWN:
            always = -units.called_lower
            return always, np.minimum(always, -units.start_floor), always
        stop = np.where(self.is_boundary, np.inf, units.stop_ramp + self.stop_headroom)
        stop = np.roll(stop, -1, axis=1)
        always = units.called_upper
        return always, np.minimum(always, units.start_ramp), np.minimum(always, stop)

    def output_limits(self, status: Linear, columns: Array) -> Iterator[Rows]:
        """Yield the limits of each slot, and what the idle ones share. They need no `Units`."""
        is_offered, is_idle = columns >= 0, self.slots(IDLE)
        for slot in range(columns.shape[2]):
            held, least, most = (
                Linear.of(columns[..., slot]),
                self.least[..., slot],
                self.most[..., slot],
            )
            yield Rows(
                "reserve-least",
                held - status * least,
                ">=",
                where=is_offered[..., slot] & (least > 0),
            )
            is_limited = is_offered[..., slot] & np.isfinite(most)
            most = np.where(is_limited, most, 0.0)
            sign = np.where(is_idle[..., slot], 1.0, -1.0)
            yield Rows(
                "reserve-most", held + status * (sign * most), "<=", most * (sign > 0), is_limited
            )
        idle, offers = _sum(columns, is_idle)
        yield Rows(
            "reserve-idle", idle + status * self.idle_capacity, "<=", self.idle_capacity, offers
        )

    def room_rows(self, units: Units, v: Variables, columns: Array) -> Iterator[Rows]:
        """Yield the rows that lie within one snapshot."""
        yield from self.output_limits(v.status, columns)
        for way, end in ((UP, units.capacity), (DOWN, units.floor)):
            held, offers = _sum(columns, self.slots(way))
            yield Rows(
                "reserve-room", (v.dispatch - v.status * end) * way + held, "<=", where=offers
            )

    def ramp_rows(self, units: Units, v: Variables, columns: Array) -> Iterator[Rows]:
        """Yield the limits on called output."""
        # By way: the end of the room, and the output before a stop that leaves the ramp least.
        ends = {UP: (units.capacity, units.lower), DOWN: (units.floor, units.upper)}
        for (way, (end, before_stop)), ramp in zip(
            ends.items(), self.binding_ramps(units), strict=True
        ):
            held, offers = _sum(columns, self.slots(way, ramped=True))
            if not offers.any():
                continue
            called = v.dispatch * way + held
            always, at_start, at_stop = self.ceilings(units, way)
            start_cut, stop_cut = always - at_start, always - at_stop
            # A run of one snapshot must meet the tighter of the two limits, not their sum.
            shared = np.minimum(start_cut, stop_cut) * (units.min_up == 1)[:, None]
            is_tighter = offers & (np.minimum(at_start, at_stop) < way * end)
            for first, last, where in (
                (start_cut, stop_cut - shared, is_tighter),
                (start_cut - shared, stop_cut, is_tighter & (shared > 0)),
            ):
                reach = v.status * always - v.start * first - v.stop.lead() * last
                yield Rows("reserve-switch", called - reach, "<=", where=where)
            is_limited = offers & np.isfinite(ramp)
            reach = (v.status - v.start) * np.where(is_limited, ramp, 0.0) + v.start * at_start
            reach -= v.stop * (way * earlier(before_stop, 0.0))
            yield Rows(
                "reserve-ramp", called - v.dispatch.lag() * way - reach, "<=", where=is_limited
            )


def _sum(columns: Array, slots: Array) -> tuple[Linear, Array]:
    """Add up some slots. Also flag the cells that have any."""
    chosen = np.where(slots, columns, -1)
    return Linear.of(chosen), np.any(chosen >= 0, axis=2)
