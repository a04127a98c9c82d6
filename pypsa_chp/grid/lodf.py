"""Line outage distribution factors (LODF): the flows after the loss of any one branch.

After the outage of branch k, branch l carries

    flow[l] + LODF[l, k] * flow[k]

The outage acts on the other branches like the phase shift on k that brings its flow to zero. With
response[l, k] the PTDF of branch l for a phase shift on k, therefore

    LODF[l, k] = -response[l, k] / response[k, k]

The whole matrix is never stored. A branch gets its row once some outage might overload it.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.compiling import kernel
from pypsa_chp.grid.limits import INTACT
from pypsa_chp.grid.ptdf import Ptdf, RowCache, SingularGridError, in_batches
from pypsa_chp.progress import counting
from pypsa_chp.tolerances import ROUNDING

NOISE = ROUNDING / 100  # a smaller factor is the rounding error of one that is zero
CASES_AT_ONCE = 48  # screened together; over more, the bound that skips an outage grows loose


class Lodf:
    """The LODF of one topology, for the outages of the branches `lost`.

    Those are positions in ascending order, and none may be a bridge.
    """

    def __init__(self, ptdf: Ptdf, lost: Array) -> None:
        self._ptdf, self.lost, n_branches = ptdf, lost, len(ptdf.ends)
        self._self_response = np.ones(n_branches)  # response[k, k], for the branches that are lost
        self._largest = np.zeros(n_branches)  # by branch: max |LODF| over the outages of others
        for batch in counting(in_batches(lost), "outage factors"):
            response = ptdf.sensitivities(batch)[:, ptdf.n_buses :]
            self._self_response[batch] = response[np.arange(len(batch)), batch]
            if not self._self_response[batch].all():
                raise SingularGridError
            sizes = np.abs(response) / np.abs(self._self_response[batch, None])
            sizes[np.arange(len(batch)), batch] = 0.0
            self._largest = np.maximum(self._largest, sizes.max(axis=0))
        self._rows = RowCache(self._compute_rows, n_branches, len(lost))

    def _compute_rows(self, branches: Array) -> Array:
        response = self._ptdf.sensitivities(branches)[:, self._ptdf.n_buses + self.lost]
        factors = -response / self._self_response[self.lost]
        return np.where(np.abs(factors) < NOISE, 0.0, factors)

    def factors(self, branch: Array, lost: Array) -> Array:
        """Return `LODF[branch, lost]`, for positions of branches that broadcast together."""
        places = self._rows.places(branch)
        return self._rows.table[places, np.searchsorted(self.lost, lost)]

    def flows_after(self, flow: Array, branches: Array) -> Array:
        """Return these branches' flows after each outage, as (branch, outage), in one case."""
        places = self._rows.places(branches)
        return flow[branches, None] + self._rows.table[places] * flow[self.lost]

    def worst(self, flow: Array, threshold: Array) -> tuple[Array, Array]:
        """Return each branch's flow after the outage that loads it most, and the branch lost.

        All arrays are (case, branch), and flows are in MW. Where no outage takes the size of the
        flow above `threshold`, the flow returned is zero and the branch lost is `INTACT`.
        """
        after, lost = np.zeros(flow.shape), np.full(flow.shape, INTACT)
        for first in range(0, len(flow) if len(self.lost) else 0, CASES_AT_ONCE):
            cases = slice(first, first + CASES_AT_ONCE)
            lost_flow = np.ascontiguousarray(flow[cases, self.lost].T)
            peak = np.abs(lost_flow).max(axis=1)
            headroom = (threshold[cases] - np.abs(flow[cases])).min(axis=0)
            exposed = np.flatnonzero(self._largest * peak.max() > headroom)
            places = self._rows.places(exposed)
            before, size = (np.ascontiguousarray(a[cases, exposed].T) for a in (flow, threshold))
            found, outage = np.zeros(before.shape), np.full(before.shape, ABSENT)
            _screen_outages(self._rows.table, places, lost_flow, peak, before, size, found, outage)
            after[cases, exposed] = found.T
            lost[cases, exposed] = np.where(outage >= 0, self.lost[outage], INTACT).T
        return after, lost


@kernel
def _screen_outages(
    factors: Array,
    places: Array,
    lost_flow: Array,
    peak: Array,
    before: Array,
    size: Array,
    found: Array,
    outage: Array,
) -> None:
    """Find the worst outage of some branches, whose LODF are the rows `places` of `factors`.

    `lost_flow` is (outage, case), and `peak` its largest size over the cases. The other arrays are
    (branch, case). `before` is the flow in the intact grid. Where the flow after an outage exceeds
    `size`, that is raised to it, and the flow and the outage go into `found` and `outage`. An
    outage is skipped if even its `peak` cannot use up the branch's least headroom.
    """
    for i in range(len(places)):
        headroom = np.inf
        for case in range(before.shape[1]):
            headroom = min(headroom, size[i, case] - abs(before[i, case]))
        for k in range(len(peak)):
            factor = factors[places[i], k]
            if abs(factor) * peak[k] > headroom:
                for case in range(before.shape[1]):
                    after = before[i, case] + factor * lost_flow[k, case]
                    if abs(after) > size[i, case]:
                        size[i, case], found[i, case], outage[i, case] = abs(after), after, k
