"""The best responses of units that may be committed in part, by LPs on their own rows."""

from __future__ import annotations

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import in_threads
from pypsa_chp.errors import SolverError
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.backends.highs import PRECISE, Highs

OWNERS_PER_LP = 8  # fewer would cost more in overhead, and more in pivots


class RelaxedOracle:
    """The `Oracle` of these owners' LP relaxations. Their rows and linear costs are the program's.

    Each LP keeps its basis, so a response to similar prices is quick.
    """

    def __init__(self, market: Market, owners: Array) -> None:
        self._market, self.owners, self._parts = market, owners, []
        for first in range(0, len(owners), OWNERS_PER_LP):
            program, _, columns = market.own_program(owners[first : first + OWNERS_PER_LP])
            self._parts.append((columns, Highs(program.relaxed(), PRECISE)))

    def respond(self, reduced_cost: Array, x: Array) -> Array:
        """See `Oracle.respond`. Raise `SolverError` unless every owner has a best response."""

        def solve(part: tuple[Array, Highs]) -> None:
            columns, lp = part
            lp.set_cost(reduced_cost[columns])
            if (best := lp.solve()).x is None:
                raise SolverError(f"The relaxation of a unit is {best.status}.")
            x[columns] = best.x

        in_threads(solve, self._parts)
        return self._market.total_by_owner(reduced_cost * x)[self.owners]
