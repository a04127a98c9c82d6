"""One scheme's prices in the windows so far, each for its final snapshots."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.grid.limits import LimitPrices, keys_per_case
from pypsa_chp.results.margins.table import COLUMNS, within
from pypsa_chp.rolling.job import Outcome, limits_in, row_keys
from pypsa_chp.rolling.windows import Windows


class RolledPrices:
    """The duals, ranges and limit prices of one scheme, gathered from the windows.

    Snapshots are counted from the start of the run, or from a position `origin` in it.
    """

    def __init__(self, windows: Windows, scheme: str) -> None:
        self._windows, self._scheme = windows, scheme
        self._duals: dict[int, pd.Series] = {}  # by window; indexed by `row_keys`
        self._ranges: dict[int, pd.DataFrame] = {}  # likewise, with a column for each end
        self._limits: dict[int, LimitPrices | None] = {}
        self._margins: dict[int, Array] = {}  # the marginal participants
        self.uplift: dict[int, float] = {}  # by window, with its look-ahead
        scenarios = len(windows.request.window.probability)
        self._keys_per_snapshot = scenarios * keys_per_case(len(windows.whole.formulation.branches))

    def record(self, i: int, outcome: Outcome, origin: int) -> None:
        """Keep window i's final snapshots, from an outcome whose market begins at `origin`."""
        start = self._windows.starts[i]
        stop, keys = start + self._windows.kept(i), row_keys(outcome, origin)
        time = np.maximum(*(keys.get_level_values(name) for name in ("snapshot", "since")))
        kept = (time >= start) & (time < stop)
        self._duals[i] = pd.Series(outcome[f"duals-{self._scheme}"][kept], keys[kept])
        if (ranges := outcome.get(f"ranges-{self._scheme}")) is not None:
            self._ranges[i] = pd.DataFrame(ranges.T[kept], keys[kept])
        # A window from an earlier release's checkpoint has none.
        margins = outcome.get(f"margins-{self._scheme}", np.zeros((0, len(COLUMNS))))
        self._margins[i] = within(margins, start, stop, origin)
        self.uplift[i] = float(outcome.get(f"uplift-{self._scheme}", np.nan))
        limits, step = limits_in(outcome, self._scheme), self._keys_per_snapshot
        self._limits[i] = limits and limits.shifted(origin * step).between(
            start * step, stop * step
        )

    def duals(self, windows: Iterable[int], origin: int = 0) -> pd.Series:
        """Return these windows' duals from `origin` on."""
        duals = pd.concat([self._duals[i] for i in windows])
        keys = duals.index.to_frame(index=False)
        seen = (keys[["snapshot", "since"]].max(axis=1) >= origin).to_numpy()
        return pd.Series(duals.to_numpy()[seen], row_keys(keys[seen], -origin))

    def ranges(self, keys: pd.MultiIndex) -> Array | None:
        """Return the ranges of these rows of the whole run, if the scheme has any."""
        return pd.concat(self._ranges.values()).reindex(keys).to_numpy().T if self._ranges else None

    def margins(self) -> Array:
        """Return the marginal participants of the whole run, each as its window found it."""
        return np.concatenate([self._margins[i] for i in sorted(self._margins)])

    def limits(self, windows: Iterable[int], origin: int = 0) -> LimitPrices | None:
        """Return the limit prices behind these windows' duals, unless one of them has none."""
        parts = [self._limits[i] for i in windows]
        if any(part is None for part in parts):
            return None
        limits = LimitPrices.joined(filter(None, parts)).shifted(-origin * self._keys_per_snapshot)
        return limits.take(limits.keys >= 0)
