"""The level from which each storage begins a window.

PyPSA's `state_of_charge_initial` and `e_initial`, here the *initial level*, can mean three things:
the level before the first snapshot, a level that the user set for a later window, or the level that
`optimize_with_rolling_horizon` wrote there for its last window. The stored series tell which, since
the energy balance gives the *opening level* of each snapshot:

    opening[t] = level[t] - hours[t] * net charging[t]

Within one solve that is level[t-1] less the standing loss. In the first snapshot of a solve it is
the initial level, on which PyPSA charges no standing loss. All levels are in MWh.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Literal

import numpy as np

from pypsa_chp.arrays import Array, earlier
from pypsa_chp.errors import listing
from pypsa_chp.network.components import CYCLIC, LEVELS
from pypsa_chp.network.data.solution import stored_values
from pypsa_chp.network.state.provenance import Provenance
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import STORED

# The option `schedule`: settle the stored solution, settle it if it is up to date, or solve anew.
ScheduleMode = Literal["stored", "auto", "solve"]


class LevelSource(IntEnum):
    """Where the initial level came from. The numbers are stored in the record."""

    FIRST = 0  # it is the level before the first stored snapshot
    LEFT_OVER = 1  # it is a stored level that was handed on to a later window
    BY_HAND = 2  # the user set it for a later window, which was then solved
    NEW = 3  # the user set it after the last solve


def kept_share(window: Window, component: str) -> Array:
    """Return the share of a level that the standing loss leaves, by (scenario, name, snapshot)."""
    return (1 - window.series(component, "standing_loss")) ** window.hours("stores")


def _net_charging(window: Window, component: str) -> Array:
    """Return the MW by which the stored flows raise the level, over (scenario, name, snapshot)."""
    stored, series = partial(stored_values, window, component), partial(window.series, component)
    if component == "Store":
        return -stored("p")
    net = stored("p_store") * series("efficiency_store")
    net -= stored("p_dispatch") / series("efficiency_dispatch")
    return net + (series("inflow") - stored("spill"))


class _StoredLevels:
    """One component's stored levels, and the opening levels that they imply.

    Arrays run over (scenario, name, snapshot) for all the network's snapshots, unless noted. Levels
    are NaN where there is no result.
    """

    def __init__(self, provenance: Provenance, component: str) -> None:
        whole = provenance.window.whole
        level = stored_values(whole, component, LEVELS[component])
        self.level = level = np.where(provenance.stored & whole.active(component), level, np.nan)
        # The level of the snapshot before, as it is and less the standing loss.
        self.before = earlier(level.reshape(-1, level.shape[2]), np.nan).reshape(level.shape)
        if whole.multi_period:
            periods = whole.snapshots.get_level_values("period")
            restarts = whole.flagged(component, f"{LEVELS[component]}_initial_per_period")
            self.before[:, np.outer(restarts, ~periods.duplicated())] = np.nan
        self.carried = self.before * kept_share(whole, component)
        self.opening = opening = level - _net_charging(whole, component) * whole.hours("stores")

        # By (scenario, name): the tolerance, and the opening level of the first stored snapshot.
        self._tolerance = STORED * (1 + np.nan_to_num(np.abs(level)).max(axis=2))
        position = np.argmax(~np.isnan(opening), axis=2)
        self.first = np.take_along_axis(opening, position[..., None], axis=2)[..., 0]

        # At a window boundary, PyPSA's rolling horizon hands a level on without its standing loss.
        # At a break, a snapshot does not follow from the one before in either way.
        follows = self.same(opening, self.carried)
        self.boundaries = self.same(opening, self.before) & ~follows
        self.breaks = ~np.isnan(opening - self.before) & ~follows & ~self.boundaries

    def same(self, a: Array, b: Array) -> Array:
        """Compare levels within the tolerance. `b`, or both, may lack the axis of snapshots."""
        if a.ndim == 2:
            return np.abs(a - b) <= self._tolerance
        return np.abs(a - (b if b.ndim == 3 else b[..., None])) <= self._tolerance[..., None]

    def opened_later_with(self, level: Array) -> Array:
        """Flag the storages in which a snapshot after the first could have begun from `level`."""
        met = self.same(self.opening, level) | self.same(self.before, level)
        return np.any(met & ~np.isnan(self.before), axis=2)


@dataclass(frozen=True)
class StartingLevels:
    """How one component's storages begin a window. Arrays run over (scenario, name)."""

    level: Array
    opens_cycle: Array  # cyclic storages that are to begin from `level` all the same
    # Over all the network's snapshots too: the window boundaries of a stored rolled solution, at
    # which the model is to omit the standing loss as that solution did.
    boundaries: Array
    follows_stored: bool  # the stored solution of the window, if any, begins from these levels
    record_entries: dict[str, tuple[float, int, float]]  # for the record, once the window is solved
    warnings: list[str]  # to issue if a schedule is solved anew


