"""The network's best response: the flows, within all limits, that collect the most rent.

It also leaves a reserve requirement unmet where that is cheaper than the reserve's price.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_chp.arrays import Array, dot, pick
from pypsa_chp.errors import InfeasibleError, UnboundedError
from pypsa_chp.grid.explicit import with_angles
from pypsa_chp.grid.grid import DEGREE, Grid
from pypsa_chp.grid.lazy import SecureSolution
from pypsa_chp.grid.limits import BOUND, LimitPrices, Limits, keys_per_case, no_keys
from pypsa_chp.market.market import FixedPrices, Market
from pypsa_chp.oracles.convex import best_of
from pypsa_chp.progress import counting
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY

FLOWS_AT_ONCE = 3000  # in one LP, where the cases are independent; its time grows faster than that


@dataclass(frozen=True)
class Rent:
    """The network's least cost, which is minus its profit, and the prices of its limits."""

    least: float
    limits: LimitPrices = field(default_factory=LimitPrices)


def best_rent(market: Market, cost: Array, x: Array, limits: LimitPrices | None) -> Rent:
    """Respond to these column costs. `x` holds the network's integer decisions, if it has any.

    `limits` are the prices of the limits, if a rule has found them along with the nodal prices.
    """
    reserves = market.layout.reserves
    saved = dot(np.minimum(pick(cost, reserves.shortage), 0.0), reserves.shortage_room)
    others = np.append(cost, 0.0)
    others[reserves.shortage] = 0.0
    rent = _grid_rent(market, others[:-1], x, limits)
    return replace(rent, least=rent.least + saved)


def _grid_rent(market: Market, cost: Array, x: Array, limits: LimitPrices | None) -> Rent:
    if _has_grid_alone(market):
        return _rent_during(market, cost, np.arange(len(market.grid.flow)), limits)
    program, rows, columns = market.own_program(np.array([market.network]))
    program = replace(program, cost=cost[columns])
    if market.network in market.nonconvex_owners:
        program = program.with_integers_at(x[columns])
    position = _positions(columns, market.program.n_columns)
    grid = market.grid.during(np.arange(len(market.grid.flow)), position)
    return _solved(program.relaxed(), grid, pick(position, market.row_branch[rows], -1))


def _has_grid_alone(market: Market) -> bool:
    """Tell whether the network is a reduced grid, whose cases are independent, and shortages."""
    grid = market.grid
    on_grid = np.count_nonzero(grid.flow >= 0) + np.count_nonzero(grid.shifter >= 0)
    owned = np.count_nonzero(market.owner == market.network)
    owned -= np.count_nonzero(market.layout.reserves.shortage >= 0)
    return grid.uses_ptdf and owned == on_grid and market.network not in market.row_owner


def _positions(columns: Array, count: int) -> Array:
    position = np.full(count, -1)
    position[columns] = np.arange(len(columns))
    return position


def _rent_during(market: Market, cost: Array, cases: Array, limits: LimitPrices | None) -> Rent:
    if limits is not None and (rent := _from_limit_prices(market, cost, cases, limits)):
        return rent
    grid, stride = market.grid, keys_per_case(len(market.grid.branches))
    parts = []
    for group in counting(_groups(cases, len(grid.branches)), "best flows"):
        columns = np.append(grid.flow[group], grid.shifter[group])
        columns = columns[columns >= 0]
        program = replace(market.program.select(no_keys(), columns), cost=cost[columns], offset=0.0)
        part = grid.during(group, _positions(columns, market.program.n_columns))
        rent = _solved(program, part, no_keys())
        place = rent.limits.keys // stride
        parts.append(replace(rent, limits=rent.limits.shifted((group[place] - place) * stride)))
    return Rent(sum(p.least for p in parts), LimitPrices.joined(p.limits for p in parts))


