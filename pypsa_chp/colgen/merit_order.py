"""Merit-order prices, from which the search starts."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.grid.basis import Basis
from pypsa_chp.grid.lazy import SecureSolution, solve_reduced
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.simplex import Vertex
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import TimeLimitError, with_grace, with_overtime
from pypsa_chp.tolerances import NEGLIGIBLE_POWER


@dataclass(frozen=True)
class Merit:
    """A solved relaxation: its duals, their natural size, its point and its basis."""

    duals: Array
    limits: LimitPrices
    price: float  # the size of a typical nodal dual
    scale: Array  # by system-wide row: a dual that moves costs as much as that does
    x: Array
    basis: Basis


def divisible(market: Market) -> Program:
    """Relax the market, with each thermal unit as a divisible offer at its full-load cost."""
    fleet, units, program = market.fleet, market.fleet.units, market.program
    dispatch = fleet.columns[..., DISPATCH]
    full = np.where(np.abs(units.upper) >= np.abs(units.lower), units.upper, units.lower)
    on = np.ones(full.shape)
    running = replace(units, initially_on=on[:, 0] > 0).cost(full, on)
    first_start = units.start_costs(1 - on) * ~units.initially_on[:, None]
    starts = first_start / np.maximum(units.min_up, 8)[:, None]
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
    # Statuses and reserves cost nothing here; those in no system-wide row drop out.
    others = np.zeros(program.n_columns + 1, dtype=bool)
    others[fleet.columns[..., STATUS]] = others[fleet.columns[..., RESERVE:]] = True
    coupled = abs(market.system_program.matrix).sum(axis=0) > 0
    upper[others[:-1] & ~coupled] = 0.0
    return replace(
        program.relaxed(),
        cost=cost,
        quadratic=np.zeros(len(cost)),
        lower=lower,
        upper=upper,
    )


def merit_order(market: Market) -> Merit:
    program = divisible(market)
    cost, found = program.cost, _solve_in_time(market, program)
    solution = found.solution
    if solution.status == "infeasible":
        raise InfeasibleError
    duals, x, limits = (
        np.zeros(program.n_rows),
        np.clip(0.0, program.lower, program.upper),
        found.limits,
    )
    if solution.x is not None and solution.duals is not None:
        duals, x = solution.duals, solution.x
    else:
        limits = replace(limits, duals=np.zeros(len(limits.keys)))
    basis = found.basis or Basis(replace(Vertex.unknown(program), x=x))
    return Merit(duals, limits, *_scale(market, duals[market.system], cost), x, basis)


def _solve_in_time(market: Market, program: Program) -> SecureSolution:
    """Solve within the grid's limits, or without them if time runs out: any start is valid."""
    if not market.grid.has_limits:
        with with_grace():
            return _solve(market, program)
    with suppress(TimeLimitError), with_overtime():
        return _solve(market, program)
    formulation, investments = PtdfFormulation(program, market.grid), market.investments
    with with_grace():
        return solve_reduced(
            Solver(), formulation, market.system, investments=investments, adds_limits=False
        )


def _solve(market: Market, program: Program) -> SecureSolution:
    """Solve within the limits. If it can, storage keeps the schedule that it has without them.

    Storage ties the snapshots together, which makes pivots on shift factors several times dearer.
    """

    def solve(variant: Program) -> SecureSolution:
        formulation = PtdfFormulation(variant, market.grid)
        return solve_reduced(Solver(), formulation, market.system, investments=market.investments)

    storage = np.isin(market.owner, market.layout.storage)
    if market.grid.uses_ptdf and storage.any() and not len(market.investments):
        x = Solver(options={"presolve": "off"}).convex(PtdfFormulation(program, market.grid).base).x
        if (
            x is not None
            and (found := solve(program.fixed(storage, x[storage]))).solution.x is not None
        ):
            return found
    return solve(program)


def _scale(market: Market, duals: Array, cost: Array) -> tuple[float, Array]:
    prices = np.abs(duals[(market.layout.rows["kind"] == "bus").to_numpy()])
    sizes = prices[prices > 0] if prices.any() else np.abs(cost[cost != 0])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    # Token costs, as given to wind to break ties, must not make every real price look huge.
    offers = np.abs(cost[market.fleet.columns[..., DISPATCH]])
    typical = max(typical, np.median(offers) / 10 if offers.size else 0, np.abs(cost).max() / 1e6)
    largest = abs(market.system_program.matrix).max(axis=1).toarray().ravel()
    return typical, typical / np.where(largest > 0, largest, 1.0)