def _keys(window: Window, component: str) -> list[str]:
    """Return the record's key for each (scenario, name)."""
    return [f"{component}/{label}" for label in window.index(component)]


def _level_sources(
    provenance: Provenance, component: str, series: _StoredLevels, initial: Array
) -> tuple[Array, Array]:
    """Return each initial level's `LevelSource`, and the true level before the first snapshot.

    After a solve of this package the record has both. After one of PyPSA's they are inferred, by
    comparing the initial level with the stored levels where that solve may have begun.
    """
    if provenance.is_own:
        keys, unknown = _keys(provenance.window, component), (np.nan, LevelSource.NEW, np.nan)
        entries = [provenance.record.levels.get(key, unknown) for key in keys]
        recorded, source, first = np.array(entries, dtype=float).T.reshape(3, *initial.shape)
        source = np.where(series.same(initial, recorded), source, LevelSource.NEW)
        return source, np.where(source == LevelSource.LEFT_OVER, first, initial)
    began_first = series.same(series.first, initial)
    if (began_first | np.isnan(series.first)).all():
        return np.full(initial.shape, LevelSource.FIRST), initial
    starts = [span.start for span in provenance.last_solves]
    # A break within the last solve shows an edit of efficiencies, losses or inflows. The opening
    # levels then prove nothing.
    edited = series.breaks[..., max(starts, default=0) + 1 :].any(axis=2)
    rules = [
        (began_first, LevelSource.FIRST),
        (series.same(series.before[..., starts], initial).any(axis=2), LevelSource.LEFT_OVER),
        (series.same(series.opening[..., starts], initial).any(axis=2), LevelSource.BY_HAND),
        (edited & provenance.stored[provenance.window.positions[0]], LevelSource.FIRST),
    ]
    conditions, sources = zip(*rules, strict=True)
    source = np.select(conditions, sources, LevelSource.NEW)
    recoverable = (source == LevelSource.LEFT_OVER) & ~series.breaks.any(axis=2)
    return source, np.where(recoverable, series.first, initial)


@np.errstate(invalid="ignore", divide="ignore")
def starting_levels(
    provenance: Provenance, component: str, mode: ScheduleMode, *, rolling: bool
) -> StartingLevels:
    """Decide from which levels the StorageUnits, or the Stores, begin the provenance's window."""
    start = _LevelEvidence(provenance, component)
    cyclic, series = start.cyclic, start.series
    opens_cycle = start.is_part_of_cycle() & (mode == "stored" and not rolling)
    level = np.where(opens_cycle, start.stored, np.where(cyclic, start.initial, start.level(mode)))
    follows_stored = bool((cyclic | ~start.is_solved | series.same(level, start.stored)).all())
    accepts_boundaries = mode == "stored" or (rolling and mode == "auto")
    boundaries = series.boundaries & ~cyclic[..., None] & accepts_boundaries
    entries, warnings = start.record_entries(level), start.warnings(level)
    return StartingLevels(level, opens_cycle, boundaries, follows_stored, entries, warnings)


