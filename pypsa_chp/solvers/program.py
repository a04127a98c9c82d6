"""An optimisation problem as plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot, pick
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING, TIGHT


@dataclass(frozen=True)
class Program:
    """Minimise `offset + cost @ x + quadratic @ x**2` within row and column bounds.

    `switch[j]` is a binary column whose zero forces column j to zero, or -1. Relaxations use it
    to replace `x**2` by its perspective `x**2 / switch` (Hua and Baldick, Theorem 3).
    """

    matrix: sp.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    cost: Array
    quadratic: Array
    integer: Array
    switch: Array
    offset: float = 0.0

    @classmethod
    def linear(cls, matrix: sp.sparray) -> Program:
        """Return the program on this matrix that has no bounds and no costs."""
        rows, columns = (np.full(count, np.inf) for count in matrix.shape)
        zero, none = np.zeros(len(columns)), np.full(len(columns), -1)
        return cls(
            sp.csr_array(matrix), -rows, rows, -columns, columns, zero, zero, none >= 0, none
        )

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    @property
    def n_columns(self) -> int:
        return len(self.lower)

    @property
    def has_switched_square(self) -> bool:
        return bool((self.switch[self.quadratic > 0] >= 0).any())

    @property
    def extent(self) -> Array:
        """(column,) the largest absolute value that the column's bounds allow."""
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def value(self, x: Array) -> float:
        return self.offset + dot(self.cost + self.quadratic * x, x)

    def select(self, rows: Array, columns: Array) -> Program:
        """Keep these rows and columns; the other columns count as zero."""
        position = np.full(self.n_columns + 1, -1)
        position[columns] = np.arange(len(columns))
        return Program(
            self.matrix[rows][:, columns],
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[columns],
            self.upper[columns],
            self.cost[columns],
            self.quadratic[columns],
            self.integer[columns],
            position[self.switch[columns]],
            self.offset,
        )

    def with_columns(
        self,
        lower: Array,
        upper: Array | float,
        cost: Array | float = 0.0,
        *,
        integer: bool = False,
        entries: sp.sparray | None = None,
    ) -> Program:
        """Append columns, empty unless `entries` gives their coefficients in the present rows."""
        count = len(lower)
        old = self.matrix
        if entries is None:
            shape = (self.n_rows, self.n_columns + count)
            matrix = sp.csr_array((old.data, old.indices, old.indptr), shape=shape)
        else:
            matrix = sp.hstack([old, sp.csr_array(entries)], format="csr")
        return replace(
            self,
            matrix=matrix,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            cost=np.append(self.cost, np.broadcast_to(cost, count)),
            quadratic=np.append(self.quadratic, np.zeros(count)),
            integer=np.append(self.integer, np.full(count, integer)),
            switch=np.append(self.switch, np.full(count, -1)),
        )

    def with_rows(self, matrix: sp.sparray, lower: Array | float, upper: Array | float) -> Program:
        count = matrix.shape[0]
        return replace(
            self,
            matrix=sp.vstack([self.matrix, sp.csr_array(matrix)], format="csr"),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, count)),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, count)),
        )

    def with_slacks(self, rows: Array, shortage: Array | float, surplus: Array | float) -> Program:
        """Append columns that add to these rows, then ones that take from them, at a cost."""
        count = len(rows)
        signs = np.repeat([1.0, -1.0], count)
        entries = sp.csr_array(
            (signs, (np.tile(rows, 2), np.arange(2 * count))), shape=(self.n_rows, 2 * count)
        )
        cost = np.append(np.broadcast_to(shortage, count), np.broadcast_to(surplus, count))
        return self.with_columns(np.zeros(2 * count), np.inf, cost, entries=entries)

    def fixed(self, columns: Array, values: Array | float) -> Program:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = values
        return replace(self, lower=lower, upper=upper)

    def releasing(self, rows: Array) -> Program:
        """Return the program in which the rows in this mask hold nothing back."""
        lower, upper = (
            np.where(rows, -np.inf, self.row_lower),
            np.where(rows, np.inf, self.row_upper),
        )
        return replace(self, row_lower=lower, row_upper=upper)

    def face(self, reduced_costs: Array, duals: Array, threshold: float) -> Program:
        """Fix each column and row whose dual exceeds `threshold` in size at the bound that binds.

        That is the lower bound for a positive dual, and the upper one for a negative dual. Given an
        LP's optimal `reduced_costs` (column,) and `duals` (row,), the points that remain are the
        LP's optimal face, by complementary slackness.
        """

        def tightened(lower: Array, upper: Array, dual: Array) -> tuple[Array, Array]:
            at_lower, at_upper = dual > threshold, dual < -threshold
            return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)

        lower, upper = tightened(self.lower, self.upper, reduced_costs)
        row_lower, row_upper = tightened(self.row_lower, self.row_upper, duals)
        return replace(self, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

    def with_bounds(self, change: Callable[[Array], Array]) -> Program:
        """Apply a function to the bounds of the columns and of the rows."""
        return replace(
            self,
            lower=change(self.lower),
            upper=change(self.upper),
            row_lower=change(self.row_lower),
            row_upper=change(self.row_upper),
        )

    def capped(self, reach: float) -> Program:
        """Return the program with this distance from zero in the place of infinite bounds."""
        lower, upper = (
            np.where(np.isinf(b), np.copysign(reach, b), b) for b in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def eliminating(self, held: Array, x: Array) -> Program:
        """Take out the columns in this mask, at their values in `x`."""
        if not held.any():
            return self
        x = np.where(held, x, 0.0)
        taken = self.matrix @ x
        moved = replace(
            self,
            row_lower=self.row_lower - taken,
            row_upper=self.row_upper - taken,
            offset=self.value(x),
        )
        return moved.select(np.arange(self.n_rows), np.flatnonzero(~held))

    def relaxed(self) -> Program:
        return replace(self, integer=np.zeros_like(self.integer))

    def without_squares(self) -> Program:
        return replace(self, quadratic=np.zeros(self.n_columns))

    def without_costs(self) -> Program:
        nothing = np.zeros(self.n_columns)
        return replace(self, cost=nothing, quadratic=nothing, offset=0.0)

    def with_integers_at(self, x: Array) -> Program:
        """Return the convex problem that remains once the integer decisions are those of `x`."""
        return self.fixed(self.integer, np.round(x[self.integer])).relaxed()

    def moves_from(self, x: Array, slack: float) -> Program:
        """Return the LP of the moves from a point, at their marginal costs.

        A bound within `slack` of the point bars its direction, and rows with more are left out.
        A squared column moves by one at most, as its marginal cost holds only nearby.
        """

        def rooms(lower: Array, upper: Array, value: Array) -> Array:
            room = np.array([value - lower, upper - value])
            return np.where((room <= slack) | (lower == upper), 0.0, room)

        of_rows = np.where(rooms(self.row_lower, self.row_upper, self.matrix @ x) > 0, np.inf, 0.0)
        fall, rise = np.minimum(
            rooms(self.lower, self.upper, x), np.where(self.quadratic > 0, 1.0, np.inf)
        )
        return replace(
            Program.linear(self.matrix),
            row_lower=-of_rows[0],
            row_upper=of_rows[1],
            lower=-fall,
            upper=rise,
            cost=self.cost + 2 * self.quadratic * x,
        )

    def admissible(self, duals: Array) -> Array:
        """Zero the duals whose sign belongs to a side that their row does not have."""
        absent = np.where(duals > 0, np.isinf(self.row_lower), np.isinf(self.row_upper))
        return np.where(absent, 0.0, duals)

    def binding_sides(self, duals: Array) -> Array:
        """Return the bound of each row that its dual presses on."""
        return np.where(duals > 0, self.row_lower, np.where(duals < 0, self.row_upper, 0.0))

    def reduced_cost(self, duals: Array) -> Array:
        """Return `cost - duals @ matrix`, with rounding noise set to zero."""
        reduced = self.cost - duals @ self.matrix
        return np.where(np.abs(reduced) <= ROUNDING * np.abs(self.cost), 0.0, reduced)

    def box_minimiser(self, cost: Array) -> Array:
        """Minimise `cost @ x + quadratic @ x**2` over the column bounds alone."""
        target = np.where(cost > 0, -np.inf, np.where(cost < 0, np.inf, 0.0))
        np.divide(-cost, 2 * self.quadratic, out=target, where=self.quadratic > 0)
        x = np.clip(target, self.lower, self.upper)
        # A solver leaves reduced costs of this size on columns that are free to move.
        level = np.isinf(x) & (np.abs(cost) <= FEASIBILITY * (1 + np.abs(self.cost)))
        return np.where(level, np.clip(0.0, self.lower, self.upper), x)

    def dual_bound(self, duals: Array) -> float:
        """Return the lower bound that these row duals prove, ignoring integrality."""
        duals = self.admissible(duals)
        cost = self.reduced_cost(duals)
        x = self.box_minimiser(cost)
        if np.isinf(x).any():
            return -np.inf
        rows = dot(duals, self.binding_sides(duals))
        return self.offset + rows + dot(cost + self.quadratic * x, x)

    def admits(self, x: Array, slack: float) -> bool:
        """Tell whether a point is whole and meets the rows, to `slack` of each row's terms."""
        activity, margin = self.matrix @ x, slack * (1 + abs(self.matrix) @ np.abs(x))
        met = (activity >= self.row_lower - margin) & (activity <= self.row_upper + margin)
        return bool(met.all() and (np.abs(x - np.round(x))[self.integer] <= slack).all())

    def magnitudes(self) -> str:
        """State the range of the program's numbers, for a message about numerical trouble."""
        limits = np.concatenate([self.lower, self.upper, self.row_lower, self.row_upper])
        ranges = []
        for name, values in (
            ("costs", self.cost),
            ("limits", limits),
            ("coefficients", self.matrix.data),
        ):
            sizes = np.abs(values[np.isfinite(values) & (values != 0)])
            if len(sizes):
                ranges.append(f"{name} from {sizes.min():.1g} to {sizes.max():.1g}")
        return f"The problem has {', '.join(ranges) or 'no finite numbers'}."

    def switch_values(self, x: Array) -> Array:
        return pick(x, self.switch, 1.0)


Status = Literal["optimal", "limit", "infeasible", "unbounded"]


@dataclass(frozen=True)
class Solution:
    """What a solver found. `duals` are derivatives of the objective by the row bounds.

    The status is "limit" only at a limit that the caller has set, or for a MILP whose optimum is
    not proven. A solver that fails, or stops of its own accord, raises `SolverError`. So for an LP
    or a QP without limits, `x` is None only if it is proven infeasible or unbounded.
    """

    status: Status
    x: Array | None = None
    objective: float = np.inf
    bound: float = -np.inf
    duals: Array | None = None
    reason: str = ""  # at a limit: the solver's own words for why it stopped


def unbounded_if(feasible: Solution) -> Solution:
    """Decide between infeasible and unbounded, given the solution of the program without costs."""
    if feasible.x is not None:
        return Solution("unbounded")
    return Solution(feasible.status, reason=feasible.reason)  # its bound is not the program's


def relative_gap(upper: float, lower: float) -> float:
    """Return `(upper - lower) / abs(upper)`; zero where the bounds differ by noise alone."""
    if not np.isfinite(upper - lower):
        return np.inf
    if upper - lower <= TIGHT:
        return 0.0
    return float((upper - lower) / max(abs(upper), TIGHT))
