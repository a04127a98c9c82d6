"""Start-up costs that depend on the time off, and their hull (Queyranne and Wolsey, 2017).

An *off-interval* lasts from a stop to the next start. Its length puts it in one *start-up
category*, from the hottest to the coldest, and each category has a least and a greatest length.
The off-intervals of one category may as well end in the order in which they began, so sums over
the recent stops describe their hull exactly. The hottest category is what the others leave, and
needs no columns.

A *step* is a category other than the hottest, as given by `start_up_lag2`, `start_up_lag3`, ...
The axis `category` has one entry for each step, and a last one for the *initial* off-interval,
which is under way as the horizon begins. Row names call an off-interval a "pause", and number the
categories from 1 for the hottest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.hull.algebra import Linear, RowFamily, UnitVariables

NEVER = 10**9  # the lag of a step that a unit does not have


class CategoryColumns(NamedTuple):
    """The variables of the off-intervals, each over (unit, snapshot, category).

    The arrays hold their columns, their values, or flags for where they exist.
    """

    begins: Array  # the unit stops, for an off-interval of this category
    lasts: Array  # it is off, in such an interval
    ends: Array  # it starts, after such an interval


@dataclass(frozen=True)
class StartUpCategories:
    """The start-up categories of some units. Times count snapshots."""

    lags: Array  # (unit, step): the time off from which the step applies; rising, then NEVER
    surcharge: Array  # (unit, snapshot, step): what such a start costs beyond the hottest
    time_off: Array  # (unit,): the time off just before the horizon
    was_on: Array  # (unit,): the status just before the horizon
    min_down: Array  # (unit,): the minimum down time, at least 1

    def take(self, index: Array) -> StartUpCategories:
        return StartUpCategories(**{f.name: getattr(self, f.name)[index] for f in fields(self)})

    @property
    def n_snapshots(self) -> int:
        return self.surcharge.shape[1]

    @cached_property
    def longest(self) -> Array:
        """The lag of each unit's coldest step, or 0 if it has no steps."""
        return np.where(self.lags < NEVER, self.lags, 0).max(axis=1, initial=0)

    def off_so_far(self, status: Array) -> Array:
        """Count, by (unit, snapshot), the time since the unit was last on, which is 0 while on."""
        time = np.arange(self.n_snapshots)
        last_on = np.where(status > 0, time, -1 - self.time_off[:, None])
        return time - np.maximum.accumulate(last_on, axis=1)

    def surcharges(self, status: Array) -> Array:
        """Return what a start in each cell would cost beyond the hottest, after these statuses."""
        paid = np.zeros(status.shape)
        if self.lags.size:
            time_off = earlier(self.off_so_far(status), self.time_off)
            for step, lag in enumerate(self.lags.T):
                paid = np.where(time_off >= lag[:, None], self.surcharge[..., step], paid)
        return paid

    @cached_property
    def _min_length(self) -> Array:
        """The least length of an off-interval, by (unit, category), which is too long for hotter.

        It is NEVER where no such interval fits into the horizon, and in the last entry.
        """
        length = np.maximum(self.lags, self.min_down[:, None])
        length = np.where(length < self.n_snapshots, length, NEVER)
        return np.pad(length, ((0, 0), (0, 1)), constant_values=NEVER)

    @cached_property
    def _may_begin(self) -> Array:
        """Flag, by (unit, category), the off-intervals that can begin within the horizon."""
        return np.pad(self._min_length[:, :-1] < self._min_length[:, 1:], ((0, 0), (0, 1)))

    @cached_property
    def _under_way(self) -> Array:
        """The value of `lasts` just before the horizon, by (unit, category)."""
        units, initial = np.arange(len(self.lags)), self.lags.shape[1]
        coldest = (self.lags < NEVER).sum(axis=1) - 1
        # An initial off-interval that is as cold as it gets is like any other of the last step.
        is_coldest = (self.time_off >= self.longest) & self._may_begin[units, coldest]
        matters = self._may_begin.any(axis=1) | self.ending_cost[..., initial].any(axis=1)
        share = np.zeros(self._may_begin.shape)
        share[units, np.where(is_coldest, coldest, initial)] = (1.0 - self.was_on) * matters
        return share

    @cached_property
    def ending_cost(self) -> Array:
        """The cost of the variable `ends`, by (unit, snapshot, category): the start's surcharge."""
        initial = self.surcharges(np.zeros(self.surcharge.shape[:2]))
        return np.concatenate([self.surcharge, initial[..., None]], axis=2)

    def cells(self) -> CategoryColumns:
        """Flag the variables that need a column."""
        exists = self._may_begin | (self._under_way > 0)
        begins, lasts = (
            np.repeat(flags[:, None, :], self.n_snapshots, axis=1)
            for flags in (self._may_begin, exists)
        )
        return CategoryColumns(begins, lasts, lasts)

    def values(self, status: Array) -> CategoryColumns:
        """Return the values of the variables for statuses of 0 and 1, by (unit, snapshot)."""
        time, is_off = np.arange(self.n_snapshots), status == 0
        so_far = self.off_so_far(status)
        next_on = np.where(is_off, self.n_snapshots, time)
        to_come = np.minimum.accumulate(next_on[:, ::-1], axis=1)[:, ::-1] - time - 1
        # An off-interval that outlasts the horizon counts as the nearest that could end within it.
        length = np.minimum(np.maximum(so_far + to_come, self.min_down[:, None]), time[-1])
        is_reached = (length[..., None] >= self._min_length[:, None, :]).astype(int)
        in_category = -np.diff(is_reached, append=0) * is_off[..., None]  # the coldest reached
        is_initial = np.logical_and.accumulate(is_off, axis=1) & (self.was_on == 0)[:, None]
        lasts = np.where(is_initial[..., None], self._under_way[:, None], in_category)
        change = np.diff(lasts, axis=1, prepend=self._under_way[:, None])
        return CategoryColumns(np.maximum(change, 0), lasts, np.maximum(-change, 0))

    def rows(
        self, v: UnitVariables, columns: CategoryColumns, active: Array | bool = True
    ) -> Iterator[RowFamily]:
        """Yield the hull's rows. Other rows must make `v.start` and `v.stop` exact.

        `active` flags the cells in which a unit exists.
        """
        needed = self.cells().lasts
        if not needed.any():
            return
        is_first = np.arange(self.n_snapshots) == 0
        for k in range(needed.shape[2]):
            begins, lasts, ends = (Linear.of(part[..., k]) for part in columns)
            name, before = f"pause-{k + 2}", np.outer(self._under_way[:, k], is_first)
            # lasts[t] - lasts[t-1] = begins[t] - ends[t]
            logic = lasts - lasts.lag() - begins + ends
            yield RowFamily(f"{name}-logic", logic, "=", before, where=needed[..., k])
            if (begun := self._may_begin[:, k, None]).any():
                least, too_long = self._min_length[:, k], self._min_length[:, k + 1]
                # An interval that began within its least length still lasts.
                yield RowFamily(
                    f"{name}-shortest", begins.trailing_sum(least) - lasts, "<=", 0.0, begun
                )
                # An interval that still lasts began within its greatest length.
                recent, is_bounded = _recent(begins, too_long)
                yield RowFamily(f"{name}-longest", lasts - recent, "<=", where=begun & is_bounded)

        # The hottest category's variables are stop - begins, 1 - status - lasts and start - ends.
        begins, lasts, ends = (Linear.of(part) for part in columns)
        has_steps, has_begun = np.any(needed, axis=2), np.any(self._may_begin, axis=1)[:, None]
        hot_stop, not_hot = (v.stop - begins) * has_steps, v.status + lasts
        recent, is_bounded = _recent(hot_stop, self._min_length[:, 0])
        # Its stops and its starts are not negative.
        yield RowFamily("pause-1-begins", hot_stop, ">=", where=has_begun)
        yield RowFamily("pause-1-ends", v.start - ends, ">=", where=has_steps)
        # Its intervals last for the minimum down time at least.
        shortest = hot_stop.trailing_sum(self.min_down) + not_hot
        yield RowFamily("pause-1-shortest", shortest, "<=", 1.0, where=has_steps)
        # They end before the first step applies.
        yield RowFamily("pause-1-longest", recent + not_hot, ">=", 1.0, where=is_bounded & active)

    def rows_on_pypsa_variables(
        self, v: UnitVariables, columns: CategoryColumns, active: Array
    ) -> Iterator[RowFamily]:
        """Yield `rows` after two that make starts and stops exact. PyPSA only bounds them below."""
        where = active & self.cells().lasts.any(axis=2)
        was_on = np.outer(self.was_on, np.arange(self.n_snapshots) == 0)
        # status[t] - status[t-1] = start[t] - stop[t]
        yield RowFamily(
            "pause-logic", v.status - v.status.lag() - v.start + v.stop, "=", was_on, where
        )
        # A unit that starts is on.
        yield RowFamily("pause-start", v.start - v.status, "<=", where=where)
        yield from self.rows(v, columns, active)


def _recent(begins: Linear, too_long: Array) -> tuple[Linear, Array]:
    """Sum the stops whose off-interval is not yet `too_long`, a length by unit.

    Also flag, over (unit, 1), the units that have such a length.
    """
    is_bounded = too_long < NEVER
    return begins.trailing_sum(np.where(is_bounded, too_long - 1, 0)), is_bounded[:, None]
