"""Count the work of some solves, and follow or call them off from another thread."""

from __future__ import annotations

import threading
from bisect import bisect_right

import numpy as np

# Fitted to HiGHS's seconds on the benchmark's cases, which it meets within a quarter.
SOLVE = 0.01
PIVOT = 5.5e-7  # times the square root of the matrix's entries
TICK, TICK_PER_ENTRY = 2e-4, 1.8e-7  # a round of cuts, or a node


class WorkLimit:
    """`work` is the same on every machine. One unit takes a recent core about a second."""

    def __init__(self, stop: threading.Event, budget: float = np.inf) -> None:
        self.stop, self.work, self._budget = stop, 0.0, budget
        self._marks = [(0.0, -np.inf)]  # the work, and the bound proven by then

    @property
    def is_over(self) -> bool:
        """Whether a MILP's search should end."""
        return self.stop.is_set() or self.work > self._budget

    def tick(self, entries: int, bound: float) -> None:
        """Note a step of a MILP's search."""
        self.work += TICK + TICK_PER_ENTRY * entries
        if self._marks[-1][1] < bound < np.inf:
            self._marks.append((self.work, bound))

    def add(self, entries: int, pivots: int) -> None:
        """Note a whole solve."""
        self.work += SOLVE + PIVOT * pivots * entries**0.5

    def bound_at(self, work: float) -> float:
        return self._marks[bisect_right(self._marks, (work, np.inf)) - 1][1]
