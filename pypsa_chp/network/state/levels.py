"""The level from which each storage begins a window.

`state_of_charge_initial` and `e_initial` serve three ends in PyPSA: the level before the first
snapshot, a level that the user sets for the next window, and the level that the rolling horizon
leaves behind from its last window. The stored series tell which it is, since each snapshot's level
and flows imply the level with which that snapshot *opened*.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Literal

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.errors import listing
from pypsa_chp.network.components import CYCLIC, LEVELS
from pypsa_chp.network.data.solution import stored_values
from pypsa_chp.network.state.provenance import Provenance
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import STORED

# "stored" takes the stored solution as it is, "auto" may come to settle it, and "solve" will not.
ScheduleMode = Literal["stored", "auto", "solve"]


class LevelSource(IntEnum):
    """What the initial level is to the stored solution. The numbers are kept in the record."""

    FIRST = 0  # the level before its first snapshot
    LEFT_OVER = 1  # a level of its own, handed on to a later window
    BY_HAND = 2  # the level that the user gave a later window
    NEW = 3  # set since the last solve


def kept_share(window: Window, component: str) -> Array:
    """Return the share of a level that each snapshot's standing loss leaves."""
    return (1 - window.series(component, "standing_loss")) ** window.hours("stores")


@dataclass(frozen=True)
class _StoredLevels:
    """One component's stored levels over all snapshots; NaN where there is none."""

    level: Array
    before: Array  # the level of the snapshot before
    carried: Array  # that level, less the standing loss
    opening: Array
    tolerance: Array  # (scenario, name)

    @classmethod
    def read(cls, provenance: Provenance, component: str) -> _StoredLevels:
        whole = provenance.window.whole
        level = stored_values(whole, component, LEVELS[component])
        level = np.where(provenance.stored & whole.active(component), level, np.nan)
        if component == "Store":
            gain = -stored_values(whole, component, "p")
        else:
            out, into, spill = (
                stored_values(whole, component, a) for a in ("p_dispatch", "p_store", "spill")
            )
            gain = into * whole.series(component, "efficiency_store")
            gain -= out / whole.series(component, "efficiency_dispatch")
            gain += whole.series(component, "inflow") - spill
        before = earlier(level.reshape(-1, level.shape[2]), np.nan).reshape(level.shape)
        if whole.multi_period:
            periods = whole.snapshots.get_level_values("period")
            restarts = whole.flagged(component, f"{LEVELS[component]}_initial_per_period")
            before[:, np.outer(restarts, ~periods.duplicated())] = np.nan
        opening = level - gain * whole.hours("stores")
        tolerance = STORED * (1 + np.nan_to_num(np.abs(level)).max(axis=2))
        return cls(level, before, before * kept_share(whole, component), opening, tolerance)

    def same(self, a: Array, b: Array) -> Array:
        """Compare levels by storage, or by storage and snapshot."""
        if a.ndim == 2:
            return np.abs(a - b) <= self.tolerance
        return np.abs(a - (b if b.ndim == 3 else b[..., None])) <= self.tolerance[..., None]

    @cached_property
    def first(self) -> Array:
        """The level with which the first stored snapshot opened."""
        position = np.argmax(~np.isnan(self.opening), axis=2)
        return np.take_along_axis(self.opening, position[..., None], axis=2)[..., 0]

    @cached_property
    def boundaries(self) -> Array:
        """Where a level was handed on without its standing loss, as PyPSA does between windows."""
        return self.same(self.opening, self.before) & ~self.same(self.opening, self.carried)

    @cached_property
    def breaks(self) -> Array:
        """Where a snapshot does not follow on from the one before, under the present inputs."""
        known = ~np.isnan(self.opening - self.before)
        return known & ~self.same(self.opening, self.carried) & ~self.boundaries

    def opened_later_with(self, level: Array) -> Array:
        met = self.same(self.opening, level) | self.same(self.before, level)
        return np.any(met & ~np.isnan(self.before), axis=2)


