"""The set of all optimal prices: the range of each, and the point nearest to a target.

For a convex market that set is one `PriceFace`. For a hull, the face of the master is too large,
since the master has only some of the schedules. So the oracles check each answer, and the responses
with which they reject it become columns that shrink the face.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.colgen.optima.price_face import FeasibleDirections, PriceFace
from pypsa_chp.colgen.search import ColumnGeneration
from pypsa_chp.errors import SolverError
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.market import Market
from pypsa_chp.progress import counting
from pypsa_chp.solvers.dual_face.min_norm_point import Extreme
from pypsa_chp.solvers.dual_face.polyhedron import REACH, nonunique_duals
from pypsa_chp.solvers.time_limit import TimeLimitError
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING

MOST_ROUNDS = 500

Answer = TypeVar("Answer", bound=tuple[Array, Any])  # begins with the duals


class OptimalPrices:
    """The optimal duals of a convex market.

    `duals` are one point of the `face`. A price is its dual over its `weighting`. Both are by
    system-wide row.
    """

    def __init__(self, face: PriceFace, duals: Array, weighting: Array) -> None:
        self._face, self._duals, self._weighting = face, duals, weighting

    def _confirmed(self, find: Callable[[PriceFace], Answer]) -> Answer:
        """Return an answer from the face whose duals are truly optimal."""
        return find(self._face)

    def nearest(self, target: Array, to_prices: sp.csr_array) -> tuple[Array, LimitPrices]:
        """See `PriceFace.nearest`."""
        return self._confirmed(lambda face: face.nearest(target, to_prices))

    def _minimise(self, direction: Array) -> Extreme:
        reach = REACH * max(self._weighting.max(), 1.0)
        return self._confirmed(lambda face: face.minimise(direction, reach))

    def ranges(self, rows: Array) -> Array:
        """Return the least and the greatest optimal dual, as (2, system-wide row).

        They are NaN outside `rows`, and for the rows that the time limit leaves open.
        """
        ends = np.full((2, len(self._duals)), np.nan)
        with suppress(TimeLimitError):
            groups = self._face.equal_groups()
            open_rows = nonunique_duals(self._minimise, len(self._duals), rows, FEASIBILITY)
            unique = np.setdiff1d(rows, open_rows)
            ends[:, unique] = self._duals[unique]
            for group in counting(np.unique(groups[open_rows]).tolist(), "ranges"):
                equal = open_rows[groups[open_rows] == group]
                ends[:, equal] = [self._end(equal, sign) for sign in (1, -1)]
        return ends

    def _end(self, equal: Array, sign: int) -> Array:
        """Return the least duals of one group of equal rows, or for `sign` -1 the greatest."""
        duals, is_bounded = self._minimise(sign * (np.arange(len(self._duals)) == equal[0]))
        return duals[equal] if is_bounded else np.full(len(equal), -sign * np.inf)


class OptimalHullPrices(OptimalPrices):
    """The optimal duals of a hull, from a search that `finish` has taken to an optimal vertex."""

    def __init__(
        self, market: Market, search: ColumnGeneration, duals: Array, weighting: Array
    ) -> None:
        self._market, self._master = market, search.master
        restricted, x = self._master.restricted()
        nonconvex, self._cost = restricted.nonconvex_point(x)
        self._supply = market.system_program.matrix @ nonconvex
        self._tolerance = (10 * ROUNDING + 2 * search.vertex_gap) * abs(search.lower)
        super().__init__(self._new_face(), duals, weighting)

    def _new_face(self) -> PriceFace:
        """Return the face of the master with all the columns that it has by now."""
        master, space = self._master, self._master.space
        self._known, (restricted, x) = master.n_responses, master.restricted()
        lp, lift, origin = restricted.with_squares(), restricted.lift, restricted.origin
        cone = FeasibleDirections.of(space.formulation, lp, space.convex.rows, x, lift, origin)
        return PriceFace(cone, space.n_system)

    def _is_optimal(self, duals: Array) -> bool:
        """Tell whether the hull solution is a best response of the non-convex owners to the duals.

        It also counts as one if their responses give no new column, as only rounding is then left.
        """
        least = self._master.add_responses(duals)
        if np.isinf(least):
            raise SolverError("The optimal prices border on some at which profit has no limit.")
        lost_profit = self._cost - dot(duals, self._supply) - least
        noise = ROUNDING * dot(np.abs(duals), np.abs(self._supply))
        return lost_profit <= self._tolerance + noise or self._master.n_responses == self._known

    def _confirmed(self, find: Callable[[PriceFace], Answer]) -> Answer:
        for _ in range(MOST_ROUNDS):
            if self._is_optimal((answer := find(self._face))[0]):
                return answer
            self._face = self._new_face()
        raise SolverError(f"The optimal prices were not known after {MOST_ROUNDS} rounds.")
