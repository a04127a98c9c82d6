"""Merit-order prices, from which the search starts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Market
from pypsa_chp.solvers.highs import Highs
from pypsa_chp.solvers.shrink import shrink


@dataclass(frozen=True)
class Merit:
    """A solved relaxation: its system-wide duals, their natural size, its point and its basis."""

    duals: Array
    scale: Array
    x: Array
    basic_columns: Array
    basic_rows: Array


def merit_order(market: Market) -> Merit:
    """Clear the market with each thermal unit as a divisible offer at its full-load cost."""
    fleet, units, program = market.fleet, market.fleet.units, market.program
    dispatch = fleet.columns[..., DISPATCH]
    full = np.where(np.abs(units.upper) >= np.abs(units.lower), units.upper, units.lower)
    on = np.ones(full.shape)
    running = replace(units, initially_on=on[:, 0] > 0).cost(full, on)
    starts = units.start_cost * ~units.initially_on[:, None] / np.maximum(units.min_up, 8)[:, None]
    middle = np.clip(1.0, program.lower, program.upper)
    bounded = np.isfinite(program.lower) & np.isfinite(program.upper)
    middle[bounded] = (program.lower[bounded] + program.upper[bounded]) / 2
    cost = program.cost + 2 * program.quadratic * middle
    cost[dispatch] += (running + starts) / np.where(full == 0, 1.0, full)
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[dispatch] = np.where(units.may_idle, lower[dispatch], units.lower) * units.may_run
    upper[dispatch] = np.where(units.may_idle, upper[dispatch], units.upper) * units.may_run
    # Statuses and reserves cost nothing here; those in no system-wide row drop out.
    others = np.zeros(program.n_columns + 1, dtype=bool)
    others[fleet.columns[..., STATUS]] = others[fleet.columns[..., RESERVE:]] = True
    coupled = abs(market.coupling.matrix).sum(axis=0) > 0
    upper[others[:-1] & ~coupled] = 0.0
    own = np.isin(market.row_owner, fleet.owner)
    relaxation = replace(
        program.relaxed(),
        cost=cost,
        quadratic=np.zeros(len(cost)),
        lower=lower,
        upper=upper,
        row_lower=np.where(own, -np.inf, program.row_lower),
        row_upper=np.where(own, np.inf, program.row_upper),
    )
    small = shrink(relaxation, keep=np.arange(program.n_rows) < len(market.system))
    if small is None:
        raise InfeasibleError
    # Presolve only pays where there is more than a merit order to work out.
    simple = small.program.n_rows == len(market.system)
    highs = Highs(small.program, {"presolve": "off" if simple else "on"})
    solution = small.restore(highs.solve())
    if solution.status == "infeasible":
        raise InfeasibleError
    basic_columns, basic_rows = np.zeros(len(cost), dtype=bool), np.ones(program.n_rows, dtype=bool)
    duals, x = np.zeros(len(market.system)), np.clip(0.0, lower, upper)
    if solution.x is not None and solution.duals is not None:
        duals, x = solution.duals[market.system], solution.x
        basic_columns[small.columns], basic_rows[small.rows] = highs.basis()
    return Merit(duals, _scale(market, duals, cost), x, basic_columns, basic_rows)


def _scale(market: Market, duals: Array, cost: Array) -> Array:
    """Return, by row, a dual that moves the participants' costs as much as a typical price."""
    prices = np.abs(duals[(market.layout.rows["kind"] == "bus").to_numpy()])
    sizes = prices[prices > 0] if prices.any() else np.abs(cost[cost != 0])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    largest = abs(market.coupling.matrix).max(axis=1).toarray().ravel()
    return typical / np.where(largest > 0, largest, 1.0)
