"""Choose the master's columns that sifting fixes at a bound: those far from being marginal.

In the PTDF formulation every column has an entry in nearly every limit of its case, so each one
that is left out of a solve saves much. `solvers/sifting.py` frees those that were chosen wrongly.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.duals import MarketDuals
from pypsa_chp.colgen.restricted import RestrictedProgram

# The reduced cost from which a column is fixed, relative to a typical price. The interior point
# method moves all prices at once, and further columns cost it little.
MARGIN, INTERIOR_MARGIN = 0.05, 1.0


def columns_to_fix(
    restricted: RestrictedProgram,
    x: Array,
    best: MarketDuals,
    last: MarketDuals,
    price: float,
    is_interior: bool,
) -> Array:
    """Flag the columns at a bound in `x` that both the `best` and the `last` duals keep there.

    `price` is a typical price. For the simplex method the margin shrinks as the two duals converge.
    """
    program, patches = restricted.program, restricted.patches
    distance = np.abs(best.system - last.system).mean() or np.inf
    margin = INTERIOR_MARGIN * price if is_interior else min(MARGIN * price, distance)
    margin = margin * restricted.column_sizes()
    costs = np.array([restricted.reduced_cost(duals) for duals in (best, last)])
    at_upper = (x == program.upper) & (costs.max(axis=0) < -margin)
    # These costs leave out the overlap rows, so a patch in use may be barring a better one.
    at_upper[patches] = False
    chosen = at_upper | ((x == program.lower) & (costs.min(axis=0) > margin))
    chosen[restricted.schedules] = False  # their weights must add up to one
    if is_interior:
        # An interior point that is rounded to its bounds need not meet the private rows, so fixing
        # their columns there could make the LP infeasible.
        in_private_rows = abs(program.matrix[restricted.n_system :]).sum(axis=0) > 0
        in_private_rows[patches] &= x[patches] > 0
        chosen &= ~in_private_rows
    return chosen
