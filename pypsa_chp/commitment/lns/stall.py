"""Tell when a search has stopped making headway, from its work alone."""

from __future__ import annotations

import numpy as np

from pypsa_chp.solvers.program import relative_gap

HEADWAY = 0.02  # the share of the gap that must be closed
PATIENCE = 20.0  # the work in which to close it
PATIENCE_PER_ENTRY = 2e-4  # of a small program
# Where attempts are dear, it lasts for this many; and longer by as much for each WIDE_GAP.
ATTEMPTS, WIDE_GAP, MOST_ATTEMPTS = 12, 0.02, 50


class Stall:
    def __init__(self, entries: int) -> None:
        self._least = self._patience = min(PATIENCE, PATIENCE_PER_ENTRY * entries)
        self.work, self._attempts = 0.0, 0
        self.is_certain = False  # whether an attempt has shown that no other can do better
        self._mark = 0.0, np.inf  # the work and the cost at the last headway

    def record(self, work: float, cost: float, bound: float, *, is_last_word: bool) -> None:
        self.work, self._attempts = self.work + work, self._attempts + 1
        self.is_certain |= is_last_word
        attempts = min(ATTEMPTS * (1 + relative_gap(cost, bound) / WIDE_GAP), MOST_ATTEMPTS)
        self._patience = max(self._least, attempts * self.work / self._attempts)
        # The longer a search has run, the more it takes to be worth going on.
        share = HEADWAY * (1 + self.work / self._patience)
        if self._mark[1] - cost > share * (cost - bound):
            self._mark = self.work, cost

    def has_lasted(self, share: float = 1.0) -> bool:
        """Tell whether there has been no headway for this share of the patience."""
        return self.is_certain or self.work - self._mark[0] > share * self._patience
