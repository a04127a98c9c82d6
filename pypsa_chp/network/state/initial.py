"""The state of units and storage before a window.

`unit_history` and `dispatch_before` read it exactly as PyPSA's model does. That reading can be
wrong, for instance where unsolved snapshots hold zeros. `InitialState` decides what the state truly
is, and prepares a copy of the network from which PyPSA reads just that.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.network import versions
from pypsa_chp.network.components import COMMITTABLE, CYCLIC, LEVELS, RAMPS
from pypsa_chp.network.data.solution import has_statuses, statuses_before, stored_series
from pypsa_chp.network.data.start_up_costs import longest_lag
from pypsa_chp.network.state.levels import ScheduleMode, StartingLevels, starting_levels
from pypsa_chp.network.state.provenance import Provenance
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import STORED

FOREVER = 10**6  # snapshots; longer than any minimum time


def ramp_series(component: str) -> str:
    """Name the stored series from which PyPSA starts the first ramp."""
    return "p" if component == "Generator" else "p0"


def history_length(window: Window, component: str) -> int:
    """Return how many snapshots before a window matter to the units' minimum times and lags."""
    times = np.array([window.static(component, f"min_{a}_time") for a in ("up", "down")], float)
    longest = np.nan_to_num(times[..., window.flagged(component, "committable")]).max(initial=1)
    return max(int(longest), longest_lag(window, component))


def _status_by_attributes(window: Window, component: str, lag: Array) -> Array:
    """Return the status `lag` snapshots back, by (scenario, name, lag), from the attributes alone.

    As in PyPSA, a positive `down_time_before` overrules `up_time_before`, and before that time the
    unit had the opposite status.
    """
    up, down = (window.static(component, f"{a}_time_before")[..., None] for a in ("up", "down"))
    return np.where(down > 0, lag > down, lag <= up).astype(float)


def _status_history(window: Window, component: str, length: int) -> Array:
    """Return the status 1, 2, ..., `length` snapshots back, over (scenario, name, lag).

    Stored results come first. `up_time_before` and `down_time_before` describe the time before
    those.
    """
    stored = statuses_before(window, component, length)
    lags = np.arange(1, length - stored.shape[2] + 1)
    return np.concatenate([stored, _status_by_attributes(window, component, lags)], axis=2)


@dataclass(frozen=True)
class UnitHistory:
    """What PyPSA's rows take from the time before a window. Arrays are over (scenario, name)."""

    status: Array  # from which starts and stops count; a stored one may be fractional or NaN
    ramp_status: Array  # from which the first ramp starts
    up_left: Array  # the snapshots for which a minimum up time still runs, if positive
    down_left: Array
    is_consistent: Array  # whether the stored statuses are whole, and obey those minimum times


def unit_history(window: Window, component: str) -> UnitHistory:
    min_up, min_down = (
        window.static(component, f"min_{a}_time").astype(float) for a in ("up", "down")
    )
    longest = np.fmax(min_up, min_down)[:, window.flagged(component, "committable")].max(initial=1)
    if versions.HAS_EARLIER_HISTORY:
        return UnitHistory(*versions.earlier_history(window, component, int(longest) + 1))
    history = _status_history(window, component, int(longest) + 1)
    is_whole = (np.minimum(np.abs(history), np.abs(history - 1)) <= STORED).all(axis=2)
    is_on = history > 0.5
    # By lag: for how much longer the minimum time of a start, or of a stop, at that lag runs.
    lags = 1 + np.arange(history.shape[2] - 1)
    up_left = np.where(is_on[..., :-1] > is_on[..., 1:], min_up[..., None] - lags, 0)
    down_left = np.where(is_on[..., :-1] < is_on[..., 1:], min_down[..., None] - lags, 0)
    obeys = (up_left > 0).sum(axis=2) <= is_on[..., 0]
    obeys &= (down_left > 0).sum(axis=2) <= ~is_on[..., 0]
    status = history[..., 0]
    return UnitHistory(status, status, up_left.max(axis=2), down_left.max(axis=2), is_whole & obeys)


