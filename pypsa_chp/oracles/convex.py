"""The best responses of the participants without integer decisions, by an LP or a QP."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.lazy import SecureSolution, solve_lazily
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.protocol import no_schedule
from pypsa_chp.solvers.backends.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import FEASIBILITY

LARGEST_RATING = 1e4  # MW; a larger one stands for no limit, but its flow still needs a weight


class ConvexOracle:
    """The `Oracle` of all participants without integer decisions.

    Those that have only bounds need no solver. Those with private rows, such as storage, share one
    LP, or one QP if their costs are quadratic.
    """

    def __init__(self, market: Market) -> None:
        nonconvex = np.append(market.fleet.owner, market.nonconvex_owners)
        self._market, self.owners = market, np.setdiff1d(np.arange(market.network), nonconvex)

    def respond(self, reduced_cost: Array, x: Array) -> Array:
        """See `Oracle.respond`. The decisions of an owner with unlimited profit are infinite."""
        market, program = self._market, self._market.program
        np.copyto(x, program.box_minimiser(reduced_cost), where=np.isin(market.owner, self.owners))
        with_rows = np.intersect1d(self.owners, market.row_owner)
        is_quadratic = np.isin(with_rows, market.owner[program.quadratic > 0])
        for owners in (with_rows[is_quadratic], with_rows[~is_quadratic]):
            # If the joint problem has no optimum, solving each owner alone shows which has none.
            if len(owners) and not self._solve(owners, reduced_cost, x):
                for owner in owners:
                    self._solve(np.array([owner]), reduced_cost, x)
        finite = np.where(np.isinf(x), 0.0, x)
        cost = np.where(np.isinf(x), -np.inf, (reduced_cost + program.quadratic * finite) * finite)
        return market.total_by_owner(cost)[self.owners]

    def _solve(self, owners: Array, reduced_cost: Array, x: Array) -> bool:
        """Write the owners' joint optimum into `x`, and return whether they have one."""
        best, columns = solve_owners(self._market, owners, reduced_cost)
        if best.status == "infeasible" and len(owners) == 1:
            raise no_schedule(self._market.layout.name(owners[0]))
        x[columns] = np.inf if best.x is None else best.x
        return best.x is not None


def solve_owners(market: Market, owners: Array, reduced_cost: Array) -> tuple[Solution, Array]:
    """Solve some convex participants' subproblems at once. Also return their market columns."""
    program, _, columns = market.own_program(owners)
    return solve_subproblem(replace(program, cost=reduced_cost[columns])).solution, columns


def solve_subproblem(program: Program, grid: Grid | None = None) -> SecureSolution:
    """Solve an owner's LP or QP. The network passes its `grid`, whose limits are added lazily."""

    def solve(options: dict[str, object]) -> SecureSolution:
        every_row = np.arange(program.n_rows)
        if grid is not None and grid.has_limits:
            solver, formulation = Solver(options=options), PtdfFormulation(program, grid)
            weights = _flow_weights(program, grid)
            return solve_lazily(
                solver, formulation, every_row, grid.soft_ratings(), weights=weights
            )
        if program.quadratic.any():
            return SecureSolution(Solver().convex(program, every_row))
        return SecureSolution(Highs(program, options).solve())

    found = solve(dict(PRECISE))
    if found.solution.status == "unbounded":
        # Capacity without an upper limit just breaks even at equilibrium prices. Rounding in the
        # prices must not make its profit infinite.
        noise = FEASIBILITY * (1 + np.abs(program.cost).max())
        return solve({"dual_feasibility_tolerance": noise, "presolve": "off"})
    return found


def _flow_weights(program: Program, grid: Grid) -> Array | None:
    """Return weights, by column, for choosing the least flows among the optimal ones.

    A flow's weight is the inverse of its rating. Most prices leave most flows undetermined. A
    vertex puts them all at some limit, and so violates ever new limits after outages, whereas the
    least flows violate only the few that matter. None if the grid has no outages.
    """
    if not grid.branches.has_outages:
        return None
    rating, weight = grid.branches.rating, np.zeros(program.n_columns + 1)
    weight[grid.flow] = 1 / np.clip(rating, 1.0, LARGEST_RATING)
    return weight[:-1]
