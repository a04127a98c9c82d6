"""Of the prices that fit the grid and leave the least make-whole, those nearest to hull prices.

Prices fit the grid if the scheduled flows are the network's best response to them. Those with the
least make-whole are the duals of an LP in which each participant may withdraw any share of its
schedule, while the network moves freely within the limits that bind.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, SYSTEM, Array
from pypsa_chp.colgen.optima.price_face import FeasibleDirections, PriceFace
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.losses import loss_accounts
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import price_map
from pypsa_chp.problem import with_fixed_duals
from pypsa_chp.schemes import chp
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.solvers.backends.highs import DENSE, PRECISE, Highs
from pypsa_chp.solvers.dual_face.polyhedron import with_unit_columns
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.time_limit import with_grace
from pypsa_chp.tolerances import FEASIBILITY, NEGLIGIBLE_POWER


def _networks_moves(market: Market) -> Array:
    """Return the columns that the network may move, and so the prices must leave at rest.

    Reserve shortages are not among them, nor the flows of cases whose prices are fixed.
    """
    program, grid = market.program, market.grid
    moves = np.append((market.owner == market.network) & ~program.integer, False)
    moves[market.layout.reserves.shortage] = False
    if grid.uses_ptdf:
        moves[grid.flow] = False  # they follow from the others
    if market.fixed_prices is not None:
        is_fixed = np.append(~np.isnan(market.fixed_prices.duals), False)[grid.balance].any(axis=1)
        for columns in (grid.flow, grid.shifter, grid.loss):
            moves[columns[is_fixed]] = False
    return np.flatnonzero(moves[:-1] & (program.lower < program.upper))


def _with_all_rows_binding(market: Market, x: Array) -> Program:
    """Move the sides of the system-wide rows to a point, so that each may have a price."""
    program, is_system = market.program, np.arange(market.program.n_rows) < len(market.system)
    is_moved, activity = is_system & (program.row_lower < program.row_upper), program.matrix @ x
    lower, upper = (
        np.where(is_moved & np.isfinite(side), activity, side)
        for side in (program.row_lower, program.row_upper)
    )
    return replace(program, row_lower=lower, row_upper=upper)


def _withdrawals(market: Market, x: Array) -> FeasibleDirections:
    """Return the LP of the moves from the schedule. Its first columns are the shares withdrawn."""
    formulation = PtdfFormulation(_with_all_rows_binding(market, x), market.grid)
    account, _, cost = loss_accounts(market, x)
    base, flows, count = formulation.base, _networks_moves(market), len(cost)
    own = np.flatnonzero((account != ABSENT) & (np.abs(x) > NEGLIGIBLE_POWER))
    withdrawn = sp.csc_array((-x[own], (own, account[own])), shape=(len(x), count))
    lift = sp.hstack([withdrawn, sp.eye_array(len(x), format="csc")[:, flows]], format="csr")
    is_private = (market.row_owner != SYSTEM) & (market.row_owner < market.network)
    rows = np.flatnonzero(formulation.in_base & ~is_private)
    taken = base.matrix[rows] @ x
    lp = replace(
        Program.linear(base.matrix[rows] @ lift),
        row_lower=base.row_lower[rows] - taken,
        row_upper=base.row_upper[rows] - taken,
        lower=np.append(np.zeros(count), (base.lower - x)[flows]),
        upper=np.append(np.full(count, np.inf), (base.upper - x)[flows]),
        cost=np.append(-cost, base.gradient(x)[flows]),
    )
    around = FeasibleDirections.of(formulation, lp, rows, np.zeros(lp.n_columns), lift, x)
    lower, upper = (
        np.where(a == 0, 0.0, np.copysign(np.inf, a))
        for a in (around.moves.lower, around.moves.upper)
    )
    upper[:count] = 1.0
    return replace(around, moves=replace(around.moves, lower=lower, upper=upper))


def prices(inputs: RuleInputs) -> Prices:
    market = inputs.with_fixed_prices(inputs.market)
    target = np.nan_to_num(chp.prices_of(inputs, market).duals)
    with with_grace():
        return _nearest_to(target, inputs, market)


def _nearest_to(target: Array, inputs: RuleInputs, market: Market) -> Prices:
    """Return, of the prices with the least make-whole, those nearest to the `target` duals."""
    x = np.pad(inputs.schedule.x, (0, market.program.n_columns - len(inputs.schedule.x)))
    around = _withdrawals(market, x)
    lp = with_unit_columns(around.moves, around.is_priced(len(market.system)))
    if (best := Highs(lp, PRECISE | DENSE).solve().x) is None:
        raise PricingError(
            "'min_make_whole' has no prices: at none would the network choose the schedule's "
            "flows, losses and line capacities. Pass schedule='solve'."
        )
    face = PriceFace(replace(around, moves=lp.linearised_at(best, FEASIBILITY)), len(market.system))
    duals, limits = face.nearest(target, price_map(market))
    return with_fixed_duals(market, Prices(duals, limits=limits))


RULE = Rule(
    "min_make_whole",
    prices,
    "#44AA99",
    meaning="Of the prices that fit the scheduled flows and leave the least make-whole over the "
    "horizon, the nearest to the hull prices.",
    starts_from_hull=True,
    answers=("ties",),
)
