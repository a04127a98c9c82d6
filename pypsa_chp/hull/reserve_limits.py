"""The reserve that committable units may hold, and the rows that limit it.

The rows extend the spinning reserve of Hua and Baldick ("Ancillary Services") to several products,
to downward and non-spinning reserve, and to reserve that counts against the ramp limits.

A *slot* is a position on the last axis of the reserve arrays. Each product has one for the reserve
held while on, and a non-spinning product may have a second for the reserve held while off. The
*deployed output* is what a unit would produce if all its reserve within the ramp
(`Reserve.within_ramp`) were called in one direction.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, earlier
from pypsa_chp.hull.algebra import Linear, RowFamily, UnitVariables
from pypsa_chp.hull.units import Units
from pypsa_chp.tolerances import FEASIBILITY

# The direction in which a slot's reserve would move the output. UP and DOWN also serve as signs.
# IDLE is upward reserve from a unit that is off.
UP, DOWN, IDLE = 1, -1, 0


@dataclass(frozen=True)
class ReserveLimits:
    """What each unit may hold in each slot, in MW of its own output.

    Both limits are 0 in a slot that a unit does not offer. The argument `columns` of the methods
    holds the reserve's columns over (unit, snapshot, slot), with `ABSENT` in such slots.
    """

    least: Array  # (unit, snapshot, slot): must be held while on
    most: Array  # (unit, snapshot, slot): may be infinite
    direction: Array  # (unit, slot): UP, DOWN or IDLE
    is_ramped: Array  # (unit, slot): whether the reserve counts against the ramp limits
    idle_capacity: Array  # (unit, snapshot): what the IDLE slots share while the unit is off
    # (unit, snapshot of a stop): by how much the deployed output may exceed the shut-down limit
    stop_headroom: Array
    # (snapshot,): a later window of a rolled run begins here. The window before could not foresee
    # a stop in this snapshot, so that stop does not limit its reserve.
    is_boundary: Array

    @classmethod
    def none(cls, n_units: int, n_snapshots: int) -> ReserveLimits:
        """Return the limits of units without any slot."""
        amounts, flags = np.zeros((n_units, n_snapshots, 0)), np.zeros((n_units, 0), dtype=bool)
        zero, boundaries = np.zeros((n_units, n_snapshots)), np.zeros(n_snapshots, dtype=bool)
        return cls(amounts, amounts, flags.astype(int), flags, zero, zero, boundaries)

    @property
    def unit_arrays(self) -> dict[str, Array]:
        """The fields whose first axis is the unit, by name."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "is_boundary"}

    def take(self, index: Array) -> ReserveLimits:
        return replace(self, **{name: a[index] for name, a in self.unit_arrays.items()})

    def slots(self, direction: int, *, ramped: bool = False) -> Array:
        """Flag the slots of a direction, or only those within the ramp, over (unit, 1, slot)."""
        return ((self.direction == direction) & (self.is_ramped | (not ramped)))[:, None, :]

    def total(self, amounts: Array, direction: int, *, ramped: bool = False) -> Array:
        """Add up MW by (unit, snapshot, slot) over the `slots` of a direction."""
        return (amounts * self.slots(direction, ramped=ramped)).sum(axis=2)

    def column_sum(
        self, columns: Array, direction: int, *, ramped: bool = False, weight: Array | float = 1.0
    ) -> tuple[Linear, Array]:
        """Return the sum of the columns in the `slots` of a direction, and which cells have any."""
        chosen = np.where(self.slots(direction, ramped=ramped), columns, ABSENT)
        return Linear.of(chosen, weight), np.any(chosen >= 0, axis=2)

    def deployed_output(self, dispatch: Array, held: Array) -> tuple[Array, Array]:
        """Return the output with upward and with downward reserve deployed, by (unit, snapshot)."""
        up, down = (self.total(held, direction, ramped=True) for direction in (UP, DOWN))
        return dispatch + up, dispatch - down

    def narrowed(self, units: Units) -> Units:
        """Return the units with output limits that leave room for the reserve they must hold."""
        upper = np.minimum(units.upper, units.capacity - self.total(self.least, UP))
        lower = np.maximum(units.lower, units.floor + self.total(self.least, DOWN))
        may_run = units.may_run & (lower <= upper + FEASIBILITY)
        return replace(units, lower=np.minimum(lower, upper), upper=upper, may_run=may_run)

    def binding_ramps(self, units: Units) -> tuple[Array, Array]:
        """Return the ramp limits (up, down) on deployed output, infinite where they cannot bind."""
        has_up, has_down = (self.slots(d, ramped=True).any(axis=2) for d in (UP, DOWN))
        top = np.where(has_up, units.capacity, units.upper)
        return units.ramps_binding_within(np.where(has_down, units.floor, units.lower), top)

    def ceilings(self, units: Units, direction: int) -> tuple[Array, Array, Array]:
        """Return upper limits on `direction * deployed output`, in MW by (unit, snapshot).

        The three apply whenever the unit is on, in the snapshot of a start, and before a stop.
        """
        if direction == DOWN:
            always = -units.deployed_lower
            return always, np.minimum(always, -units.start_floor), always
        stop = np.where(self.is_boundary, np.inf, units.stop_ramp + self.stop_headroom)
        stop = np.roll(stop, -1, axis=1)
        always = units.deployed_upper
        return always, np.minimum(always, units.start_ramp), np.minimum(always, stop)

    def offer_rows(self, status: Linear, columns: Array) -> Iterator[RowFamily]:
        """Yield the rows that tie the reserve to the status. They need no `Units`."""
        is_offered, is_idle = columns >= 0, self.slots(IDLE)
        for slot in range(columns.shape[2]):
            held, offered = Linear.of(columns[..., slot]), is_offered[..., slot]
            least, most = self.least[..., slot], self.most[..., slot]
            # reserve >= least * status
            yield RowFamily(
                "reserve-least", held - status * least, ">=", where=offered & (least > 0)
            )
            # reserve <= most * status, or most * (1 - status) in an IDLE slot
            is_limited = offered & np.isfinite(most)
            most = np.where(is_limited, most, 0.0)
            sign = np.where(is_idle[..., slot], 1.0, -1.0)
            lhs = held + status * (sign * most)
            yield RowFamily("reserve-most", lhs, "<=", most * (sign > 0), is_limited)
        # all IDLE reserve <= idle_capacity * (1 - status)
        held, offered = self.column_sum(columns, IDLE)
        lhs = held + status * self.idle_capacity
        yield RowFamily("reserve-idle", lhs, "<=", self.idle_capacity, offered)

    def room_rows(self, units: Units, v: UnitVariables, columns: Array) -> Iterator[RowFamily]:
        """Yield the rows within one snapshot: the offers' limits, headroom and footroom."""
        yield from self.offer_rows(v.status, columns)
        for direction, limit in ((UP, units.capacity), (DOWN, units.floor)):
            # p + upward reserve <= capacity * status, and p - downward reserve >= floor * status
            held, offered = self.column_sum(columns, direction)
            lhs = (v.dispatch - v.status * limit) * direction + held
            yield RowFamily("reserve-room", lhs, "<=", where=offered)

    def ramp_rows(self, units: Units, v: UnitVariables, columns: Array) -> Iterator[RowFamily]:
        """Yield the start-up, shut-down and ramp limits on the deployed output."""
        rise, fall = self.binding_ramps(units)
        # `before_stop` is the output before a stop that makes the ramp row tightest.
        for direction, ramp, limit, before_stop in (
            (UP, rise, units.capacity, units.lower),
            (DOWN, fall, units.floor, units.upper),
        ):
            held, offered = self.column_sum(columns, direction, ramped=True)
            if not offered.any():
                continue
            deployed = v.dispatch * direction + held
            always, at_start, at_stop = self.ceilings(units, direction)
            start_cut, stop_cut = always - at_start, always - at_stop
            # A unit that is on for one snapshot must meet the tighter of two cuts, not their sum.
            shared = np.minimum(start_cut, stop_cut) * (units.min_up == 1)[:, None]
            is_tighter = offered & (np.minimum(at_start, at_stop) < direction * limit)
            for first, last, where in (
                (start_cut, stop_cut - shared, is_tighter),
                (start_cut - shared, stop_cut, is_tighter & (shared > 0)),
            ):
                # The ceiling is lower in the snapshot of a start, and in the one before a stop.
                ceiling = v.status * always - v.start * first - v.stop.lead() * last
                yield RowFamily("reserve-switch", deployed - ceiling, "<=", where=where)
            # The step from the output before to the deployed output stays within the ramp limit.
            is_limited = offered & np.isfinite(ramp)
            allowed = (v.status - v.start) * np.where(is_limited, ramp, 0.0) + v.start * at_start
            allowed -= v.stop * (direction * earlier(before_stop, 0.0))
            step = deployed - v.dispatch.lag() * direction
            yield RowFamily("reserve-ramp", step - allowed, "<=", where=is_limited)
