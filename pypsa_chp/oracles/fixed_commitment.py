"""The participants' best responses with their commitment held at a schedule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.convex import best_of
from pypsa_chp.oracles.thermal.oracle import ThermalOracle


class FixedCommitmentOracle:
    def __init__(self, market: Market, x: Array) -> None:
        self._general = np.setdiff1d(market.nonconvex_owners, market.network)
        self._market = market.committed_at(x)
        self._thermal = ThermalOracle(self._market)

    def max_profit(self, duals: Array, free: Array, wanted: Array) -> Array:
        """Return it by owner, given the `free` one, which stands for owners that are not `wanted`.

        NaN where a stored commitment is feasible only within the tolerance of its solver.
        """
        market, best = self._market, free.copy()
        cost, thermal = market.system_program.reduced_cost(duals), market.fleet.owner
        best[thermal] = 0.0
        np.subtract.at(best, thermal, self._thermal.least_costs(cost))
        for owner in self._general[wanted[self._general]]:
            program, _, columns = market.own_program(np.array([owner]))
            found = best_of(replace(program, cost=cost[columns])).solution
            best[owner] = np.inf if found.status == "unbounded" else -found.objective
        return np.where(wanted, np.where(best == -np.inf, np.nan, best), free)
