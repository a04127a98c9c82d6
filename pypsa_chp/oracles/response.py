"""Give each owner of a market to an oracle, and gather all best responses to one set of prices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.exact_relaxation import with_exact_relaxations
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.convex import ConvexOracle
from pypsa_chp.oracles.milp import MilpOracle
from pypsa_chp.oracles.network import NetworkOracle
from pypsa_chp.oracles.protocol import Oracle
from pypsa_chp.oracles.thermal.oracle import ThermalOracle


@dataclass(frozen=True)
class Response:
    """All owners' best responses to one set of prices."""

    max_profit: Array  # (owner,), the network last; in currency, and infinite if it has no limit
    limits: LimitPrices | None  # of the grid, in the network's response; None if that is unbounded
    x: Array  # (column,): the participants' decisions; meaningless where profit is infinite


class Oracles:
    """The oracles of one market, each built when first needed.

    A pricing rule that gives the thermal units other choices passes its own `make_thermal`.
    """

    def __init__(
        self, market: Market, make_thermal: Callable[[Market], ThermalOracle] = ThermalOracle
    ) -> None:
        self.market, self._make_thermal = market, make_thermal

    def for_hull(self) -> Oracles:
        """Return oracles of a market with the same convex hull, which leaves them less to do."""
        market = with_exact_relaxations(self.market)
        return self if market is self.market else self.on(market)

    def on(self, market: Market) -> Oracles:
        """Return oracles of the same kinds for a market that is derived from this one."""
        return Oracles(market, self._make_thermal)

    @cached_property
    def thermal(self) -> ThermalOracle:
        return self._make_thermal(self.market)

    @cached_property
    def milp(self) -> MilpOracle:
        return MilpOracle(self.market, self.market.nonconvex_owners)

    @property
    def nonconvex(self) -> list[Oracle]:
        """The oracles of `market.nonconvex_owners`, whose responses become the master's columns."""
        return [self.milp]

    def respond(self, duals: Array, limits: LimitPrices | None = None) -> Response:
        """Return the best responses to the duals of the system-wide rows.

        If the limit prices behind the duals are known, `limits` spares the network its LP.
        """
        market, network = self.market, NetworkOracle(self.market, limits)
        cost = market.system_program.reduced_cost(duals)
        x, least_cost = np.zeros(len(cost)), np.zeros(market.network + 1)
        # The network comes last, since it reads its own integer decisions from `x`.
        oracles: list[Oracle] = [self.thermal, *self.nonconvex, ConvexOracle(market), network]
        for oracle in oracles:
            least_cost[oracle.owners] = oracle.respond(cost, x)
        return Response(-least_cost, network.limit_prices, x)
