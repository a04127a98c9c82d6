"""The network's best response: the flows, within all limits, that collect the most rent.

The network buys at one bus and sells at another, so its profit is the congestion rent. It also owns
the shortages of reserve, and leaves a requirement unmet where that costs less than the reserve.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, dot, pick
from pypsa_chp.compiling import as_threads_finish
from pypsa_chp.errors import UnboundedError
from pypsa_chp.grid.explicit import with_angles
from pypsa_chp.grid.grid import DEGREE, Grid
from pypsa_chp.grid.lazy import SecureSolution
from pypsa_chp.grid.limits import BOUND, LimitPrices, Limits, keys_per_case, no_keys
from pypsa_chp.market.market import FixedPrices, Market
from pypsa_chp.oracles.convex import solve_subproblem
from pypsa_chp.oracles.protocol import no_schedule
from pypsa_chp.progress import counting
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY

# Independent cases are solved in LPs of about this many flows, as time grows faster than size.
FLOWS_AT_ONCE = 3000


@dataclass(frozen=True)
class Rent:
    """The optimum of the network's subproblem, or of some of its cases."""

    least_cost: float  # in currency: minus the rent, and -inf if that has no limit
    limits: LimitPrices = field(default_factory=LimitPrices)


class NetworkOracle:
    """The `Oracle` of the network, for one set of prices. It leaves the flows out of `x`.

    `known` are the limit prices that a rule found along with the nodal prices, if any. `respond`
    sets `limit_prices` to those of the best response, or to None if the rent has no limit.

    A network with integer decisions belongs to the MILP oracle, so `owners` is then empty. This
    oracle still finds the limit prices, with those decisions fixed at their values in `x`.
    """

    def __init__(self, market: Market, known: LimitPrices | None) -> None:
        self._market, self._known = market, known
        self.owners = np.setdiff1d([market.network], market.nonconvex_owners)
        self.limit_prices: LimitPrices | None = None

    def respond(self, reduced_cost: Array, x: Array) -> Array:
        """See `Oracle.respond`."""
        market, reserves = self._market, self._market.layout.reserves
        shortage_cost = np.minimum(pick(reduced_cost, reserves.shortage), 0.0)
        cost = reduced_cost.copy()
        cost[reserves.shortage[reserves.shortage >= 0]] = 0.0
        if _has_independent_cases(market):
            rent = _rent_of_cases(market, cost, np.arange(len(market.grid.flow)), self._known)
        else:
            rent = _rent_of_own_program(market, cost, x)
        least_cost = rent.least_cost + dot(shortage_cost, reserves.shortage_room)
        self.limit_prices = rent.limits if np.isfinite(least_cost) else None
        return np.full(len(self.owners), least_cost)


def _has_independent_cases(market: Market) -> bool:
    """Tell whether the network is a grid in the PTDF formulation, and shortages, and no more."""
    grid = market.grid
    on_grid = np.count_nonzero(grid.flow >= 0) + np.count_nonzero(grid.shifter >= 0)
    owned = np.count_nonzero(market.owner == market.network)
    owned -= np.count_nonzero(market.layout.reserves.shortage >= 0)
    return grid.uses_ptdf and owned == on_grid and market.network not in market.row_owner


def _rent_of_own_program(market: Market, cost: Array, x: Array) -> Rent:
    """Solve one LP over all the network's columns and rows, with its integers as in `x`."""
    program, rows, columns = market.own_program(np.array([market.network]))
    program = replace(program, cost=cost[columns])
    if market.network in market.nonconvex_owners:
        program = program.with_integers_at(x[columns])
    position = _positions(columns, market.program.n_columns)
    grid = market.grid.during(np.arange(len(market.grid.flow)), position)
    return _solve_flows(program.relaxed(), grid, pick(position, market.row_branch[rows], ABSENT))


