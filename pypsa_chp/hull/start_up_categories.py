"""Start-up costs that depend on the time off, and their hull.

A *pause* lasts from a stop to the next start. Each step of the start-up cost is a kind of pause
with a least and a greatest length, and every pause is of one kind. Pauses of a kind may as well end
in the order in which they began, so sums over the recent stops describe their hull exactly
(Queyranne and Wolsey, 2017). The hottest kind is what the others leave, and needs no columns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.hull.algebra import Linear, Rows, Variables

NEVER = 10**9  # the lag of a step that a unit does not have


@dataclass(frozen=True)
class CategoryColumns:
    """Over (unit, snapshot, kind): one kind for each step, then the pause before the horizon."""

    begins: Array
    lasts: Array
    ends: Array

    def __iter__(self) -> Iterator[Array]:
        yield from (self.begins, self.lasts, self.ends)


@dataclass(frozen=True)
class StartUpCategories:
    lags: Array  # (unit, step): snapshots off, rising
    surcharge: Array  # (unit, snapshot, step): what such a start costs beyond the hottest
    time_off: Array  # (unit,): snapshots off just before the horizon
    was_on: Array  # (unit,): the status there
    min_down: Array  # (unit,), at least 1

    def take(self, index: Array) -> StartUpCategories:
        return StartUpCategories(**{f.name: getattr(self, f.name)[index] for f in fields(self)})

    @property
    def n_snapshots(self) -> int:
        return self.surcharge.shape[1]

    @cached_property
    def longest(self) -> Array:
        """Each unit's last lag, or 0."""
        return np.where(self.lags < NEVER, self.lags, 0).max(axis=1, initial=0)

    def off_so_far(self, status: Array) -> Array:
        """Count the snapshots for which each unit has been off, the present one included."""
        time = np.arange(self.n_snapshots)
        last_on = np.where(status > 0, time, -1 - self.time_off[:, None])
        return time - np.maximum.accumulate(last_on, axis=1)

    def surcharges(self, status: Array) -> Array:
        """Return what a start in each cell would cost beyond the hottest, after these statuses."""
        paid = np.zeros(status.shape)
        if self.lags.size:
            pause = earlier(self.off_so_far(status), self.time_off)
            for step, lag in enumerate(self.lags.T):
                paid = np.where(pause >= lag[:, None], self.surcharge[..., step], paid)
        return paid

    @cached_property
    def _shortest(self) -> Array:
        """The least length of a pause of each step, and NEVER if no such pause fits the horizon."""
        length = np.maximum(self.lags, self.min_down[:, None])
        return np.where(length < self.n_snapshots, length, NEVER)

    @cached_property
    def _too_long(self) -> Array:
        """The length from which a pause is of a later step; first for the hottest kind."""
        return np.pad(self._shortest, ((0, 0), (0, 1)), constant_values=NEVER)

    @cached_property
    def _may_begin(self) -> Array:
        """Flag, by (unit, kind), the pauses that can begin within the horizon."""
        return np.pad(self._shortest < self._too_long[:, 1:], ((0, 0), (0, 1)))

    @cached_property
    def _under_way(self) -> Array:
        """The share of each unit, by kind, that is in a pause as the horizon begins."""
        units, n_steps = np.arange(len(self.lags)), self.lags.shape[1]
        coldest = (self.lags < NEVER).sum(axis=1) - 1
        # A pause that is as cold as it gets is like any other of the last step.
        is_coldest = (self.time_off >= self.longest) & self._may_begin[units, coldest]
        matters = self._may_begin.any(axis=1) | self.ending_cost[..., -1].any(axis=1)
        share = np.zeros(self._may_begin.shape)
        share[units, np.where(is_coldest, coldest, n_steps)] = (1.0 - self.was_on) * matters
        return share

    @cached_property
    def ending_cost(self) -> Array:
        """The surcharge of the start that ends each kind of pause, by (unit, snapshot, kind)."""
        first = self.surcharges(np.zeros(self.surcharge.shape[:2]))
        return np.concatenate([self.surcharge, first[..., None]], axis=2)

    def cells(self) -> CategoryColumns:
        """Mark the columns that are needed."""
        exists = self._may_begin | (self._under_way > 0)
        begins, lasts = (
            np.repeat(kinds[:, None, :], self.n_snapshots, axis=1)
            for kinds in (self._may_begin, exists)
        )
        return CategoryColumns(begins, lasts, lasts)

    def values(self, status: Array) -> CategoryColumns:
        """Return the values of the columns for whole statuses."""
        time, is_off = np.arange(self.n_snapshots), status == 0
        so_far = self.off_so_far(status)
        next_on = np.where(is_off, self.n_snapshots, time)
        to_come = np.minimum.accumulate(next_on[:, ::-1], axis=1)[:, ::-1] - time - 1
        # A pause that outlasts the horizon counts as the nearest one that could end within it.
        length = np.minimum(np.maximum(so_far + to_come, self.min_down[:, None]), time[-1])
        fits = (length[..., None] >= self._too_long[:, None, :]).astype(int)
        of_step = -np.diff(fits, append=0)
        is_first = np.logical_and.accumulate(is_off, axis=1) & (self.was_on == 0)[:, None]
        lasts = np.where(is_first[..., None], self._under_way[:, None], of_step * is_off[..., None])
        change = np.diff(lasts, axis=1, prepend=self._under_way[:, None])
        return CategoryColumns(np.maximum(change, 0), lasts, np.maximum(-change, 0))

    def rows(
        self, v: Variables, columns: CategoryColumns, active: Array | bool = True
    ) -> Iterator[Rows]:
        """Yield the rows of units whose starts and stops are exact wherever they are `active`."""
        needed = self.cells().lasts
        if not needed.any():
            return
        is_first = np.arange(self.n_snapshots) == 0
        for kind in range(needed.shape[2]):
            begins, lasts, ends = (Linear.of(part[..., kind]) for part in columns)
            name, before = f"pause-{kind + 2}", np.outer(self._under_way[:, kind], is_first)
            logic = lasts - lasts.lag() - begins + ends
            yield Rows(f"{name}-logic", logic, "=", before, where=needed[..., kind])
            if (begun := self._may_begin[:, kind, None]).any():
                least, too_long = self._too_long[:, kind], self._too_long[:, kind + 1]
                yield Rows(f"{name}-shortest", begins.trailing_sum(least) - lasts, "<=", 0.0, begun)
                recent, is_bounded = _recent(begins, too_long)
                yield Rows(f"{name}-longest", lasts - recent, "<=", where=begun & is_bounded)

        begins, lasts, ends = (Linear.of(part) for part in columns)
        has_steps, has_begun = np.any(needed, axis=2), np.any(self._may_begin, axis=1)[:, None]
        hot_stop, not_hot = (v.stop - begins) * has_steps, v.status + lasts
        recent, is_bounded = _recent(hot_stop, self._too_long[:, 0])
        yield Rows("pause-1-begins", hot_stop, ">=", where=has_begun)
        yield Rows("pause-1-ends", v.start - ends, ">=", where=has_steps)
        shortest = hot_stop.trailing_sum(self.min_down) + not_hot
        yield Rows("pause-1-shortest", shortest, "<=", 1.0, where=has_steps)
        yield Rows("pause-1-longest", recent + not_hot, ">=", 1.0, where=is_bounded & active)

    def rows_beside_pypsas(
        self, v: Variables, columns: CategoryColumns, active: Array
    ) -> Iterator[Rows]:
        """Yield all rows for PyPSA's variables, whose starts and stops have lower limits alone."""
        where = active & self.cells().lasts.any(axis=2)
        was_on = np.outer(self.was_on, np.arange(self.n_snapshots) == 0)
        yield Rows("pause-logic", v.status - v.status.lag() - v.start + v.stop, "=", was_on, where)
        yield Rows("pause-start", v.start - v.status, "<=", where=where)
        yield from self.rows(v, columns, active)


def _recent(begins: Linear, too_long: Array) -> tuple[Linear, Array]:
    """Sum the stops whose pause may still last. Also flag the units in which that is a limit."""
    is_bounded = too_long < NEVER
    return begins.trailing_sum(np.where(is_bounded, too_long - 1, 0)), is_bounded[:, None]
