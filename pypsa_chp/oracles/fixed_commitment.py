"""The participants' greatest profits when they keep the commitment of a schedule.

These give the local lost opportunity cost: what a participant would gain by another dispatch alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.convex import solve_owners
from pypsa_chp.oracles.thermal.oracle import ThermalOracle


class FixedCommitmentOracle:
    """Runs the thermal and the convex subproblems with the integer decisions fixed at those of `x`.

    It is no `Oracle`: it finds no decisions, and an infeasible commitment is no error here.
    """

    def __init__(self, market: Market, x: Array) -> None:
        self._nonconvex = np.setdiff1d(market.nonconvex_owners, market.network)
        self._system, self._market = market.system_program, market.committed_at(x)
        self._thermal = ThermalOracle(self._market)

    def max_profit(self, duals: Array, free: Array, wanted: Array) -> Array:
        """Return the greatest profit at these duals, by owner and in currency.

        `free` is the greatest profit with a free commitment, by owner. It is the answer for convex
        owners, and for those outside the mask `wanted`. The answer is NaN where the commitment is
        infeasible, as a stored one may be that met its limits only within its solver's tolerance.
        """
        market, best = self._market, free.copy()
        cost = self._system.reduced_cost(duals)
        best[self._thermal.owners] = 0.0
        np.subtract.at(best, market.fleet.owner, self._thermal.least_costs(cost))
        for owner in self._nonconvex[wanted[self._nonconvex]]:
            found, _ = solve_owners(market, np.array([owner]), cost)
            best[owner] = np.inf if found.status == "unbounded" else -found.objective
        return np.where(wanted, np.where(best == -np.inf, np.nan, best), free)


def most_saving(market: Market, x: Array, other: Array, duals: Array) -> float:
    """Bound what the commitment of the point `other` can save against that of `x`, in currency.

    `duals` are optimal for the dispatch of `x`. By weak duality, the saving is then at most what
    the units would gain by the other commitment at those prices. The bound is infinite if an owner
    outside the fleet decides otherwise.
    """
    count, fleet = market.program.n_columns, market.fleet
    x, other = x[:count], other[:count]
    deciding = market.owner[market.program.integer & (np.round(x) != np.round(other))]
    if not np.isin(deciding, fleet.owner).all():
        return np.inf
    if not len(deciding):
        return 0.0
    changed = replace(market, fleet=fleet.take(np.isin(fleet.owner, deciding)))
    cost = market.system_program.reduced_cost(duals)
    before, after = (ThermalOracle(changed.committed_at(a)).least_costs(cost) for a in (x, other))
    return float((before - after).sum()) if np.isfinite([before, after]).all() else np.inf