@dataclass(frozen=True)
class StartingLevels:
    """How one component's storages begin a window. Arrays run over (scenario, name)."""

    level: Array
    opens_cycle: Array  # cyclic storages that are to begin from `level` all the same
    boundaries: Array  # over all snapshots too: where the stored solution has no standing loss
    follows_stored: bool  # the stored solution of the window, if any, begins from these levels
    record_entries: dict[str, tuple[float, int, float]]  # for the record, once the window is solved
    warnings: list[str]  # for a schedule that is solved anew


def _keys(window: Window, component: str) -> list[str]:
    return [f"{component}/{label}" for label in window.index(component)]


def _level_sources(
    provenance: Provenance, component: str, series: _StoredLevels, initial: Array
) -> tuple[Array, Array]:
    """Return each initial level's role, and the level before the first snapshot."""
    if provenance.is_own:
        unknown = (np.nan, LevelSource.NEW, np.nan)
        noted = [
            provenance.record.levels.get(key, unknown)
            for key in _keys(provenance.window, component)
        ]
        seen, source, first = np.array(noted, dtype=float).T.reshape(3, *initial.shape)
        source = np.where(series.same(initial, seen), source, LevelSource.NEW)
        return source, np.where(source == LevelSource.LEFT_OVER, first, initial)
    began_first = series.same(series.first, initial)
    if (began_first | np.isnan(series.first)).all():
        return np.full(initial.shape, LevelSource.FIRST), initial
    starts = [stretch.start for stretch in provenance.last_solves]
    inside = np.ones(len(provenance.stored), dtype=bool)
    inside[: max(starts, default=0) + 1] = False
    # After an edit of efficiencies, losses or inflows, the openings prove nothing.
    edited = series.breaks[..., inside].any(axis=2)
    source = np.select(
        [
            began_first,
            series.same(series.before[..., starts], initial).any(axis=2),
            series.same(series.opening[..., starts], initial).any(axis=2),
            edited & provenance.stored[provenance.window.positions[0]],
        ],
        [LevelSource.FIRST, LevelSource.LEFT_OVER, LevelSource.BY_HAND, LevelSource.FIRST],
        LevelSource.NEW,
    )
    recoverable = (source == LevelSource.LEFT_OVER) & ~series.breaks.any(axis=2)
    return source, np.where(recoverable, series.first, initial)


@np.errstate(invalid="ignore", divide="ignore")
def starting_levels(
    provenance: Provenance, component: str, mode: ScheduleMode, *, rolling: bool
) -> StartingLevels:
    start = _LevelEvidence.read(provenance, component)
    cyclic, settling = start.cyclic, mode == "stored"
    opens_cycle = start.is_part_of_cycle & (settling and not rolling)
    level = np.where(opens_cycle, start.stored, np.where(cyclic, start.initial, start.level(mode)))
    follows = cyclic | ~start.is_solved | start.series.same(level, start.stored)
    accepts_boundaries = settling or (rolling and mode == "auto")
    boundaries = start.series.boundaries & ~cyclic[..., None] & accepts_boundaries
    return StartingLevels(
        level,
        opens_cycle,
        boundaries,
        bool(follows.all()),
        start.notes(level),
        start.warnings(level),
    )