class _LevelEvidence:
    """What is known of one component's storages at a window's first snapshot.

    Arrays run over (scenario, name).
    """

    def __init__(self, provenance: Provenance, component: str) -> None:
        self.provenance, self.component, window = provenance, component, provenance.window
        self.series = series = _StoredLevels(provenance, component)
        self.initial = window.static(component, f"{LEVELS[component]}_initial").astype(float)
        self.source, self.first = _level_sources(provenance, component, series, self.initial)
        # The stored solution's opening level in the window, and the one that its past implies.
        self.stored = series.opening[..., window.positions[0]]
        self.carried = series.carried[..., window.positions[0]]
        self.is_solved, self.has_past = ~np.isnan(self.stored), ~np.isnan(self.carried)
        # The initial level opened the first stored snapshot, or else only a later one.
        self.is_first = series.same(series.first, self.initial)
        self.used_later = series.opened_later_with(self.initial) & ~self.is_first
        flag = CYCLIC[component]
        flags = (flag, f"{flag}_per_period") if window.multi_period else (flag,)
        self.cyclic = np.any([window.static(component, a).astype(bool) for a in flags], axis=0)

    def is_part_of_cycle(self) -> Array:
        """Flag the cyclic storages whose stored cycle is longer than the window."""
        window = self.provenance.window
        last = self.series.level[..., window.positions[-1]]
        closes = self.series.same(self.stored, last * kept_share(window, self.component)[..., 0])
        is_part = self.provenance.stored.sum() > len(window.positions)
        return self.cyclic & self.is_solved & ~closes & is_part

    def level(self, mode: ScheduleMode) -> Array:
        """Return the level to begin from, by the first rule that applies, else the carried one.

        docs/workflows.md lists the rules in this order.
        """
        # In these storages the stored opening level need not be the initial level.
        may_differ = self.is_solved & (self.has_past | self.used_later)
        repeats_solve = may_differ & (may_differ.any() and self.provenance.began_here)
        by_hand = self.source == LevelSource.BY_HAND
        rules = [
            (may_differ & (mode == "stored"), self.stored),
            (self.source == LevelSource.NEW, self.initial),
            (repeats_solve & self.series.same(self.stored, self.initial), self.initial),
            (repeats_solve & by_hand & (mode == "auto"), self.stored),
            (~self.has_past, self.first),
            (~self.is_solved & by_hand, self.initial),
        ]
        conditions, levels = zip(*rules, strict=True)
        level = np.select(conditions, levels, self.carried)
        # A level that was worked back from the series has rounding errors, unlike the attribute.
        is_initial = self.series.same(level, self.initial) & (level != self.carried)
        return np.where(is_initial, self.initial, level)

    def _begins_afresh(self, level: Array) -> Array:
        return ~self.has_past & self.series.same(level, self.initial)

    def record_entries(self, level: Array) -> dict[str, tuple[float, int, float]]:
        """Return `SolveRecord.levels` for when the window has been solved from this level."""
        before = self.series.before[..., self.provenance.window.positions[0]]
        handed_on = self.series.same(before, self.initial) & ~self.is_first
        is_new = self.source == LevelSource.NEW
        if_new = np.where(handed_on, LevelSource.LEFT_OVER, LevelSource.BY_HAND)
        source = np.where(is_new, if_new, self.source)
        source[self._begins_afresh(level)] = LevelSource.FIRST
        first = np.where(self.has_past, np.where(is_new, self.series.first, self.first), level)
        keys = _keys(self.provenance.window, self.component)
        entries = zip(keys, self.initial.flat, source.flat, first.flat, strict=True)
        return {k: (float(a), int(s), float(f)) for k, a, s, f in entries if np.isfinite(a + f)}

    def warnings(self, level: Array) -> list[str]:
        """Say where the initial level is, or may be, left over from PyPSA's rolling horizon."""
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
