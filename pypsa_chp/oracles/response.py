"""Every owner's exact best response to one set of prices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.general import GeneralOracle
from pypsa_chp.oracles.thermal import ThermalOracle
from pypsa_chp.solvers.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import FEASIBILITY


@dataclass(frozen=True)
class Response:
    """`max_profit` is by owner, the network last. `limit_value` is by column, for flows."""

    max_profit: Array
    limit_value: Array


def _solve_convex(program: Program) -> Solution:
    if program.quadratic.any():
        return Solver().convex(program, np.arange(program.n_rows))
    solution = Highs(program, PRECISE).solve()
    if solution.status == "unbounded":
        # An investor without a limit breaks even at equilibrium prices; noise must not tip it.
        noise = FEASIBILITY * (1 + np.abs(program.cost).max())
        return Highs(program, {"dual_feasibility_tolerance": noise, "presolve": "off"}).solve()
    return solution


class Oracles:
    """The oracles of one market, built when first needed."""

    def __init__(self, market: Market) -> None:
        self.market = market

    @cached_property
    def thermal(self) -> ThermalOracle:
        return ThermalOracle(self.market)

    @cached_property
    def general(self) -> list[GeneralOracle]:
        return [GeneralOracle(self.market, owner) for owner in self.market.nonconvex_owners]

    def respond(self, duals: Array) -> Response:
        market = self.market
        program, fleet = market.program, market.fleet
        cost = market.coupling.reduced_cost(duals)
        least = np.zeros(market.network + 1)
        np.add.at(least, fleet.owner, self.thermal.respond(cost)[1])
        x = program.box_minimiser(cost)
        for oracle in self.general:
            best = oracle.respond(cost)
            least[oracle.owner] = -np.inf if best.x is None else best.objective
            x[oracle.columns] = 0.0 if best.x is None else best.x

        convex = np.setdiff1d(
            np.arange(market.network + 1), [*fleet.owner, *market.nonconvex_owners]
        )
        constrained = np.intersect1d(convex[convex != market.network], market.row_owner)
        curved = np.isin(constrained, market.owner[program.quadratic > 0])
        for owners in (constrained[curved], constrained[~curved]):
            if len(owners) and not self._place(owners, cost, x):
                for owner in owners:
                    self._place(np.array([owner]), cost, x)
        limit_value = self._respond_network(cost, x)
        finite = np.where(np.isinf(x), 0.0, x)
        outlay = np.where(np.isinf(x), -np.inf, (cost + program.quadratic * finite) * finite)
        least[convex] = market.total_by_owner(outlay)[convex]
        return Response(-least, limit_value)

    def _solve(self, owners: Array, program: Program) -> Solution:
        solution = _solve_convex(program)
        if solution.status == "infeasible" and len(owners) == 1:
            raise InfeasibleError(
                "The network is infeasible: no schedule meets the own limits of "
                f"{self.market.layout.name(owners[0])}."
            )
        return solution

    def _place(self, owners: Array, cost: Array, x: Array) -> bool:
        """Write the owners' best response into x; infinite, and False, if there is none."""
        program, _, columns = self.market.own_program(owners)
        best = self._solve(owners, replace(program, cost=cost[columns])).x
        x[columns] = np.inf if best is None else best
        return best is not None

    def _respond_network(self, cost: Array, x: Array) -> Array:
        """Write the flows that collect most rent into x. Return what each limit is worth."""
        market = self.market
        owners = np.array([market.network])
        program, rows, columns = market.own_program(owners)
        program = replace(program, cost=cost[columns])
        if market.network in market.nonconvex_owners:
            program = program.with_integers_at(x[columns])
        best = self._solve(owners, program.relaxed())
        value = np.zeros(len(x) + 1)
        if best.x is None or best.duals is None:
            x[columns] = np.inf
            return value[:-1] + np.nan
        x[columns] = best.x
        value[columns] = np.abs(program.reduced_cost(best.duals))
        np.add.at(value, market.row_branch[rows], np.abs(best.duals))
        return value[:-1]