def dispatch_before(window: Window, component: str, was_on: Array) -> Array:
    """Return the MW from which the first ramp starts, by (scenario, name). NaN leaves it free."""
    attribute, first = ramp_series(component), window.span.start
    if first and not window.n.c[component].dynamic[attribute].empty:
        return window.series(component, attribute, np.array([first - 1]))[..., 0]
    return np.where(was_on, window.static(component, "p_init").astype(float), 0.0)


@dataclass(frozen=True)
class InitialState:
    """How a window of the user's network begins."""

    provenance: Provenance
    levels: Mapping[str, StartingLevels]  # by storage component

    @classmethod
    def before(cls, provenance: Provenance, mode: ScheduleMode, *, rolling: bool = False) -> Self:
        """Decide the state before the provenance's window, for one call or for a rolled run."""
        present = provenance.window.present(LEVELS)
        levels = {c: starting_levels(provenance, c, mode, rolling=rolling) for c in present}
        return cls(provenance, levels)

    @property
    def follows_stored(self) -> bool:
        """Whether the window's stored solution, if any, began from these storage levels."""
        return all(levels.follows_stored for levels in self.levels.values())

    def same_as(self, other: InitialState) -> bool:
        """Tell whether another state of the same window leads to the same model."""
        return all(
            np.array_equal(getattr(levels, name), getattr(other.levels[c], name), equal_nan=True)
            for c, levels in self.levels.items()
            for name in ("level", "opens_cycle", "boundaries")
        )

    def warn_of_levels(self) -> None:
        """Warn where a new schedule starts from a level that the user may not expect."""
        for levels in self.levels.values():
            for text in levels.warnings:
                warn(text)

    def warn_of_gap(self) -> None:
        """Warn if the units' history reaches into unsolved snapshots that follow solved ones."""
        window = self.provenance.window
        earlier = self.provenance.stored[: window.positions[0]]
        if earlier.all() or not earlier.any():
            return
        gap = np.flatnonzero(~earlier)[-1]
        lengths = [history_length(window, c) for c in _components_with_history(window)]
        if len(earlier) - gap <= max(lengths, default=0):
            warn(
                f"The units' history reaches back to {window.all_snapshots[gap]}, which has no "
                "results. As in PyPSA, every unit counts as off there. Solve the snapshots in "
                "order, from the first."
            )

    @cached_property
    def window(self) -> Window:
        """The window on a network from which PyPSA reads this state: the user's, or else a copy."""
        given = self.provenance.window
        changed = [c for c, levels in self.levels.items() if _differs_from_inputs(given, c, levels)]
        if not (given.positions[0] or changed):
            return given
        window = given.copy()
        for component in changed:
            _set_levels(window, component, self.levels[component])
        for component in _components_with_history(window) if window.positions[0] else ():
            _complete_history(window, component, self.provenance.stored)
        return window


def _components_with_history(window: Window) -> Iterator[str]:
    """Yield the components in which some unit depends on its past."""
    for component in COMMITTABLE:
        c = window.n.c[component]
        ramps = [c.static[a] for a in RAMPS] + [c.dynamic[a] for a in RAMPS if a in c.dynamic]
        has_ramps = any(limits.notna().to_numpy().any() for limits in ramps)
        if has_ramps or window.flagged(component, "committable").any():
            yield component


def _differs_from_inputs(window: Window, component: str, levels: StartingLevels) -> bool:
    """Tell whether PyPSA would start the storages otherwise from the user's attributes."""
    initial = window.static(component, f"{LEVELS[component]}_initial").astype(float)
    same = np.array_equal(levels.level, initial, equal_nan=True)
    return bool(not same or levels.opens_cycle.any() or levels.boundaries.any())


