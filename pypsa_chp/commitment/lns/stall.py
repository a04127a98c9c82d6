"""Tell when a search has stalled, from its deterministic work and never from the clock.

A search makes *progress* when its cost has fallen by a share of the gap since the last progress. It
has stalled once more work than its *patience* has passed without any. Work is as in `WorkLimit`.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.solvers.program import relative_gap

PROGRESS = 0.02  # the share of the gap that must be closed
LEAST_PROGRESS = 1e-4  # as a share of the cost, however narrow the gap
PATIENCE = 20.0  # the work in which to close it, if the gap is at least WIDE_GAP
PATIENCE_PER_ENTRY = 2e-4  # for each nonzero of the MILP, if that comes to less
# A narrower gap leaves less to gain. It gets patience in proportion, but at least the LEAST_SHARE.
WIDE_GAP, LEAST_SHARE = 0.03, 0.3
SUB_MIPS = 8  # of average work, for which the patience lasts in any case


class StallDetector:
    """Follows the work and the progress of an LNS on a MILP with `n_entries` nonzeros."""

    def __init__(self, n_entries: int) -> None:
        self._full_patience = self.patience = min(PATIENCE, PATIENCE_PER_ENTRY * n_entries)
        self.work, self._n_solved = 0.0, 0
        self.is_certain = False  # whether a sub-MIP with all decisions free has been solved
        self.restart()

    def restart(self) -> None:
        """Count from now, because the costs so far do not compare with those to come."""
        self._work_at_start = self._work_at_progress = self.work
        self._cost_at_progress = np.inf

    def record(self, work: float, cost: float, bound: float) -> None:
        """Count one sub-MIP's work, with the incumbent's cost and the best bound after it."""
        self.work, self._n_solved = self.work + work, self._n_solved + 1
        width = float(np.clip(relative_gap(cost, bound) / WIDE_GAP, LEAST_SHARE, 1.0))
        self.patience = max(width * self._full_patience, SUB_MIPS * self.work / self._n_solved)
        # The longer a search has run, the more it takes to be worth going on.
        share = PROGRESS * (1 + (self.work - self._work_at_start) / self.patience)
        if self._cost_at_progress - cost > max(share * (cost - bound), LEAST_PROGRESS * abs(cost)):
            self._work_at_progress, self._cost_at_progress = self.work, cost

    @property
    def length(self) -> float:
        """The work since the last progress, as a share of the patience."""
        return (self.work - self._work_at_progress) / self.patience