@dataclass(frozen=True)
class _LevelEvidence:
    """What is known of one component's storages at a window's first snapshot."""

    provenance: Provenance
    component: str
    series: _StoredLevels
    initial: Array
    source: Array
    first: Array  # the true level before the first snapshot
    stored: Array  # the level with which the stored solution opened the window
    carried: Array  # the stored level before the window, less the standing loss

    @classmethod
    def read(cls, provenance: Provenance, component: str) -> _LevelEvidence:
        series, position = _StoredLevels.read(provenance, component), provenance.window.positions[0]
        initial = provenance.window.static(component, f"{LEVELS[component]}_initial").astype(float)
        source, first = _level_sources(provenance, component, series, initial)
        here = series.opening[..., position], series.carried[..., position]
        return cls(provenance, component, series, initial, source, first, *here)

    @property
    def is_solved(self) -> Array:
        return ~np.isnan(self.stored)

    @property
    def has_past(self) -> Array:
        return ~np.isnan(self.carried)

    @cached_property
    def is_first(self) -> Array:
        """Where the stored series began from the initial level."""
        return self.series.same(self.series.first, self.initial)

    @cached_property
    def used_later(self) -> Array:
        """Where only a later snapshot can have opened with the initial level."""
        return self.series.opened_later_with(self.initial) & ~self.is_first

    @cached_property
    def cyclic(self) -> Array:
        window, flag = self.provenance.window, CYCLIC[self.component]
        flags = (flag, f"{flag}_per_period") if window.multi_period else (flag,)
        return np.any([window.static(self.component, a).astype(bool) for a in flags], axis=0)

    @property
    def is_part_of_cycle(self) -> Array:
        """Where the stored levels do not come full circle within the window."""
        window = self.provenance.window
        last = self.series.level[..., window.positions[-1]]
        closes = self.series.same(self.stored, last * kept_share(window, self.component)[..., 0])
        is_part = self.provenance.stored.sum() > len(window.positions)
        return self.cyclic & self.is_solved & ~closes & is_part

    def level(self, mode: ScheduleMode) -> Array:
        """Apply the first rule that holds. The manual lists them in this order."""
        is_open = self.is_solved & (self.has_past | self.used_later)
        repeats = is_open & (is_open.any() and self.provenance.began_here)
        by_hand = self.source == LevelSource.BY_HAND
        rules = [
            (is_open & (mode == "stored"), self.stored),
            (self.source == LevelSource.NEW, self.initial),
            (repeats & self.series.same(self.stored, self.initial), self.initial),
            (repeats & by_hand & (mode == "auto"), self.stored),
            (~self.has_past, self.first),
            (~self.is_solved & by_hand, self.initial),
        ]
        level = np.select(
            [holds for holds, _ in rules], [value for _, value in rules], self.carried
        )
        # A level that was worked back from the series carries its noise.
        is_initial = self.series.same(level, self.initial) & (level != self.carried)
        return np.where(is_initial, self.initial, level)

    def _begins_afresh(self, level: Array) -> Array:
        return ~self.has_past & self.series.same(level, self.initial)

    def notes(self, level: Array) -> dict[str, tuple[float, int, float]]:
        """Return the record's entries for when the window has been solved from this level."""
        before = self.series.before[..., self.provenance.window.positions[0]]
        handed_on = self.series.same(before, self.initial) & ~self.is_first
        is_new = self.source == LevelSource.NEW
        source = np.select(
            [self._begins_afresh(level), ~is_new, handed_on],
            [LevelSource.FIRST, self.source, LevelSource.LEFT_OVER],
            LevelSource.BY_HAND,
        )
        first = np.where(self.has_past, np.where(is_new, self.series.first, self.first), level)
        keys = _keys(self.provenance.window, self.component)
        record_entries = zip(keys, self.initial.flat, source.flat, first.flat, strict=True)
        return {
            k: (float(a), int(r), float(f)) for k, a, r, f in record_entries if np.isfinite(a + f)
        }

    def warnings(self, level: Array) -> list[str]:
        provenance, series = self.provenance, LEVELS[self.component]
        afresh = self._begins_afresh(level) & ~self.cyclic
        suspected = afresh & (self.source == LevelSource.LEFT_OVER)
        if (afresh & self.used_later).any() and not (provenance.is_own or provenance.last_solves):
            suspected = afresh & self.used_later
        texts = {
            "holds the level of a later window, as PyPSA's rolling horizon leaves it. The level "
            "with which the stored solution began is used instead. To prevent that, set the "
            f"stored {series} to NaN": ~self.has_past & ~self.cyclic & ~afresh & np.isfinite(level),
            "is used as it stands. It equals a later stored level, as after PyPSA's rolling "
            "horizon. If that is its source, set it back to the first level": suspected,
        }
        names = provenance.window.names(self.component)
        return [
            f"{self.component} {listing(map(repr, names[flags.any(axis=0)]))}: "
            f"{series}_initial {text}."
            for text, flags in texts.items()
            if flags.any()
        ]
