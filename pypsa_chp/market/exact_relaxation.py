"""Relax the integer decisions whose LP relaxation is already their convex hull.

Take columns that private rows join, with linear costs and one integer column z among them. If every
row and bound other than those of z is homogeneous, they describe a cone. Any point of it with a
fractional z then lies between its two multiples with z rounded down and up, and both are feasible.
So the LP relaxation is the hull, and the owner needs no columns from an oracle.

That is so for a capacity in whole modules, and for one binary that scales several offers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.presolve import propagate_bounds
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import ROUNDING

PASSES = 3  # of bound propagation: enough to get from modules over a capacity to an output


def with_exact_relaxations(market: Market) -> Market:
    """Return a market with the same convex hull and fewer integer columns, or else this one."""
    if not len(market.nonconvex_owners):
        return market
    own, _, columns = market.own_program(market.nonconvex_owners)
    is_fixed = own.lower == own.upper
    own, columns = own.eliminating(is_fixed, own.lower), columns[~is_fixed]
    own = _with_whole_bounds(own)
    row_group, group = joined_groups(own.matrix)

    is_affine = np.isfinite(own.row_lower) & (own.row_lower != 0)
    is_affine |= np.isfinite(own.row_upper) & (own.row_upper != 0)
    # The grid joins flows by limits that are not among the program's rows.
    in_grid = np.isin(columns, np.append(market.grid.flow, market.grid.shifter))
    breaks_cone = _has_own_bound(own) | (own.quadratic > 0) | in_grid | (own.lower > own.upper)
    is_alone = np.bincount(group, own.integer)[group] == 1
    no_cones = np.append(row_group[is_affine], group[breaks_cone])
    exact = own.integer & is_alone & ~np.isin(group, no_cones)
    if not exact.any():
        return market
    program, relaxed = market.program, columns[exact]
    lower, upper, integer = program.lower.copy(), program.upper.copy(), program.integer.copy()
    lower[relaxed], upper[relaxed], integer[relaxed] = own.lower[exact], own.upper[exact], False
    return replace(market, program=replace(program, lower=lower, upper=upper, integer=integer))


def _propagated(program: Program, chosen: Array) -> Program:
    for _ in range(PASSES):
        program = propagate_bounds(program, np.arange(program.n_rows), chosen)
    return program


def _with_whole_bounds(program: Program) -> Program:
    """Narrow the integer columns to the whole numbers that the rows leave them."""
    implied = _propagated(program, np.ones(program.n_columns, dtype=bool))
    lower, upper = np.ceil(_widened(implied.lower, -1)), np.floor(_widened(implied.upper, 1))
    return replace(
        program,
        lower=np.where(program.integer, lower, program.lower),
        upper=np.where(program.integer, upper, program.upper),
    )


def _has_own_bound(program: Program) -> Array:
    """Flag the continuous columns with a bound, other than zero, that the rows do not imply."""
    continuous = ~program.integer
    lower = np.where(continuous, np.where(program.lower < 0, -np.inf, 0.0), program.lower)
    upper = np.where(continuous, np.where(program.upper > 0, np.inf, 0.0), program.upper)
    implied = _propagated(replace(program, lower=lower, upper=upper), continuous)
    is_implied = implied.lower >= _widened(program.lower, -1)
    return ~(is_implied & (implied.upper <= _widened(program.upper, 1)))


def _widened(bounds: Array, sign: int) -> Array:
    """Move bounds outwards by the rounding error that propagation may have left in them."""
    return bounds + sign * ROUNDING * np.abs(bounds)
