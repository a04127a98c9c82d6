"""All the optimal duals of a convex program, given one optimal point.

Duals are optimal where no move from the point gains at them: rows with slack have none, a column
inside its bounds has no reduced cost, and one at a bound has the sign that holds it there. The
point is optimal only to a solver's precision. So the duals that come nearest to those conditions
are found first, and the others may miss each condition by as much as they do.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.highs import DENSE, PRECISE, Highs
from pypsa_chp.solvers.dual_face.min_norm_point import Extreme, nearest_mix
from pypsa_chp.solvers.dual_face.projection import nearest_point
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

SMALLEST_MOVE = 1e-3  # a column with smaller entries is not scaled up, which would magnify noise
LONGEST_MOVE = 1e6  # stands in for no bound, where noise may make a move gain
REACH = 1e6  # a price that is still optimal this far off counts as unbounded
SLIVERS = (1e-5, 1e-4, 1e-3, 1e-2)  # widths that count as none, each tried if the last fails

# Every solve starts from a feasible point, from which the primal simplex method goes on.
PRIMAL = DENSE | {"simplex_strategy": 4}


def per_unit(moves: Program, is_priced: Array) -> Program:
    """Scale each column to a largest entry of one, so that reduced costs are prices.

    Only the rows in the mask are in MW. Large entries of others, as of the voltage law, stay.
    """
    entries, size = abs(moves.matrix).tocoo(), np.full(moves.n_columns, SMALLEST_MOVE)
    row, column = entries.coords
    np.maximum.at(size, column, np.where(is_priced[row], entries.data, entries.data.clip(max=1.0)))
    matrix = sp.csr_array(moves.matrix @ sp.diags_array(1 / size))
    matrix.data[np.abs(matrix.data) <= TIGHT] = 0.0
    matrix.eliminate_zeros()
    lower, upper = moves.lower * size, moves.upper * size
    return replace(moves, matrix=matrix, cost=moves.cost / size, lower=lower, upper=upper)


def _nearly_optimal_duals(moves: Program) -> Array | None:
    solver = Highs(moves.capped(LONGEST_MOVE), PRECISE | PRIMAL)
    is_inside = (moves.lower < 0) & (moves.upper > 0)
    solver.set_basis(is_inside, np.zeros(moves.n_rows, dtype=bool), np.zeros(moves.n_columns))
    return solver.solve().duals


@dataclass(frozen=True)
class DualFace:
    """A polyhedron of duals: one of its points, and the changes that some of them can make."""

    duals: Array
    free: Array  # the duals that can change
    changes: Program  # with a column for each of those

    @classmethod
    def of(cls, moves: Program, is_priced: Array) -> DualFace:
        """Describe the optimal duals at a point. `moves` is as from `Program.moves_from`."""
        rows = np.flatnonzero(np.isfinite(moves.row_lower) | np.isfinite(moves.row_upper))
        has_entries = abs(moves.matrix[rows]).sum(axis=0) > 0
        columns = np.flatnonzero(has_entries & (moves.lower < moves.upper))
        active = per_unit(moves.select(rows, columns), is_priced[rows])
        found = _nearly_optimal_duals(active)
        kept = np.zeros(active.n_columns, dtype=bool)
        small = None if found is None else presolve(_changes(active, found), kept)
        if found is None or small is None:
            raise SolverError(f"The optimal prices could not be described. {moves.magnitudes()}")
        duals = np.zeros(moves.n_rows)
        duals[rows] = found + small.values
        return cls(duals, rows[small.columns], small.program)

    @cached_property
    def _solver(self) -> Highs:
        return Highs(self.changes, PRIMAL)

    def moved(self, change: Array | None) -> Array:
        """Return the duals after a change that a solver has found, or raise if it found none."""
        if change is None:
            raise SolverError(
                f"The optimal prices could not be searched. {self.changes.magnitudes()}"
            )
        duals = self.duals.copy()
        duals[self.free] += change
        return duals

    def least(self, direction: Array, reach: float = REACH) -> Extreme:
        """Minimise `direction @ duals`, and tell whether that has a minimum.

        If it has none, the duals returned lower it by `reach`.
        """
        cost = direction[self.free]
        if not cost.any():
            return self.duals, True
        self._solver.set_cost(cost)
        if (found := self._solver.solve()).x is not None:
            return self.moved(found.x), True
        capped = replace(self.changes, cost=cost).with_rows(
            sp.csr_array(cost[None]), -reach, np.inf
        )
        found = Highs(capped, DENSE | {"presolve": "off"}).solve()
        return self.moved(found.x), found.objective > -reach / 2

    def nearest(self, image: sp.csr_array, target: Array) -> Array:
        """Return the duals whose `image @ duals` is nearest to the target, in the 2-norm."""
        if (mix := nearest_mix(self.least, self.duals, image, target)) is not None:
            return mix
        offset, loose = image @ self.duals - target, np.intersect1d(self.free, image.indices)
        is_seen = np.isin(self.free, loose)
        # Without ends, each blend would show only one direction in which duals vary.
        boxed = Highs(self.changes.capped(REACH), PRIMAL)

        def least_in_box(direction: Array) -> Extreme:
            boxed.set_cost(direction[self.free])
            return self.moved(boxed.solve().x), True

        # An interior point method fails on a sliver, so duals that can hardly move are held.
        for sliver in SLIVERS:
            loose = varying(least_in_box, len(self.duals), loose, sliver)
            if not len(loose):
                return self.duals
            held = self.changes.fixed(is_seen & ~np.isin(self.free, loose), 0.0)
            small = presolve(held, np.zeros(held.n_rows, dtype=bool))
            assert small is not None  # no change at all is feasible
            shift = image[:, self.free] @ small.values
            with suppress(SolverError):
                own = sp.csr_array(image[:, self.free[small.columns]])
                if (change := nearest_point(small.program, own, offset + shift)) is not None:
                    return self.moved(small.expand(change))
        return self.moved(None)


def varying(
    least: Callable[[Array], Extreme], count: int, chosen: Array, tolerance: float
) -> Array:
    """Return those of the chosen duals that are not unique. A random blend shows many at once."""
    random, firm = np.random.default_rng(0), chosen
    while len(firm):
        blend = np.zeros(count)
        blend[firm] = random.normal(size=len(firm))
        low, high = (least(way * blend)[0][firm] for way in (1, -1))
        if (agree := np.isclose(low, high, rtol=TIGHT, atol=tolerance)).all():
            break
        firm = firm[agree]
    return np.setdiff1d(chosen, firm)


def _changes(moves: Program, duals: Array) -> Program:
    """Return the changes to these duals that keep them optimal: a row for each move."""
    reduced = moves.cost - duals @ moves.matrix
    may_fall, may_rise = moves.lower < 0, moves.upper > 0
    room = np.where(may_fall & may_rise, 0.0, reduced)
    return replace(
        Program.linear(moves.matrix.T),
        row_lower=np.where(may_fall, np.minimum(room, 0.0), -np.inf),
        row_upper=np.where(may_rise, np.maximum(room, 0.0), np.inf),
        lower=np.where(np.isinf(moves.row_upper), np.minimum(-duals, 0.0), -np.inf),
        upper=np.where(np.isinf(moves.row_lower), np.maximum(-duals, 0.0), np.inf),
    )
