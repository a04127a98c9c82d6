"""Tell when a search has stopped making headway, from its work alone."""

from __future__ import annotations

import numpy as np

HEADWAY = 0.02  # the share of the gap that must be closed
PATIENCE = 24.0  # the work in which to close it; less in a small program
PATIENCE_PER_ENTRY = 2e-4
PATIENCE_IN_ATTEMPTS = 15  # at least, where attempts are dear


class Stall:
    def __init__(self, entries: int) -> None:
        self._patience = min(PATIENCE, PATIENCE_PER_ENTRY * entries)
        self.work, self._attempts, self._is_over = 0.0, 0, False
        self._mark = 0.0, np.inf  # the work and the cost at the last headway

    def record(self, work: float, cost: float, bound: float, *, is_last_word: bool) -> None:
        """Count an attempt. It `is_last_word` if it has shown that none can do better."""
        self.work, self._attempts = self.work + work, self._attempts + 1
        self._is_over |= is_last_word
        # The longer a search has run, the more it takes to be worth going on.
        share = HEADWAY * (1 + self.work / (2 * self._allowed))
        if self._mark[1] - cost > share * (cost - bound):
            self._mark = self.work, cost

    @property
    def _allowed(self) -> float:
        return max(self._patience, PATIENCE_IN_ATTEMPTS * self.work / max(self._attempts, 1), 1e-3)

    def has_lasted(self, share: float = 1.0) -> bool:
        """Tell whether there has been no headway for this share of the patience."""
        return self._is_over or self.work - self._mark[0] > share * self._allowed
