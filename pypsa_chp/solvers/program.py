"""An optimisation problem as plain arrays, and a solver's answer to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array, dot, pick
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING, TIGHT


@dataclass(frozen=True)
class Program:
    """An LP, a MILP, or either with a separable convex quadratic cost.

        minimise    offset + cost @ x + quadratic @ x**2
        subject to  row_lower <= matrix @ x <= row_upper
                    lower <= x <= upper,  x[integer] whole

    An absent bound is infinite. A column is *squared* if its `quadratic` is positive, and
    *switched* if a binary column forces it to zero. Relaxations replace the `x**2` of a switched
    column by its perspective `x**2 / switch` (Hua and Baldick, Theorem 3).

    Methods return a new program, which shares the unchanged arrays with this one.
    """

    matrix: sp.csr_array  # (row, column)
    row_lower: Array  # (row,)
    row_upper: Array  # (row,)
    lower: Array  # (column,), as are the following
    upper: Array
    cost: Array
    quadratic: Array
    integer: Array  # a mask
    switch: Array  # the binary column whose zero forces this one to zero, or ABSENT
    offset: float = 0.0

    def __post_init__(self) -> None:
        # SciPy would otherwise sort the entries in place at some later use, such as `abs`, and
        # so change the matrix under another thread that is reading it.
        self.matrix.sum_duplicates()

    @classmethod
    def linear(cls, matrix: sp.sparray) -> Program:
        """Return the LP on this matrix that has no bounds and no costs."""
        rows, columns = (np.full(count, np.inf) for count in matrix.shape)
        zero, switch = np.zeros(len(columns)), np.full(len(columns), ABSENT)
        matrix, integer = sp.csr_array(matrix), np.zeros(len(columns), dtype=bool)
        return cls(matrix, -rows, rows, -columns, columns, zero, zero, integer, switch)

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    @property
    def n_columns(self) -> int:
        return len(self.lower)

    @property
    def has_switched_square(self) -> bool:
        return bool((self.switch[self.quadratic > 0] != ABSENT).any())

    @property
    def extent(self) -> Array:
        """(column,) the largest absolute value that the column's bounds allow."""
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def value(self, x: Array) -> float:
        """Return the objective at a point."""
        return self.offset + dot(self.cost + self.quadratic * x, x)

    def select(self, rows: Array, columns: Array) -> Program:
        """Keep the rows and columns at these positions. The other columns count as zero."""
        position = np.full(self.n_columns + 1, ABSENT)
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

    def select_rows(self, rows: Array) -> Program:
        """Keep the rows at these positions, and all columns."""
        lower, upper = self.row_lower[rows], self.row_upper[rows]
        return replace(self, matrix=self.matrix[rows], row_lower=lower, row_upper=upper)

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
        if entries is None:
            matrix = widened(self.matrix, self.n_columns + count)
        else:
            matrix = sp.hstack([self.matrix, sp.csr_array(entries)], format="csr")
        return replace(
            self,
            matrix=matrix,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            cost=np.append(self.cost, np.broadcast_to(cost, count)),
            quadratic=np.append(self.quadratic, np.zeros(count)),
            integer=np.append(self.integer, np.full(count, integer)),
            switch=np.append(self.switch, np.full(count, ABSENT)),
        )

    def with_rows(self, matrix: sp.sparray, lower: Array | float, upper: Array | float) -> Program:
        """Append the rows `lower <= matrix @ x <= upper`."""
        count = matrix.shape[0]
        return replace(
            self,
            matrix=sp.vstack([self.matrix, sp.csr_array(matrix)], format="csr"),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, count)),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, count)),
        )

    def with_slacks(self, rows: Array, shortage: Array | float, surplus: Array | float) -> Program:
        """Make these rows elastic, with two nonnegative slack columns each.

        First come the columns that add to the rows, at the cost `shortage`, then those that
        subtract from them, at the cost `surplus`.
        """
        count = len(rows)
        signs, places = np.repeat([1.0, -1.0], count), (np.tile(rows, 2), np.arange(2 * count))
        entries = sp.csr_array((signs, places), shape=(self.n_rows, 2 * count))
        cost = np.append(np.broadcast_to(shortage, count), np.broadcast_to(surplus, count))
        return self.with_columns(np.zeros(2 * count), np.inf, cost, entries=entries)

    def fixed(self, columns: Array, values: Array | float) -> Program:
        """Set both bounds of these columns, given as positions or as a mask, to `values`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = values
        return replace(self, lower=lower, upper=upper)

    def with_free_rows(self, rows: Array) -> Program:
        """Remove both bounds of the rows in this mask. The rows keep their positions."""
        lower = np.where(rows, -np.inf, self.row_lower)
        return replace(self, row_lower=lower, row_upper=np.where(rows, np.inf, self.row_upper))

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
        lower, upper = change(self.lower), change(self.upper)
        row_lower, row_upper = change(self.row_lower), change(self.row_upper)
        return replace(self, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

    def capped(self, reach: float) -> Program:
        """Replace the columns' infinite bounds by `-reach` and `reach`."""
        bounds = self.lower, self.upper
        lower, upper = (np.where(np.isinf(b), np.copysign(reach, b), b) for b in bounds)
        return replace(self, lower=lower, upper=upper)

    def centred_at(self, x: Array) -> Program:
        """Restate all bounds for the step away from a feasible point. The objective is untouched.

        The zero step is feasible even where rounding has left `x` slightly outside a bound.
        """
        activity = self.matrix @ x
        lower, upper = np.minimum(self.lower - x, 0.0), np.maximum(self.upper - x, 0.0)
        row_lower = np.minimum(self.row_lower - activity, 0.0)
        row_upper = np.maximum(self.row_upper - activity, 0.0)
        return replace(self, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

    def substituting(self, x: Array) -> Program:
        """Move a point's activity into the row bounds, and its cost into the offset.

        The columns stay as they are: the caller drops or shifts those in which `x` is not zero.
        """
        activity = self.matrix @ x
        row_lower, row_upper = self.row_lower - activity, self.row_upper - activity
        return replace(self, row_lower=row_lower, row_upper=row_upper, offset=self.value(x))

    def eliminating(self, fixed: Array, x: Array) -> Program:
        """Take out the columns in this mask, at their values in `x`."""
        if not fixed.any():
            return self
        rest = self.substituting(np.where(fixed, x, 0.0))
        return rest.select(np.arange(self.n_rows), np.flatnonzero(~fixed))

    def relaxed(self) -> Program:
        """Return the continuous relaxation."""
        return replace(self, integer=np.zeros_like(self.integer))

    def without_squares(self) -> Program:
        return replace(self, quadratic=np.zeros(self.n_columns))

    def without_costs(self) -> Program:
        nothing = np.zeros(self.n_columns)
        return replace(self, cost=nothing, quadratic=nothing, offset=0.0)

    def with_integers_at(self, x: Array) -> Program:
        """Return the convex problem that remains once the integer decisions are those of `x`."""
        return self.fixed(self.integer, np.round(x[self.integer])).relaxed()

    def linearised_at(self, x: Array, slack: float) -> Program:
        """Return the linearisation at `x`: an LP in the step from it, with the gradient as cost.

        A bound within `slack` of the point is active, and bars steps across it. Rows lose their
        inactive bounds, and columns keep them. A squared column moves by one at most, since its
        gradient holds only nearby.
        """

        def distances(lower: Array, upper: Array, value: Array) -> Array:
            distance = np.array([value - lower, upper - value])
            return np.where((distance <= slack) | (lower == upper), 0.0, distance)

        is_inactive = distances(self.row_lower, self.row_upper, self.matrix @ x) > 0
        row_fall, row_rise = np.where(is_inactive, np.inf, 0.0)
        longest = np.where(self.quadratic > 0, 1.0, np.inf)
        fall, rise = np.minimum(distances(self.lower, self.upper, x), longest)
        lp = replace(Program.linear(self.matrix), cost=self.gradient(x))
        return replace(lp, lower=-fall, upper=rise, row_lower=-row_fall, row_upper=row_rise)

    def gradient(self, x: Array) -> Array:
        """Return the marginal cost of each column at a point."""
        return self.cost + 2 * self.quadratic * x

    def admissible(self, duals: Array) -> Array:
        """Zero the duals whose sign belongs to a bound that their row does not have."""
        absent = np.where(duals > 0, np.isinf(self.row_lower), np.isinf(self.row_upper))
        return np.where(absent, 0.0, duals)

    def binding_sides(self, duals: Array) -> Array:
        """Return each row's lower bound if its dual is positive, its upper if negative, else 0."""
        return np.where(duals > 0, self.row_lower, np.where(duals < 0, self.row_upper, 0.0))

    def reduced_cost(self, duals: Array) -> Array:
        """Return `cost - duals @ matrix`, with rounding noise set to zero."""
        reduced = self.cost - duals @ self.matrix
        return np.where(np.abs(reduced) <= ROUNDING * np.abs(self.cost), 0.0, reduced)

    def box_minimiser(self, cost: Array) -> Array:
        """Minimise `cost @ x + quadratic @ x**2` within the column bounds, ignoring the rows.

        The point is infinite in each column whose cost falls without end.
        """
        target = np.where(cost > 0, -np.inf, np.where(cost < 0, np.inf, 0.0))
        np.divide(-cost, 2 * self.quadratic, out=target, where=self.quadratic > 0)
        x = np.clip(target, self.lower, self.upper)
        # A solver leaves reduced costs of this size on columns that are free to move.
        is_noise = np.isinf(x) & (np.abs(cost) <= FEASIBILITY * (1 + np.abs(self.cost)))
        return np.where(is_noise, np.clip(0.0, self.lower, self.upper), x)

    def dual_bound(self, duals: Array) -> float:
        """Return the Lagrangian lower bound at these row duals, ignoring integrality."""
        duals = self.admissible(duals)
        cost = self.reduced_cost(duals)
        x = self.box_minimiser(cost)
        if np.isinf(x).any():
            return -np.inf
        rows = dot(duals, self.binding_sides(duals))
        return self.offset + rows + dot(cost + self.quadratic * x, x)

    def admits(self, x: Array, slack: float) -> bool:
        """Tell whether a point meets the rows and integrality. Column bounds are not checked.

        The tolerance `slack` is relative to the size of a row's terms, and absolute for integers.
        """
        activity, margin = self.matrix @ x, slack * (1 + abs(self.matrix) @ np.abs(x))
        met = (activity >= self.row_lower - margin) & (activity <= self.row_upper + margin)
        return bool(met.all() and (np.abs(x - np.round(x))[self.integer] <= slack).all())

    def magnitudes(self) -> str:
        """State the range of the program's numbers, for a message about numerical trouble."""
        limits = np.concatenate([self.lower, self.upper, self.row_lower, self.row_upper])
        numbers = {"costs": self.cost, "limits": limits, "coefficients": self.matrix.data}
        ranges = []
        for name, values in numbers.items():
            sizes = np.abs(values[np.isfinite(values) & (values != 0)])
            if len(sizes):
                ranges.append(f"{name} from {sizes.min():.1g} to {sizes.max():.1g}")
        return f"The problem has {', '.join(ranges) or 'no finite numbers'}."

    def switch_values(self, x: Array) -> Array:
        """Return the value of each column's switch at a point, and one where it has none."""
        return pick(x, self.switch, 1.0)


def widened(matrix: sp.csr_array, n_columns: int) -> sp.csr_array:
    """Append empty columns up to this number, without copying the entries."""
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], n_columns))


Status = Literal["optimal", "limit", "infeasible", "unbounded"]


@dataclass(frozen=True)
class Solution:
    """What a solver found.

    The status is "limit" only at a limit that the caller has set, or for a MILP whose optimum is
    not proven. A solver that fails, or stops of its own accord, raises `SolverError`. So for an LP
    or a QP without limits, `x` is None only if it is proven infeasible or unbounded.
    """

    status: Status
    x: Array | None = None  # (column,)
    objective: float = np.inf  # at x
    bound: float = -np.inf  # the best proven lower bound on the optimum
    duals: Array | None = None  # (row,) derivatives of the objective by the row bounds
    reason: str = ""  # at a limit: the solver's own words for why it stopped


def unbounded_if(feasible: Solution) -> Solution:
    """Tell whether a program that has no optimum is unbounded or infeasible.

    `feasible` is the solution of the same program without costs. A limit stays a limit.
    """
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
