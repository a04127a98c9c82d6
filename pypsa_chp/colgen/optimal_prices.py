"""The set of all optimal prices: its extent, and its point nearest to a target.

For a convex market that is one face. For a hull, the face of the master is too large, since the
master knows only some responses. So the oracles check each answer, and the responses with which
they reject it shrink the face.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.colgen.price_face import PriceFace, Surroundings
from pypsa_chp.colgen.search import ColumnGeneration
from pypsa_chp.errors import SolverError
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.market import Market
from pypsa_chp.progress import counting
from pypsa_chp.solvers.dual_face.min_norm_point import Extreme
from pypsa_chp.solvers.dual_face.polyhedron import REACH, varying
from pypsa_chp.solvers.time_limit import TimeLimitError
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING

MOST_ROUNDS = 500

Answer = TypeVar("Answer", bound=tuple[Array, Any])  # begins with the duals


class OptimalPrices:
    """`duals` are optimal, and `weighting` is what turns each into a price."""

    def __init__(self, face: PriceFace, duals: Array, weighting: Array) -> None:
        self._face, self._duals, self._weighting = face, duals, weighting

    def _confirmed(self, find: Callable[[PriceFace], Answer]) -> Answer:
        return find(self._face)

    def nearest(self, target: Array, to_prices: sp.csr_array) -> tuple[Array, LimitPrices]:
        return self._confirmed(lambda face: face.nearest(target, to_prices))

    def _least(self, direction: Array) -> Extreme:
        reach = REACH * max(self._weighting.max(), 1.0)
        return self._confirmed(lambda face: face.least(direction, reach))

    def ranges(self, rows: Array) -> Array:
        """Return the least and the greatest optimal dual, by (end, row).

        They are NaN for other rows, and for those that the time limit leaves open.
        """
        ends = np.full((2, len(self._duals)), np.nan)
        with suppress(TimeLimitError):
            kinds = self._face.kinds()
            loose = varying(self._least, len(self._duals), rows, FEASIBILITY)
            firm = np.setdiff1d(rows, loose)
            ends[:, firm] = self._duals[firm]
            for kind in counting(np.unique(kinds[loose]).tolist(), "ranges"):
                alike = loose[kinds[loose] == kind]
                ends[:, alike] = [self._end(alike, way) for way in (1, -1)]
        return ends

    def _end(self, alike: Array, way: int) -> Array:
        """Return the least duals of rows that always have equal ones; the greatest for way -1."""
        duals, is_bounded = self._least(way * (np.arange(len(self._duals)) == alike[0]))
        return duals[alike] if is_bounded else np.full(len(alike), -way * np.inf)


class OptimalHullPrices(OptimalPrices):
    """Those of a search that has been finished."""

    def __init__(
        self, market: Market, search: ColumnGeneration, duals: Array, weighting: Array
    ) -> None:
        self._market, self._master = market, search.master
        restricted, x = self._master.standing()
        mixed, self._cost = restricted.mixed(x)
        self._supply = market.system_program.matrix @ mixed
        self._allowance = (10 * ROUNDING + 2 * search.vertex_gap) * abs(search.lower)
        super().__init__(self._new_face(), duals, weighting)

    def _new_face(self) -> PriceFace:
        master, space = self._master, self._master.space
        self._known, (restricted, x) = master.n_responses, master.standing()
        lp, lift, origin = restricted.with_squares(), restricted.lift, restricted.origin
        around = Surroundings.of(space.formulation, lp, space.convex.rows, x, lift, origin)
        return PriceFace(around, space.n_system)

    def _is_optimal(self, duals: Array) -> bool:
        """Tell whether these duals leave the non-convex owners content with the hull solution."""
        least, _ = self._master.collect(duals)
        if np.isinf(least):
            raise SolverError("The optimal prices border on some at which profit has no limit.")
        regret = self._cost - dot(duals, self._supply) - least
        noise = ROUNDING * dot(np.abs(duals), np.abs(self._supply))
        return regret <= self._allowance + noise or self._master.n_responses == self._known

    def _confirmed(self, find: Callable[[PriceFace], Answer]) -> Answer:
        for _ in range(MOST_ROUNDS):
            if self._is_optimal((answer := find(self._face))[0]):
                return answer
            self._face = self._new_face()
        raise SolverError(f"The optimal prices were not known after {MOST_ROUNDS} rounds.")
