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
from pypsa_chp.network.components import (
    CYCLIC,
    LEVELS,
)
from pypsa_chp.network.origin import Origin
from pypsa_chp.network.solution import stored_values
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import STORED

# "stored" takes the stored solution as it is, "auto" may come to settle it, and "solve" will not.
Purpose = Literal["stored", "auto", "solve"]


class Role(IntEnum):
    """What the initial level is to the stored solution. The numbers are kept in the record."""

    FIRST = 0  # the level before its first snapshot
    LEFT_OVER = 1  # a level of its own, handed on to a later window
    BY_HAND = 2  # the level that the user gave a later window
    NEW = 3  # set since the last solve


def kept_share(window: Window, component: str) -> Array:
    """Return the share of a level that each snapshot's standing loss leaves."""
    return (1 - window.series(component, "standing_loss")) ** window.hours("stores")


@dataclass(frozen=True)
class _Series:
    """One component's stored levels over all snapshots; NaN where there is none."""

    level: Array
    before: Array  # the level of the snapshot before
    carried: Array  # that level, less the standing loss
    opening: Array
    tolerance: Array  # (scenario, name)

    @classmethod
    def read(cls, origin: Origin, component: str) -> _Series:
        whole = origin.window.whole
        level = stored_values(whole, component, LEVELS[component])
        level = np.where(origin.stored & whole.active(component), level, np.nan)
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
    def seams(self) -> Array:
        """Where a level was handed on without its standing loss, as PyPSA does between windows."""
        return self.same(self.opening, self.before) & ~self.same(self.opening, self.carried)

    @cached_property
    def breaks(self) -> Array:
        """Where a snapshot does not follow on from the one before, under the present inputs."""
        known = ~np.isnan(self.opening - self.before)
        return known & ~self.same(self.opening, self.carried) & ~self.seams

    def opened_later_with(self, level: Array) -> Array:
        met = self.same(self.opening, level) | self.same(self.before, level)
        return np.any(met & ~np.isnan(self.before), axis=2)


@dataclass(frozen=True)
class Levels:
    """How one component's storages begin a window. Arrays run over (scenario, name)."""

    level: Array
    opened: Array  # cyclic storages that are to begin from `level` all the same
    seams: Array  # over all snapshots too: where the stored solution has no standing loss
    follows_stored: bool  # the stored solution of the window, if any, begins from these levels
    entries: dict[str, tuple[float, int, float]]  # for the record, once the window is solved
    caveats: list[str]  # for a schedule that is solved anew


def _keys(window: Window, component: str) -> list[str]:
    return [f"{component}/{label}" for label in window.index(component)]


def _roles(origin: Origin, component: str, series: _Series, initial: Array) -> tuple[Array, Array]:
    """Return each initial level's role, and the level before the first snapshot."""
    if origin.is_own:
        unknown = (np.nan, Role.NEW, np.nan)
        noted = [origin.record.levels.get(key, unknown) for key in _keys(origin.window, component)]
        seen, role, first = np.array(noted, dtype=float).T.reshape(3, *initial.shape)
        role = np.where(series.same(initial, seen), role, Role.NEW)
        return role, np.where(role == Role.LEFT_OVER, first, initial)
    began_first = series.same(series.first, initial)
    if (began_first | np.isnan(series.first)).all():
        return np.full(initial.shape, Role.FIRST), initial
    starts = [stretch.start for stretch in origin.last_solves]
    inside = np.ones(len(origin.stored), dtype=bool)
    inside[: max(starts, default=0) + 1] = False
    # After an edit of efficiencies, losses or inflows, the openings prove nothing.
    edited = series.breaks[..., inside].any(axis=2)
    role = np.select(
        [
            began_first,
            series.same(series.before[..., starts], initial).any(axis=2),
            series.same(series.opening[..., starts], initial).any(axis=2),
            edited & origin.stored[origin.window.positions[0]],
        ],
        [Role.FIRST, Role.LEFT_OVER, Role.BY_HAND, Role.FIRST],
        Role.NEW,
    )
    recoverable = (role == Role.LEFT_OVER) & ~series.breaks.any(axis=2)
    return role, np.where(recoverable, series.first, initial)


