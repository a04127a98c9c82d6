"""Revise the limits of an LP between rounds, where thousands of them bind in each case.

That happens in the network's best response to prices that have noise at every bus of a large grid.
Adding only each branch's worst outage then takes many rounds, since the next worst is violated in
turn. So several are added at once, and those that turn out to have room are dropped again.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import Limits, no_keys
from pypsa_chp.grid.ptdf import in_batches
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation

MANY_LIMITS = 2000  # in each case; with fewer, rounds are quick as they are
OUTAGES = 16  # the most that are added for one branch in one round
ROOM = 0.05  # a limit is dropped if the flow stays below it by this share


class ConstraintPool:
    """Chooses the limits of the next round. It serves explicit flows, whose limits are sparse."""

    def __init__(self, formulation: PtdfFormulation) -> None:
        self._formulation, self._highest_cost = formulation, -np.inf

    def revised(self, keys: Array, violated: Array, x: Array, cost: float) -> Array:
        """Return the keys to go on with, after the solution `x` at this `cost`.

        `keys` include those of the `violated` limits, which screening has just added. Limits are
        dropped only at a higher cost than any before, so the rounds cannot cycle.
        """
        grid = self._formulation.grid
        if grid.uses_ptdf or len(keys) <= MANY_LIMITS * len(grid.flow):
            return keys
        if cost > self._highest_cost:
            self._highest_cost, rows = cost, self._formulation.rows(keys)
            keys = keys[rows.excess(x) >= -ROOM * (1 + np.abs(rows.upper))]
        further = np.setdiff1d(_worst_outages(grid, grid.decode(violated), x), keys)
        return np.append(keys, further[self._formulation.rows(further).excess(x) > 0])


def _worst_outages(grid: Grid, violated: Limits, x: Array) -> Array:
    """Return the keys of the outages that load these limits' branches most, at the point `x`."""
    flow, keys = pick(x, grid.flow), [no_keys()]
    for case in np.unique(violated.case[violated.condition >= 0]).tolist():
        lodf = grid.branches.topologies[grid.branches.topology[case]].lodf
        for batch in in_batches(violated.branch[violated.case == case]):
            after = lodf.flows_after(flow[case], batch)
            n_worst = min(OUTAGES, len(lodf.lost))
            worst = np.argpartition(-np.abs(after), n_worst - 1, axis=1)[:, :n_worst]
            direction = np.take_along_axis(after, worst, axis=1)
            limits = Limits(case, batch[:, None], lodf.lost[worst], direction)
            keys.append(grid.keys(limits)[limits.branch != limits.condition])
    return np.concatenate(keys)