def _groups(cases: Array, n_branches: int) -> list[Array]:
    size = max(FLOWS_AT_ONCE // n_branches, 1)
    return [cases[first : first + size] for first in range(0, len(cases), size)]


def _from_limit_prices(
    market: Market, cost: Array, cases: Array, limits: LimitPrices
) -> Rent | None:
    """Return the rent that priced limits collect; None unless they explain the nodal prices."""
    grid, program, n_buses = market.grid, market.program, market.grid.balance.shape[1]
    matrix, upper = grid.rows(limits.keys, program)
    remaining = cost - limits.duals @ matrix
    worth = grid.worth(pick(remaining, grid.flow))[cases]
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


def _solved(program: Program, grid: Grid, row_branch: Array) -> Rent:
    """Solve the LP over all flows. `row_branch` is the flow whose limit each row states, or -1."""
    if grid.uses_ptdf:
        program, grid = with_angles(program, grid)
    stated = np.flatnonzero(row_branch >= 0)
    found = best_of(program, grid)
    best = found.solution
    if best.status == "infeasible":
        raise InfeasibleError(
            "The network is infeasible: no schedule meets the own limits of the network."
        )
    if best.x is None or best.duals is None:
        return Rent(-np.inf)
    return Rent(best.objective, _limit_prices(program, grid, found, stated, row_branch[stated]))


def _limit_prices(
    program: Program, grid: Grid, found: SecureSolution, rows: Array, flows: Array
) -> LimitPrices:
    """Gather the prices of the limits that were added, of the flows' bounds and of `rows`."""
    duals, added = found.solution.duals, found.limits
    assert duals is not None
    cell_of = np.full(program.n_columns + 1, -1)
    cell_of[grid.flow] = np.arange(grid.flow.size).reshape(grid.flow.shape)
    cell_of[-1] = -1

    def priced(cell: Array, condition: Array, pressure: Array) -> LimitPrices:
        case, branch = np.divmod(cell, max(len(grid.branches), 1))
        keys = grid.keys(Limits(case, branch, condition, -pressure))
        return LimitPrices(keys, -np.abs(pressure)).take(pressure != 0)

    reduced = program.reduced_cost(duals) - added.duals @ grid.rows(added.keys, program)[0]
    on_bounds = pick(reduced, grid.flow).ravel()
    # A row that holds a second flow is a limit after the loss of that one.
    entries = program.matrix[rows].tocoo()
    row, column = entries.coords
    is_own = column == flows[row]
    pressure = duals[rows] * np.bincount(row[is_own], entries.data[is_own], len(rows))
    condition, is_lost = np.full(len(rows), BOUND), ~is_own & (cell_of[column] >= 0)
    condition[row[is_lost]] = cell_of[column[is_lost]] % max(len(grid.branches), 1)
    return LimitPrices.joined(
        [
            added.take(added.duals != 0),
            priced(np.arange(grid.flow.size), np.array(BOUND), on_bounds),
            priced(cell_of[flows], condition, pressure),
        ]
    )


def with_fixed_prices(market: Market, duals: Array, limits: LimitPrices | None) -> Market:
    """Return the market in which the duals that are not NaN are settled, and so are mere costs.

    On a reduced grid the rent of the settled cases is a constant, and their flows drop out.
    """
    is_settled = ~np.isnan(duals)
    if not is_settled.any():
        return market
    if market.grid.uses_ptdf and (market.rows_on_flows.any() or not _has_grid_alone(market)):
        market = market.with_voltage_law()
    program, grid, known = market.program, market.grid, np.nan_to_num(duals)
    freed = np.isin(np.arange(program.n_rows), np.flatnonzero(is_settled))
    program = replace(
        program.releasing(freed),
        cost=market.system_program.reduced_cost(known),
        offset=program.offset + dot(known, market.system_program.binding_sides(known)),
    )
    rent = Rent(0.0)
    cases = np.count_nonzero(pick(is_settled, grid.balance), axis=1) > 0
    if grid.uses_ptdf and cases.any():
        rent = _rent_during(market, program.cost, np.flatnonzero(cases), limits)
        if np.isinf(rent.least):
            raise UnboundedError
        columns = np.append(grid.flow[cases], grid.shifter[cases])
        program = replace(
            program.fixed(columns[columns >= 0], 0.0), offset=program.offset + rent.least
        )
        grid = grid.without(cases)
    return replace(market, program=program, grid=grid, fixed_prices=FixedPrices(duals, rent.limits))