@np.errstate(invalid="ignore", divide="ignore")
def starting_levels(origin: Origin, component: str, purpose: Purpose, *, rolling: bool) -> Levels:
    window, series = origin.window, _Series.read(origin, component)
    start, end = window.positions[[0, -1]]
    attribute = f"{LEVELS[component]}_initial"
    initial = window.static(component, attribute).astype(float)
    role, first = _roles(origin, component, series, initial)
    stored_opening, carried = series.opening[..., start], series.carried[..., start]
    is_solved, has_past = ~np.isnan(stored_opening), ~np.isnan(carried)
    opened_with_initial = series.same(stored_opening, initial)
    used_later = series.opened_later_with(initial) & ~series.same(series.first, initial)
    repeats = is_solved.any() and (has_past | used_later).any() and origin.began_here
    rules = [
        ((purpose == "stored") & is_solved & (has_past | used_later), stored_opening),
        (role == Role.NEW, initial),
        (repeats & opened_with_initial, initial),
        (repeats & (purpose == "auto") & is_solved & (role == Role.BY_HAND), stored_opening),
        (~has_past, first),
        (~is_solved & (role == Role.BY_HAND), initial),
    ]
    level = np.select([applies for applies, _ in rules], [value for _, value in rules], carried)
    # A level that was worked back from the series carries its noise.
    level = np.where(series.same(level, initial) & (level != carried), initial, level)

    cyclic = window.static(component, CYCLIC[component]).astype(bool)
    if window.multi_period:
        cyclic = cyclic | window.static(component, f"{CYCLIC[component]}_per_period").astype(bool)
    wrapped = series.level[..., end] * kept_share(window, component)[..., 0]
    is_part = origin.stored.sum() > len(window.positions)
    opened = cyclic & is_solved & ~series.same(stored_opening, wrapped)
    opened &= purpose == "stored" and is_part and not rolling
    level = np.where(opened, stored_opening, np.where(cyclic, initial, level))

    fresh_start = ~has_past & series.same(level, initial)
    handed_on = series.same(series.before[..., start], initial) & ~series.same(
        series.first, initial
    )
    role_after = np.select(
        [fresh_start, role != Role.NEW, handed_on], [Role.FIRST, role, Role.LEFT_OVER], Role.BY_HAND
    )
    first_after = np.where(has_past, np.where(role == Role.NEW, series.first, first), level)
    notes = zip(
        _keys(window, component), initial.flat, role_after.flat, first_after.flat, strict=True
    )

    recovered = ~cyclic & ~has_past & ~series.same(level, initial)
    unproven = role == Role.LEFT_OVER
    if not origin.is_own and (used_later & ~cyclic).any() and not origin.last_solves:
        unproven = used_later
    return Levels(
        level,
        opened,
        series.seams
        & ~cyclic[..., None]
        & (purpose == "stored" or (rolling and purpose == "auto")),
        bool((cyclic | ~is_solved | series.same(level, stored_opening)).all()),
        {k: (float(a), int(r), float(f)) for k, a, r, f in notes if np.isfinite(a + f)},
        _caveats(window, component, recovered, unproven & fresh_start & ~cyclic),
    )


def _caveats(window: Window, component: str, recovered: Array, suspected: Array) -> list[str]:
    attribute = f"{LEVELS[component]}_initial"
    texts = (
        f"{attribute} holds the level of a later window, as PyPSA's rolling horizon leaves it. "
        "The level with which the stored solution began is used instead. To start from "
        f"{attribute}, set the stored {LEVELS[component]} to NaN.",
        f"{attribute} is used as it stands. It equals a later stored level, as after PyPSA's "
        "rolling horizon. If that is its source, set it back to the first level.",
    )
    return [
        f"{component} {listing(map(repr, window.names(component)[flags.any(axis=0)]))}: {text}"
        for flags, text in zip((recovered, suspected), texts, strict=True)
        if flags.any()
    ]