def _set_levels(window: Window, component: str, levels: StartingLevels) -> None:
    """Set the initial levels, cyclic flags and standing losses on a working copy."""
    attribute = f"{LEVELS[component]}_initial"
    if window.multi_period and len(window.snapshots.unique("period")) > 1:
        moved = levels.level != window.static(component, attribute)
        restarts = window.flagged(component, f"{attribute}_per_period") & moved.any(axis=0)
        if restarts.any():
            raise PricingError(
                f"{component} {listing(map(repr, window.names(component)[restarts]))} would start "
                f"from its stored level, and from {attribute} in the next period, which PyPSA "
                "cannot model. Price one period at a time, or start with a period."
            )
    window.set_static(component, attribute, levels.level)
    for flag in (CYCLIC[component], f"{CYCLIC[component]}_per_period"):
        cyclic = window.static(component, flag).astype(bool)
        window.set_static(component, flag, cyclic & ~levels.opens_cycle)
    if levels.boundaries.any():
        loss = window.whole.series(component, "standing_loss")
        window.set_series(component, "standing_loss", np.where(levels.boundaries, 0.0, loss))


def _complete_history(window: Window, component: str, stored: Array) -> None:
    """Let the attributes describe the past of each unit that has no result before the window.

    PyPSA would read the zeros with which it fills unsolved snapshots as a unit that is off, and
    would lose the rows of a unit that was added after the last solve.
    """
    whole, first = window.whole, window.span.start
    tables, series = window.n.c[component].dynamic, ramp_series(component)
    if versions.HAS_EARLIER_HISTORY and _has_no_past(tables, stored, first):
        # Such a PyPSA does not fall back on the attributes. It is left to see no results at all.
        for attribute in ("status", series):
            tables[attribute] = tables[attribute].iloc[:, :0]
        return
    committable = window.flagged(component, "committable")
    # NaN in `status` and `output` marks a missing result. But a file leaves out a table that holds
    # nothing but its default, which is 1 for statuses and 0 for outputs.
    lacks_statuses = tables["status"].empty and has_statuses(window, component)
    status = stored_series(whole, component, "status", 1.0 if lacks_statuses else np.nan)
    output = stored_series(whole, component, series, np.nan)
    if tables[series].empty and stored.any():
        output[window.static(component, "p_nom_opt") > 0] = 0.0
    statuses, outputs = np.nan_to_num(status), np.nan_to_num(output)
    # If all results lie in or after the window, the zeros before it are PyPSA's filling. If there
    # is no result anywhere, they are a history that the user wrote by hand.
    if stored.any() and not stored[:first].any():
        status[:], output[:] = np.nan, np.nan

    unknown = np.isnan(status[..., first - 1])
    by_attributes = _status_by_attributes(window, component, first - np.arange(first))
    status[..., :first] = np.where(unknown[..., None], by_attributes, status[..., :first])
    was_on = (status[..., first - 1] > 0) | ~committable
    initial = np.where(was_on, window.static(component, "p_init").astype(float), 0.0)
    before = np.where(np.isnan(output[..., first - 1]), initial, output[..., first - 1])
    outputs[..., first - 1] = before
    window.set_series(component, series, outputs)
    if committable.any():
        statuses[..., :first] = np.nan_to_num(status[..., :first]) * committable[:, None]
        window.set_series(component, "status", statuses)
        _shift_attributes(window, component, first * unknown)


def _has_no_past(tables: Mapping[str, Any], stored: Array, first: int) -> bool:
    """Tell whether the snapshots before `first` have neither results nor a history by hand."""
    return bool(not stored[:first].any() and (stored.any() or tables["status"].empty))


def _shift_attributes(window: Window, component: str, steps: Array) -> None:
    """Make `up_time_before` and `down_time_before` describe the moment `steps` snapshots earlier.

    They described the start of the window, but PyPSA counts them back from the network's first
    snapshot once statuses are filled in up to the window. `steps` runs over (scenario, name).
    """
    up, down = (window.static(component, f"{a}_time_before") for a in ("up", "down"))
    was_off = down > 0
    left = np.where(was_off, down, up) - steps
    was_on, lasted = np.where(left > 0, ~was_off, was_off), np.where(left > 0, left, FOREVER)
    lasted = lasted * (was_off | (up > 0))  # with neither time given, none is made up
    window.set_static(component, "up_time_before", np.where(steps > 0, lasted * was_on, up))
    window.set_static(component, "down_time_before", np.where(steps > 0, lasted * ~was_on, down))
