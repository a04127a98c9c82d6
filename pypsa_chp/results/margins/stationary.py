"""The moves of the participants outside the thermal fleet, whose constraints are rows.

At an optimal point, take a direction that changes only the columns strictly within their bounds,
and keeps each binding row binding. It can be followed both ways, so the profit is stationary along
it. Those directions are the null space of the binding rows. A random one changes every column that
any of them changes, and is found by one projection.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_chp.arrays import SYSTEM, Array, joined_groups
from pypsa_chp.results.margins.moves import Ledger, Moves
from pypsa_chp.tolerances import INDIFFERENCE, NEGLIGIBLE_POWER, TIGHT

REFINEMENTS = 4  # of the projection, each of which takes off most of the regularisation's error


def stationary_directions(ledger: Ledger, duals: Array, x: Array, *, is_hull: bool) -> Moves:
    """Return the moves at the point `x`, with its integer decisions kept.

    The hull's search only approaches a quadratic cost's optimum. So if `x` `is_hull`'s solution,
    a column without private rows is put at its best response.
    """
    market, program = ledger.market, ledger.market.program
    is_outside = np.ones(market.network + 1, dtype=bool)
    is_outside[[*market.fleet.owner, market.network]] = False
    rows = np.flatnonzero((market.row_owner != SYSTEM) & is_outside[market.row_owner])
    matrix = program.matrix[rows]
    has_rows = np.bincount(matrix.indices, minlength=len(x)) > 0
    reduced_cost = market.system_program.reduced_cost(duals)
    if is_hull:
        x = np.where(~has_rows & (program.quadratic > 0), program.box_minimiser(reduced_cost), x)

    # A column without rows can leave a bound too, so its offer need only equal the price.
    noise = INDIFFERENCE * (abs(ledger.entries) @ ledger.dual_sizes(duals))
    is_at_price = np.abs(reduced_cost + 2 * program.quadratic * x) <= noise
    is_inside = _is_inside(x, program.lower, program.upper)
    may_move = np.where(has_rows, is_inside, is_at_price & (program.lower < program.upper))
    columns = np.flatnonzero(may_move & is_outside[market.owner] & ~program.integer)

    binds = ~_is_inside(matrix @ x, program.row_lower[rows], program.row_upper[rows])
    binding = sp.csr_array(matrix[np.flatnonzero(binds)][:, columns])
    binding.eliminate_zeros()
    binding = binding[np.flatnonzero(np.diff(binding.indptr))]
    change = _null_vector(binding)
    moves = np.abs(change) > NEGLIGIBLE_POWER
    binding, columns, change = binding[:, np.flatnonzero(moves)], columns[moves], change[moves]
    move_of_row, move = joined_groups(binding)
    is_ramped = ~np.isin(move, move_of_row[_ties_beyond_ramps(binding, ledger.time[columns])])
    slope = (program.cost + 2 * program.quadratic * x)[columns]
    return Moves(move, columns, change, ledger.booked(columns, slope * change), is_ramped)


def fractional_schedules(ledger: Ledger, hull: Array, response: Array) -> Moves:
    """Return the moves from a best response to the hull's solution, for owners with integers.

    That solution combines best responses, so it earns as much as any one of them.
    """
    market, program = ledger.market, ledger.market.program
    owners = np.setdiff1d(market.nonconvex_owners, market.network)
    differs = np.abs(hull - response) > NEGLIGIBLE_POWER
    columns = np.flatnonzero(np.isin(market.owner, owners) & differs)
    owner, change = market.owner[columns], (hull - response)[columns]
    slope = (program.cost + program.quadratic * (hull + response))[columns]
    # Scale each move up to a whole change of status, so that it shows whole costs and outputs.
    fraction = np.zeros(market.network)
    np.maximum.at(fraction, owner, np.abs(change) * program.integer[columns])
    change = change / np.where(fraction > 0, fraction, 1.0)[owner]
    cost = ledger.booked(columns, slope * change)
    return Moves(owner, columns, change, cost, np.zeros(len(columns), dtype=bool))


def _is_inside(values: Array, lower: Array, upper: Array) -> Array:
    margin = NEGLIGIBLE_POWER * np.maximum(1.0, np.abs(values))
    return (values > lower + margin) & (values < upper - margin)


def _null_vector(matrix: sp.csr_array) -> Array:
    """Project a random vector onto the null space of a matrix, whose rows may be dependent."""
    n_rows, n_columns = matrix.shape
    vector = np.random.default_rng(0).uniform(1.0, 2.0, n_columns)
    if not n_rows:
        return vector
    matrix = sp.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix
    blocks = [[sp.eye_array(n_columns), matrix.T], [matrix, -TIGHT * sp.eye_array(n_rows)]]
    factors = splu(sp.block_array(blocks, format="csc"))
    for _ in range(REFINEMENTS):
        vector = factors.solve(np.pad(vector, (0, n_rows)))[:n_columns]
    return vector


def _ties_beyond_ramps(matrix: sp.csr_array, time: Array) -> Array:
    """Flag the rows that span snapshots, other than those on a step from one to the next."""
    flags = np.zeros(matrix.shape[0], dtype=bool)
    if len(used := np.flatnonzero(np.diff(matrix.indptr))):
        starts, times = matrix.indptr[used], time[matrix.indices]
        span = np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts)
        signs = np.sign(matrix.data)
        is_step = np.maximum.reduceat(signs, starts) != np.minimum.reduceat(signs, starts)
        flags[used] = (span > 1) | ((span == 1) & ~is_step)
    return flags
