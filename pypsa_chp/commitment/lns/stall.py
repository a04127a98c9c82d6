"""Tell when a search has stalled, from its deterministic work and never from the clock.

A search makes *progress* when its cost has fallen by a share of the gap since the last progress. It
has stalled once more work than its *patience* has passed without any. Work is as in `WorkLimit`.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.solvers.program import relative_gap

PROGRESS = 0.02  # the share of the gap that must be closed
PATIENCE = 20.0  # the work in which to close it
PATIENCE_PER_ENTRY = 2e-4  # for each nonzero of the MILP, if that comes to less
# The patience also covers SUB_MIPS average sub-MIPs, and as many more for each WIDE_GAP of gap.
SUB_MIPS, WIDE_GAP, MOST_SUB_MIPS = 12, 0.02, 50
FULL_GAP = 0.04  # from this gap on, every search gets all its patience


class StallDetector:
    """Follows the work and the progress of an LNS on a MILP with `n_entries` nonzeros."""

    def __init__(self, n_entries: int) -> None:
        self._least_patience = self._patience = min(PATIENCE, PATIENCE_PER_ENTRY * n_entries)
        self.work, self._n_solved, self._gap = 0.0, 0, np.inf
        self.is_certain = False  # whether a sub-MIP with all decisions free has been solved
        self._work_at_progress, self._cost_at_progress = 0.0, np.inf

    def record(self, work: float, cost: float, bound: float) -> None:
        """Count one sub-MIP's work, with the incumbent's cost and the best bound after it."""
        self.work, self._n_solved = self.work + work, self._n_solved + 1
        self._gap = relative_gap(cost, bound)
        n_awaited = min(SUB_MIPS * (1 + self._gap / WIDE_GAP), MOST_SUB_MIPS)
        self._patience = max(self._least_patience, n_awaited * self.work / self._n_solved)
        # The longer a search has run, the more it takes to be worth going on.
        share = PROGRESS * (1 + self.work / self._patience)
        if self._cost_at_progress - cost > share * (cost - bound):
            self._work_at_progress, self._cost_at_progress = self.work, cost

    def length(self, narrow_share: float) -> float:
        """Return the work since the last progress, as a share of the patience.

        A narrow gap gets only `narrow_share` of the patience. That share grows with the gap.
        """
        share = float(np.clip(self._gap / FULL_GAP, narrow_share, 1.0))
        return (self.work - self._work_at_progress) / (share * self._patience)
