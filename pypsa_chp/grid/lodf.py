"""Flows after the loss of any one branch.

Losing a branch acts as the phase shift on it that stops its flow. So the outage factor, the share
of a lost flow that another branch takes over, is the ratio of their responses to that shift. The
whole table of factors is never held: a branch gets its row once some outage might overload it.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import kernel
from pypsa_chp.grid.ptdf import Ptdf, RowCache, SingularGridError, in_batches
from pypsa_chp.progress import counting
from pypsa_chp.tolerances import ROUNDING

NOISE = ROUNDING / 100  # what the solve leaves of a factor that is zero
CASES_AT_ONCE = 48  # screened together; over more, the bound that skips an outage grows loose


class Lodf:
    """The outages of some branches of a circuit, none of which splits an island."""

    def __init__(self, ptdf: Ptdf, lost: Array) -> None:
        self._ptdf, self.lost = ptdf, lost
        count = len(ptdf.ends)
        self._own = np.ones(count)  # by lost branch: its response to a shift on itself
        self._largest = np.zeros(count)  # by branch: the size of its largest factor
        for batch in counting(in_batches(lost), "outage factors"):
            response = ptdf.sensitivities(batch)[:, ptdf.n_buses :]
            self._own[batch] = response[np.arange(len(batch)), batch]
            if not self._own[batch].all():
                raise SingularGridError
            sizes = np.abs(response) / np.abs(self._own[batch, None])
            sizes[np.arange(len(batch)), batch] = 0.0
            self._largest = np.maximum(self._largest, sizes.max(axis=0))
        self._rows = RowCache(self._factor_rows, count, len(lost))

    def _factor_rows(self, branches: Array) -> Array:
        response = self._ptdf.sensitivities(branches)[:, self._ptdf.n_buses + self.lost]
        factors = -response / self._own[self.lost]
        return np.where(np.abs(factors) < NOISE, 0.0, factors)

    def factors(self, branch: Array, lost: Array) -> Array:
        """Return the factor of each pair of a branch and an outage."""
        places = self._rows.places(branch)
        return self._rows.table[places, np.searchsorted(self.lost, lost)]

    def factor_rows(self, branches: Array) -> Array:
        """Return these branches' factors for every outage."""
        places = self._rows.places(branches)
        return self._rows.table[places]

    def worst(self, flow: Array, floor: Array) -> tuple[Array, Array]:
        """Return each branch's largest flow after any outage, and the branch lost in it.

        Arrays run over (case, branch). Where no outage takes the flow's size above `floor`, the
        lost branch is -1.
        """
        after, lost = np.zeros(flow.shape), np.full(flow.shape, -1)
        for first in range(0, len(flow) if len(self.lost) else 0, CASES_AT_ONCE):
            cases = slice(first, first + CASES_AT_ONCE)
            moved = np.ascontiguousarray(flow[cases, self.lost].T)
            peak = np.abs(moved).max(axis=1)
            headroom = (floor[cases] - np.abs(flow[cases])).min(axis=0)
            exposed = np.flatnonzero(self._largest * peak.max() > headroom)
            places = self._rows.places(exposed)
            before, size = (np.ascontiguousarray(a[cases, exposed].T) for a in (flow, floor))
            found, which = np.zeros(before.shape), np.full(before.shape, -1)
            _screen(self._rows.table, places, moved, peak, before, size, found, which)
            after[cases, exposed] = found.T
            lost[cases, exposed] = np.where(which >= 0, self.lost[which], -1).T
        return after, lost


@kernel
def _screen(
    factors: Array,
    places: Array,
    moved: Array,
    peak: Array,
    before: Array,
    size: Array,
    found: Array,
    which: Array,
) -> None:
    """Raise `size`, by (branch, case), to that of the worst flow, and note it and its outage."""
    for i in range(len(places)):
        headroom = np.inf
        for case in range(before.shape[1]):
            headroom = min(headroom, size[i, case] - abs(before[i, case]))
        for k in range(len(peak)):
            factor = factors[places[i], k]
            if abs(factor) * peak[k] > headroom:
                for case in range(before.shape[1]):
                    after = before[i, case] + factor * moved[k, case]
                    if abs(after) > size[i, case]:
                        size[i, case], found[i, case], which[i, case] = abs(after), after, k
