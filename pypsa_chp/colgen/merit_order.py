"""The first duals of the search: merit-order prices, from an LP in which units are divisible."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.grid.basis import Basis
from pypsa_chp.grid.lazy import SecureSolution, solve_lazily
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.market import DISPATCH, STATUS, Market
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.simplex import Vertex
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import TimeLimitError, with_grace, with_overtime
from pypsa_chp.tolerances import NEGLIGIBLE_POWER

SHORTEST_RUN = 8  # snapshots; a start-up cost is spread over these, or over the minimum up time


@dataclass(frozen=True)
class MeritOrder:
    """The solution of the `divisible` market, and the size of its prices."""

    duals: Array  # (row of the market,)
    limits: LimitPrices
    price: float  # the size of a typical dual of a nodal balance
    scale: Array  # (system-wide row,): `price` over the row's largest coefficient
    x: Array  # (column of the market,)
    basis: Basis


def divisible(market: Market) -> Program:
    """Relax the market to an LP, with each thermal unit offering at its average cost at full load.

    The units lose their ramps and minimum times, and their minimum output where they may be off.
    Quadratic costs of other columns become their slope halfway between the bounds.
    """
    fleet, units, program = market.fleet, market.fleet.units, market.program
    dispatch = fleet.columns[..., DISPATCH]
    full = np.where(np.abs(units.upper) >= np.abs(units.lower), units.upper, units.lower)
    on = np.ones(full.shape)
    running = replace(units, initially_on=on[:, 0] > 0).cost(full, on)
    first_start = units.start_costs(1 - on) * ~units.initially_on[:, None]
    starts = first_start / np.maximum(units.min_up, SHORTEST_RUN)[:, None]
    middle = np.clip(1.0, program.lower, program.upper)
    bounded = np.isfinite(program.lower) & np.isfinite(program.upper)
    middle[bounded] = (program.lower[bounded] + program.upper[bounded]) / 2
    cost = program.cost + 2 * program.quadratic * middle
    # Fixed costs spread over a sliver of output would give absurd prices to start from.
    spread = np.copysign(np.maximum(np.abs(full), np.abs(units.capacity) / 10), full)
    for amount, output in ((running - units.stand_by, full), (units.stand_by + starts, spread)):
        cost[dispatch] += amount / np.where(np.abs(output) < NEGLIGIBLE_POWER, np.inf, output)
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[dispatch] = np.where(units.may_idle, lower[dispatch], units.lower) * units.may_run
    upper[dispatch] = np.where(units.may_idle, upper[dispatch], units.upper) * units.may_run
    # Nothing links statuses and reserves to output here, so those in no system-wide row drop out.
    is_status_or_reserve = np.isin(np.arange(program.n_columns), fleet.columns[..., STATUS:])
    upper[is_status_or_reserve & (abs(market.system_program.matrix).sum(axis=0) == 0)] = 0.0
    linear = replace(program.relaxed(), cost=cost, quadratic=np.zeros(len(cost)))
    return replace(linear, lower=lower, upper=upper)


def merit_order(market: Market) -> MeritOrder:
    """Solve the `divisible` market. If it is unbounded, the search starts from zero duals."""
    program = divisible(market)
    found = _solve_in_time(market, program)
    if found.solution.status == "infeasible":
        raise InfeasibleError
    duals, x, limits = found.solution.duals, found.solution.x, found.limits
    if x is None or duals is None:
        duals, x = np.zeros(program.n_rows), np.clip(0.0, program.lower, program.upper)
        limits = replace(limits, duals=np.zeros(len(limits.keys)))
    basis = found.basis or Basis(replace(Vertex.unknown(program), x=x))
    price = _typical_price(market, duals[market.system], program.cost)
    largest = abs(market.system_program.matrix).max(axis=1).toarray().ravel()
    return MeritOrder(duals, limits, price, price / np.where(largest > 0, largest, 1.0), x, basis)


def _solve_in_time(market: Market, program: Program) -> SecureSolution:
    """Solve within the grid's limits, or without them if time runs out: any start is valid."""
    if not market.grid.has_limits:
        with with_grace():
            return _solve_storage_first(market, program)
    with suppress(TimeLimitError), with_overtime():
        return _solve_storage_first(market, program)
    with with_grace():
        return _solve(market, program, adds_limits=False)


def _solve_storage_first(market: Market, program: Program) -> SecureSolution:
    """Solve within the limits. If it can, storage keeps the schedule that it has without them.

    Storage links the snapshots, which makes the simplex method on PTDF rows several times slower.
    """
    storage = np.isin(market.owner, market.layout.storage)
    if market.grid.uses_ptdf and storage.any() and not len(market.investments):
        x = Solver(options={"presolve": "off"}).convex(PtdfFormulation(program, market.grid).base).x
        found = None if x is None else _solve(market, program.fixed(storage, x[storage]))
        if found is not None and found.solution.x is not None:
            return found
    return _solve(market, program)


def _solve(market: Market, program: Program, *, adds_limits: bool = True) -> SecureSolution:
    formulation, investments = PtdfFormulation(program, market.grid), market.investments
    return solve_lazily(
        Solver(), formulation, market.system, investments=investments, adds_limits=adds_limits
    )


def _typical_price(market: Market, duals: Array, cost: Array) -> float:
    """Return the median size of the nodal duals that are not zero, or failing that of the costs."""
    prices = np.abs(duals[(market.layout.rows["kind"] == "bus").to_numpy()])
    sizes = prices[prices > 0] if prices.any() else np.abs(cost[cost != 0])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    # Token costs, as are given to wind to rank it, must not make every real price look huge.
    offers = np.abs(cost[market.fleet.columns[..., DISPATCH]])
    return max(typical, np.median(offers) / 10 if offers.size else 0, np.abs(cost).max() / 1e6)
