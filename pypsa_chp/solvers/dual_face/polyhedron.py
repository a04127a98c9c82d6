"""The polyhedron of all optimal duals of a convex program, described from one optimal point.

Duals are optimal if they meet complementary slackness with that point: an inactive row's dual is
zero, a column between its bounds has no reduced cost, and the reduced cost of one at a bound has
the sign that keeps it there. The point is optimal only to a solver's precision. So the duals that
come nearest to those conditions are found first, and the others may miss each condition by as much
as they do.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.highs import DENSE, PRECISE, PRIMAL_SIMPLEX, Highs
from pypsa_chp.solvers.dual_face.min_norm_point import Extreme, min_norm_point
from pypsa_chp.solvers.dual_face.projection import nearest_point
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

SMALLEST_SCALE = 1e-3  # a column is divided by at least this, since less would magnify its noise
LONGEST_STEP = 1e6  # replaces an infinite bound, along which noise could make the LP unbounded
REACH = 1e6  # a price that is still optimal this far off counts as unbounded
THIN_WIDTHS = (1e-5, 1e-4, 1e-3, 1e-2)  # ranges that count as a point, each tried if the last fails

# Every solve starts from a feasible point, from which the primal simplex method goes on.
PRIMAL = DENSE | PRIMAL_SIMPLEX


def with_unit_columns(moves: Program, is_priced: Array) -> Program:
    """Scale each column of an LP to a largest entry of one, so that reduced costs are prices.

    Only the rows in the mask `is_priced` are in MW. An entry of another row, as of the voltage law,
    counts as one at most.
    """
    entries, size = abs(moves.matrix).tocoo(), np.full(moves.n_columns, SMALLEST_SCALE)
    row, column = entries.coords
    np.maximum.at(size, column, np.where(is_priced[row], entries.data, entries.data.clip(max=1.0)))
    matrix = sp.csr_array(moves.matrix @ sp.diags_array(1 / size))
    matrix.data[np.abs(matrix.data) <= TIGHT] = 0.0
    matrix.eliminate_zeros()
    lower, upper = moves.lower * size, moves.upper * size
    return replace(moves, matrix=matrix, cost=moves.cost / size, lower=lower, upper=upper)


def _started_at_zero(lp: Program, options: Mapping[str, Any]) -> Highs:
    """Load an LP in which zero is feasible, with a basis of all that is not at a bound there."""
    solver = Highs(lp, options)
    has_room = (lp.lower < -TIGHT) & (lp.upper > TIGHT)
    is_slack = (lp.row_lower < -TIGHT) & (lp.row_upper > TIGHT)
    solver.set_basis(has_room, is_slack, np.zeros(lp.n_columns))
    return solver


@dataclass(frozen=True)
class DualFace:
    """A polyhedron of duals: `duals`, with any feasible point of `changes` added at `free`."""

    duals: Array  # (row,) one point of the polyhedron
    free: Array  # the positions of the duals that presolve could not fix
    changes: Program  # with a column for each of those, and no costs; zero is feasible

    @classmethod
    def of(cls, moves: Program, is_priced: Array) -> DualFace:
        """Describe the optimal duals of a program, given its linearisation at an optimal point.

        `moves` is as from `Program.moves_from`, and `is_priced` is the mask of its rows in MW.
        """
        rows = np.flatnonzero(np.isfinite(moves.row_lower) | np.isfinite(moves.row_upper))
        has_entries = abs(moves.matrix[rows]).sum(axis=0) > 0
        columns = np.flatnonzero(has_entries & (moves.lower < moves.upper))
        active = with_unit_columns(moves.select(rows, columns), is_priced[rows])
        found = _started_at_zero(active.capped(LONGEST_STEP), PRECISE | PRIMAL).solve().duals
        if found is None or (small := presolve(_changes(active, found))) is None:
            raise SolverError(f"The optimal prices could not be described. {moves.magnitudes()}")
        duals = np.zeros(moves.n_rows)
        duals[rows] = found + small.values
        return cls(duals, rows[small.columns], small.program)

    @cached_property
    def _solver(self) -> Highs:
        return _started_at_zero(self.changes, PRIMAL)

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
        """Minimise `direction @ duals`. Return the duals, and whether the minimum is finite.

        If it is not, the duals returned lower the objective by `reach`.
        """
        cost = direction[self.free]
        if not cost.any():
            return self.duals, True
        self._solver.set_cost(cost)
        if (found := self._solver.solve()).x is not None:
            return self.moved(found.x), True
        capped = self.changes.with_rows(sp.csr_array(cost[None]), -reach, np.inf)
        found = Highs(replace(capped, cost=cost), DENSE | {"presolve": "off"}).solve()
        return self.moved(found.x), found.objective > -reach / 2

    def nearest(self, image: sp.csr_array, target: Array) -> Array:
        """Return the duals whose `image @ duals` is nearest to the target, in the 2-norm.

        Wolfe's method is tried first. Where the polyhedron is too wide for it, a QP takes over.
        """
        if (duals := min_norm_point(self.least, self.duals, image, target)) is not None:
            return duals
        offset, loose = image @ self.duals - target, np.intersect1d(self.free, image.indices)
        is_in_image = np.isin(self.free, loose)
        # Without bounds, each random objective would show only one ray along which duals vary.
        boxed = _started_at_zero(self.changes.capped(REACH), PRIMAL)

        def least_in_box(direction: Array) -> Extreme:
            boxed.set_cost(direction[self.free])
            return self.moved(boxed.solve().x), True

        # An interior point method fails on a thin set, so duals that can hardly move are fixed.
        for width in THIN_WIDTHS:
            loose = nonunique_duals(least_in_box, len(self.duals), loose, width)
            if not len(loose):
                return self.duals
            small = presolve(self.changes.fixed(is_in_image & ~np.isin(self.free, loose), 0.0))
            assert small is not None  # the change of zero is feasible
            shift = image[:, self.free] @ small.values
            with suppress(SolverError):
                own = sp.csr_array(image[:, self.free[small.columns]])
                if (change := nearest_point(small.program, own, offset + shift)) is not None:
                    return self.moved(small.expand(change))
        return self.moved(None)


def nonunique_duals(
    least: Callable[[Array], Extreme], count: int, chosen: Array, tolerance: float
) -> Array:
    """Return the positions among `chosen` of the duals that vary by more than `tolerance`.

    `least` minimises given costs over a polyhedron of `count` duals. Minimising and maximising one
    random objective shows many varying duals at once. That is repeated on the rest until all agree.
    """
    random, unique = np.random.default_rng(0), chosen
    while len(unique):
        cost = np.zeros(count)
        cost[unique] = random.normal(size=len(unique))
        low, high = (least(sign * cost)[0][unique] for sign in (1, -1))
        if (agree := np.isclose(low, high, rtol=TIGHT, atol=tolerance)).all():
            break
        unique = unique[agree]
    return np.setdiff1d(chosen, unique)


def _changes(moves: Program, duals: Array) -> Program:
    """Return the changes to these duals that keep them optimal, as a program without costs.

    It has a column for each row of `moves`, whose bounds keep the dual's sign, and a row for each
    column, whose bounds keep the sign of the reduced cost.
    """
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
