"""A deterministic work limit: it ends a MILP's search at the same point on every machine."""

from __future__ import annotations

import threading
from bisect import bisect_right

import numpy as np

# Units of work, fitted to HiGHS's seconds on the benchmark's cases, which they meet within 25 %.
SOLVE = 0.01  # for each solve
PIVOT = 5.5e-7  # for each simplex iteration, times the square root of the matrix's entries
TICK, TICK_PER_ENTRY = 2e-4, 1.8e-7  # for each round of cuts or node, and for each entry there
WARM = 0.5  # the share of a node's work that is left without cuts, propagation and heuristics


class WorkLimit:
    """Counts the `work` of HiGHS's solves, and ends a MILP once that exceeds the `budget`.

    Work is computed from iteration counts and matrix sizes. One unit takes a recent core about a
    second. Another thread may end the solves early by setting `stop`, and may read their progress.
    """

    def __init__(self, stop: threading.Event, budget: float = np.inf) -> None:
        self.stop, self.work, self._budget = stop, 0.0, budget
        self._bounds = [(0.0, -np.inf)]  # the work at which the best bound rose, and that bound

    @property
    def is_over(self) -> bool:
        """Whether a MILP's search should end."""
        return self.stop.is_set() or self.work > self._budget

    def tick(self, entries: int, bound: float) -> None:
        """Count a round of cuts or a node, on a matrix of so many entries, and note the bound."""
        self.work += TICK + TICK_PER_ENTRY * entries
        if self._bounds[-1][1] < bound < np.inf:
            self._bounds.append((self.work, bound))

    def add(self, entries: int, pivots: int) -> None:
        """Count a finished solve, with its simplex iterations on a matrix of so many entries."""
        self.work += SOLVE + PIVOT * pivots * entries**0.5

    def add_warm(self, entries: int, pivots: int) -> None:
        """Count a solve of an LP that is loaded and has a basis, such as a node's."""
        self.work += WARM * (TICK + TICK_PER_ENTRY * entries + PIVOT * pivots * entries**0.5)

    def bound_at(self, work: float) -> float:
        """Return the best bound that had been proven after this much work."""
        return self._bounds[bisect_right(self._bounds, (work, np.inf)) - 1][1]
