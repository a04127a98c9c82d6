"""Every owner's exact best response to one set of prices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.convex import best_of
from pypsa_chp.oracles.milp import MilpOracle, respond_all
from pypsa_chp.oracles.network import best_rent
from pypsa_chp.oracles.thermal.oracle import ThermalOracle


@dataclass(frozen=True)
class Response:
    """`max_profit` is by owner, the network last. `limits` is None where that has no optimum."""

    max_profit: Array
    limits: LimitPrices | None
    x: Array  # the participants' responses, where their profit is finite


class Oracles:
    """The oracles of one market, built when first needed."""

    def __init__(self, market: Market) -> None:
        self.market = market

    @cached_property
    def thermal(self) -> ThermalOracle:
        return ThermalOracle(self.market)

    @cached_property
    def milp(self) -> list[MilpOracle]:
        return [MilpOracle(self.market, owner) for owner in self.market.nonconvex_owners]

    def respond(self, duals: Array, limits: LimitPrices | None = None) -> Response:
        """Respond to the duals. Known limit prices behind them spare the network its LP."""
        market = self.market
        program, fleet = market.program, market.fleet
        cost = market.system_program.reduced_cost(duals)
        least = np.zeros(market.network + 1)
        plan, thermal = self.thermal.respond(cost)
        np.add.at(least, fleet.owner, thermal)
        x = program.box_minimiser(cost)
        fleet.put(x, plan)
        for oracle, best in zip(self.milp, respond_all(self.milp, cost), strict=True):
            least[oracle.owner] = -np.inf if best.x is None else best.objective
            x[oracle.columns] = 0.0 if best.x is None else best.x

        convex = np.setdiff1d(np.arange(market.network), [*fleet.owner, *market.nonconvex_owners])
        constrained = np.intersect1d(convex, market.row_owner)
        curved = np.isin(constrained, market.owner[program.quadratic > 0])
        for owners in (constrained[curved], constrained[~curved]):
            if len(owners) and not self._place(owners, cost, x):
                for owner in owners:
                    self._place(np.array([owner]), cost, x)
        rent = best_rent(market, cost, x, limits)
        if market.network not in market.nonconvex_owners:
            least[-1] = rent.least
        finite = np.where(np.isinf(x), 0.0, x)
        outlay = np.where(np.isinf(x), -np.inf, (cost + program.quadratic * finite) * finite)
        least[convex] = market.total_by_owner(outlay)[convex]
        return Response(-least, rent.limits if np.isfinite(rent.least) else None, x)

    def _place(self, owners: Array, cost: Array, x: Array) -> bool:
        """Write the owners' best response into x; infinite, and False, if there is none."""
        program, _, columns = self.market.own_program(owners)
        best = best_of(replace(program, cost=cost[columns])).solution
        if best.status == "infeasible" and len(owners) == 1:
            raise InfeasibleError(
                "The network is infeasible: no schedule meets the own limits of "
                f"{self.market.layout.name(owners[0])}."
            )
        x[columns] = np.inf if best.x is None else best.x
        return best.x is not None