def _rent_of_cases(market: Market, cost: Array, cases: Array, limits: LimitPrices | None) -> Rent:
    """Return the rent of independent cases: from `limits` if they fit, or else by LPs."""
    if limits is not None and (rent := _rent_from_limit_prices(market, cost, cases, limits)):
        return rent
    grid, stride = market.grid, keys_per_case(len(market.grid.branches))
    size = max(FLOWS_AT_ONCE // len(grid.branches), 1)

    def solve(group: Array) -> Rent:
        columns = _grid_columns(grid, group)
        program = replace(market.program.select(no_keys(), columns), cost=cost[columns], offset=0.0)
        part = grid.during(group, _positions(columns, market.program.n_columns))
        rent = _solve_flows(program, part, no_keys())
        # The LP numbers its cases from zero, and so do the keys of its limits.
        case = rent.limits.keys // stride
        return replace(rent, limits=rent.limits.shifted((group[case] - case) * stride))

    groups = [cases[k : k + size] for k in range(0, len(cases), size)]
    # The first group goes alone, so that the grid is factorised once and not by every thread.
    rents = chain(map(solve, groups[:1]), as_threads_finish(solve, groups[1:]))
    parts = list(counting(rents, "best flows", len(groups)))
    return Rent(sum(p.least_cost for p in parts), LimitPrices.joined(p.limits for p in parts))


def _grid_columns(grid: Grid, cases: Array) -> Array:
    """Return the columns of the flows and the phase shifters in these cases."""
    columns = np.append(grid.flow[cases], grid.shifter[cases])
    return columns[columns >= 0]


def _positions(columns: Array, count: int) -> Array:
    """Return, for each of `count` columns, its position among `columns`, or ABSENT."""
    position = np.full(count, ABSENT)
    position[columns] = np.arange(len(columns))
    return position


def _rent_from_limit_prices(
    market: Market, cost: Array, cases: Array, limits: LimitPrices
) -> Rent | None:
    """Return `sum(|limit price| * limit)` plus what phase shifts earn, without an LP.

    By duality that bounds the rent from above, and equals it at optimal prices. None unless the
    limit prices explain all differences between the nodal prices, and the shifts' gain is finite.
    """
    grid, program, n_buses = market.grid, market.program, market.grid.balance.shape[1]
    matrix, upper = grid.rows(limits.keys, program)
    remaining = cost - limits.duals @ matrix
    worth = grid.times_ptdf(pick(remaining, grid.flow))[cases]
    unexplained, by_shift = worth[:, :n_buses], worth[:, n_buses:]
    if np.abs(unexplained).max() > FEASIBILITY * np.abs(pick(cost, grid.flow)).max():
        return None
    shifter = grid.shifter[cases]
    slope = pick(remaining, shifter) + DEGREE * by_shift
    setting = np.where(slope > 0, pick(program.lower, shifter), pick(program.upper, shifter))
    if np.isinf(setting).any():
        return None
    shifts = dot(by_shift, grid.branches.phase[cases]) + dot(slope, setting)
    return Rent(dot(limits.duals, upper) + shifts, limits)


def _solve_flows(program: Program, grid: Grid, row_branch: Array) -> Rent:
    """Solve an LP over explicit flows. `row_branch` is the flow that each row limits, or ABSENT."""
    if grid.uses_ptdf:
        program, grid = with_angles(program, grid)
    found = solve_subproblem(program, grid)
    if found.solution.status == "infeasible":
        raise no_schedule("the network")
    if found.solution.x is None or found.solution.duals is None:
        return Rent(-np.inf)
    return Rent(found.solution.objective, _limit_prices(program, grid, found, row_branch))


def _limit_prices(
    program: Program, grid: Grid, found: SecureSolution, row_branch: Array
) -> LimitPrices:
    """Gather the prices of the lazy limits, of the flows' bounds and of rows that limit flows."""
    duals, lazy, n_branches = found.solution.duals, found.limits, max(len(grid.branches), 1)
    assert duals is not None
    cell_of = np.full(program.n_columns + 1, ABSENT)  # by column: case * n_branches + branch
    cell_of[grid.flow] = np.arange(grid.flow.size).reshape(grid.flow.shape)
    cell_of[ABSENT] = ABSENT

    def as_prices(cell: Array, condition: Array, dual: Array) -> LimitPrices:
        case, branch = np.divmod(cell, n_branches)
        keys = grid.keys(Limits(case, branch, condition, -dual))
        return LimitPrices(keys, -np.abs(dual)).take(dual != 0)

    reduced = program.reduced_cost(duals) - lazy.duals @ grid.rows(lazy.keys, program)[0]
    on_bounds = pick(reduced, grid.flow).ravel()
    of_bounds = as_prices(np.arange(grid.flow.size), np.array(BOUND), on_bounds)

    rows = np.flatnonzero(row_branch >= 0)
    flows, entries = row_branch[rows], program.matrix[rows].tocoo()
    row, column = entries.coords
    is_own = column == flows[row]
    per_flow = duals[rows] * np.bincount(row[is_own], entries.data[is_own], len(rows))
    # A row with a second flow in it is a limit after the outage of that flow's branch.
    condition, is_outage = np.full(len(rows), BOUND), ~is_own & (cell_of[column] >= 0)
    condition[row[is_outage]] = cell_of[column[is_outage]] % n_branches
    of_rows = as_prices(cell_of[flows], condition, per_flow)
    return LimitPrices.joined([lazy.take(lazy.duals != 0), of_bounds, of_rows])


def with_fixed_prices(market: Market, duals: Array, limits: LimitPrices | None) -> Market:
    """Return the market in which some system-wide rows have fixed prices.

    `duals` is NaN for the other rows, and `limits` are the limit prices behind it, if known. The
    rows with a fixed price are dualised: they are dropped, and their prices move into the costs. In
    the PTDF formulation the rent of their cases is then a constant, and those flows drop out.
    """
    is_fixed = ~np.isnan(duals)
    if not is_fixed.any():
        return market
    if market.grid.uses_ptdf and (market.rows_on_flows.any() or not _has_independent_cases(market)):
        market = market.with_voltage_law()
    program, grid, known = market.program, market.grid, np.nan_to_num(duals)
    program = replace(
        program.with_free_rows(np.pad(is_fixed, (0, program.n_rows - len(duals)))),
        cost=market.system_program.reduced_cost(known),
        offset=program.offset + dot(known, market.system_program.binding_sides(known)),
    )
    rent, cases = Rent(0.0), np.count_nonzero(pick(is_fixed, grid.balance), axis=1) > 0
    if grid.uses_ptdf and cases.any():
        rent = _rent_of_cases(market, program.cost, np.flatnonzero(cases), limits)
        if np.isinf(rent.least_cost):
            raise UnboundedError
        program = program.fixed(_grid_columns(grid, cases), 0.0)
        program = replace(program, offset=program.offset + rent.least_cost)
        grid = grid.without(cases)
    return replace(market, program=program, grid=grid, fixed_prices=FixedPrices(duals, rent.limits))
