"""Cut a commitment without supporting prices off the market's MILP.

The plain cut says that some integer decision must change. If no schedule that is left can be
cheaper than the failed one, a stronger cut holds (after Madani and Van Vyve): a participant that
*takes part* in it must change. For suppose that all of them keep their commitment in a schedule
with supporting prices. At those prices none would gain by the failed dispatch, nor by withdrawing
from it. So that schedule would be as cheap as the failed one after its withdrawals, which is less
than the bound.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.european.support import Support
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.presolve import propagate_bounds
from pypsa_chp.solvers.program import Program, relative_gap
from pypsa_chp.tolerances import NEGLIGIBLE_POWER, TIGHT

PASSES = 3  # of bound propagation: enough to get from a capacity to its number of modules


def with_cut(milp: Program, market: Market, failed: Support, bound: float) -> Program:
    """Return the MILP without the `failed` commitment. `bound` is proven for the MILP as given."""
    x, cost, program = failed.schedule.x, failed.schedule.cost, market.program
    is_free = program.integer & (program.lower < program.upper)
    # Half of each withdrawal and each change of dispatch can be made at once. With squares only an
    # unknown part of the saving can, so the failed schedule must be the MILP's optimum.
    is_optimum = relative_gap(cost, bound) <= TIGHT
    if is_optimum if milp.quadratic.any() else cost - failed.saving / 2 < bound:
        is_free &= (market.total_by_owner(np.abs(x) > NEGLIGIBLE_POWER) > 0)[market.owner]
    return _excluding(milp, np.flatnonzero(is_free), np.round(x[is_free]))


def _excluding(milp: Program, columns: Array, values: Array) -> Program:
    """Require that one of these integer columns differs from its value.

    A column at a bound adds its distance from there. One in between gets two binaries, which force
    it below or above its value.
    """
    is_inside = (values > milp.lower[columns]) & (values < milp.upper[columns])
    at_bound, at = columns[~is_inside], values[~is_inside]
    sign = np.where(at <= milp.lower[at_bound], 1.0, -1.0)
    first = milp.n_columns
    if is_inside.any():
        milp = _with_branches(milp, columns[is_inside], values[is_inside])
    row = np.zeros((1, milp.n_columns))
    row[0, at_bound], row[0, first:] = sign, 1.0
    return milp.with_rows(sp.csr_array(row), 1.0 + sign @ at, np.inf)


def _with_branches(milp: Program, columns: Array, values: Array) -> Program:
    """Append binaries that put each column below its value, and then those that put it above."""
    implied, count = milp, len(columns)
    for _ in range(PASSES):
        everything = np.ones(milp.n_columns, dtype=bool)
        implied = propagate_bounds(implied, np.arange(milp.n_rows), everything)
    lower, upper = implied.lower[columns], implied.upper[columns]
    if np.isinf([lower, upper]).any():
        raise PricingError(
            "clearing='european' needs bounds on every whole number, such as a finite p_nom_max "
            "for a capacity in modules."
        )
    own, none = sp.eye_array(milp.n_columns, format="csr")[columns], sp.csr_array((count, count))
    below = sp.hstack([own, sp.diags_array(upper - values + 1), none])
    above = sp.hstack([own, none, sp.diags_array(lower - values - 1)])
    milp = milp.with_columns(np.zeros(2 * count), 1.0, integer=True)
    return milp.with_rows(below, -np.inf, upper).with_rows(above, lower, np.inf)
