"""Sifting: solve a wide LP with most columns fixed at a bound (Bixby et al., 1992).

The caller fixes the columns that it expects to stay at a bound, and solves the LP of the others.
The fixed columns are then priced out against that LP's duals. One at its lower bound would gain if
its reduced cost is negative, and one at its upper bound if it is positive. Those are freed, and the
LP is solved again. When none would gain, the solution is optimal for the whole LP.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array


class Sifting:
    """Which columns of an LP are fixed at a bound, and which have been freed for good.

    The first `n_lasting` columns are the same in every solve, and once freed they are never fixed
    again, so sifting cannot cycle on them. Any further columns may change between solves. A column
    is freed if it gains more than `tolerance`, in cost per unit of the column. One round frees
    at most `most_freed` columns, or with None all that gain.
    """

    def __init__(self, n_lasting: int, tolerance: float, most_freed: int | None = None) -> None:
        self.fixed = np.zeros(n_lasting, dtype=bool)  # (column,): left out of the next solve
        self.is_on = True  # until `give_up`
        self._freed = np.zeros(n_lasting, dtype=bool)
        self._tolerance, self._most_freed = tolerance, most_freed

    def fix(self, chosen: Array) -> None:
        """Fix the columns in this mask and no others, leaving out those freed for good."""
        self.fixed = chosen & self.is_on
        self.fixed[: len(self._freed)] &= ~self._freed

    def price_out(self, reduced_cost: Array, at_lower: Array) -> int:
        """Free the fixed columns that gain most by leaving their bound, and return their number.

        Both arrays are (column,). A fixed column that is not `at_lower` is at its upper bound.
        """
        gain = np.where(at_lower, -reduced_cost, reduced_cost)
        gaining = np.flatnonzero(self.fixed & (gain > self._tolerance))
        entering = gaining[np.argsort(-gain[gaining])[: self._most_freed]]
        self.fixed[entering] = False
        self._freed[entering[entering < len(self._freed)]] = True
        return len(entering)

    def give_up(self) -> bool:
        """Free all columns for good. Return whether sifting was still on.

        This is the way out when the LP is infeasible with columns fixed, and so has no duals that
        would show which of them are needed.
        """
        was_on, self.is_on = self.is_on, False
        self.fixed = np.zeros_like(self.fixed)
        return was_on
