"""A primal-dual interior point method for LPs, with a warm start and an early stop.

Each inequality gets its activity as a further variable, which brings the LP into the form

    minimise c @ v   subject to   A @ v = b,   lower <= v <= upper

With the slacks s of the bounds, their duals z and the rows' duals y, each step is Newton's for

    A @ v = b,   A' @ y + z[LOWER] - z[UPPER] = c,   s * z = mu

The steps are those of the predictor-corrector method (Mehrotra, 1992), with multiple centrality
corrections (Gondzio, 1996). There is no crossover to a vertex, and no diagnosis of an LP without an
optimum: on any trouble the method gives up, and the caller turns to the simplex method.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from pypsa_chp.arrays import Array, dot
from pypsa_chp.solvers.factored import FactoredLp, PrimalDualPoint
from pypsa_chp.solvers.ipm.normal_equations import PRIVATE, NormalEquations
from pypsa_chp.solvers.simplex import Vertex
from pypsa_chp.solvers.time_limit import check_time
from pypsa_chp.tolerances import FEASIBILITY, INTERIOR_GAP, ROUNDING, TIGHT

MOST_STEPS = 60
CORRECTIONS = 2  # the most centrality corrections in a step
RETREAT = 10  # the first duality gap is so many times the start's error; with less, steps are tiny
TO_BOUNDARY = 0.95  # the share of the way to the nearest bound that a step may go

LOWER, UPPER = range(2)  # the first axis of an array by (bound, variable)
_SIGN = np.array([[1.0], [-1.0]])  # how the slack of each bound changes with its variable


@dataclass(frozen=True)
class StartingPoint:
    """A point to start near, such as the last solution. It need not be feasible."""

    x: Array  # (column,)
    duals: Array  # (row,)
    price: float  # the size of a typical dual, which turns a row's residual into a cost


@dataclass(frozen=True)
class _Direction:
    """A Newton direction, and the primal and dual step lengths that the bounds allow, up to 1."""

    v: Array
    z: Array
    y: Array
    primal: float
    dual: float


def solve_ipm(
    lp: FactoredLp, row_block: Array, guess: StartingPoint, accuracy: float
) -> PrimalDualPoint | None:
    """Solve an LP up to a duality gap of `accuracy * max(abs(objective at guess), 1)`.

    At an accuracy of `INTERIOR_GAP` the point also meets the rows; at a coarser one it may miss
    them by about the gap's worth. `row_block` is as for `NormalEquations`. Return None on numerical
    trouble, on a problem too large for dense algebra, or after `MOST_STEPS`.
    """
    try:
        with _one_thread(), np.errstate(over="raise", divide="raise", invalid="raise"):
            iterate = _Iterate(lp, row_block, guess, accuracy)
            for _ in range(MOST_STEPS):
                if iterate.has_converged():
                    return iterate.solution()
                check_time()
                iterate.step()
    except (np.linalg.LinAlgError, FloatingPointError):
        pass
    return None


def _one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, since more stall when the cores are shared.

    A caller that finds the limit in place leaves it alone, so that only the first one restores it.
    """
    blas = ThreadpoolController().select(user_api="blas")
    several = any(library["num_threads"] > 1 for library in blas.info())
    return blas.limit(limits=1) if several else nullcontext()


class _Iterate:
    """The current point of the method, in the symbols of this module's formulas.

    `v` (variable,) holds the columns that are not fixed, then the inequalities' activities. `s` and
    `z` are (bound, variable), and stay at 1 and 0 where a bound is absent. `y` is (row,).
    """

    def __init__(
        self, lp: FactoredLp, row_block: Array, guess: StartingPoint, accuracy: float
    ) -> None:
        self._lp, self._price, program = lp, guess.price, lp.sparse_part
        self._is_final = accuracy <= INTERIOR_GAP
        self._wanted_gap = accuracy * max(abs(program.value(guess.x)), 1.0)
        can_move = program.upper - program.lower > TIGHT
        is_inequality = program.row_lower < program.row_upper
        self._columns, self._rows = np.flatnonzero(can_move), np.flatnonzero(is_inequality)
        self._equations = NormalEquations(lp, self._columns, row_block)
        self._fixed = np.where(can_move, 0.0, program.lower)
        self._side = np.where(is_inequality, 0.0, program.row_lower) - lp.times(self._fixed)
        self._cost = self._by_variable(program.cost, np.zeros(program.n_rows))
        lower = self._by_variable(program.lower, program.row_lower)
        upper = self._by_variable(program.upper, program.row_upper)
        self._bounds = np.array([lower, upper])
        self._bounded = np.isfinite(self._bounds)
        self._n_bounds = max(int(self._bounded.sum()), 1)
        # A unit of a variable moves the rows by `size`, which makes the variables comparable.
        sizes = np.maximum(self._equations.column_sizes(), TIGHT)
        self._size = np.append(sizes, np.ones(len(self._rows)))
        ranges = ((upper - lower) * self._size)[self._bounded.all(axis=0)]
        self._typical_range = float(np.median(ranges)) if len(ranges) else 1.0
        self._warm_start(guess, row_block)

    def _warm_start(self, guess: StartingPoint, row_block: Array) -> None:
        """Move the guess into the interior, the further the less optimal and feasible it is."""
        program, (lower, upper) = self._lp.sparse_part, self._bounds
        x = np.clip(guess.x, program.lower, program.upper)
        guessed = self._by_variable(x, self._lp.times(x))
        v, self.y = np.clip(guessed, lower, upper), guess.duals
        reduced = self._cost - self._transposed_times(self.y)
        distance = np.where(self._bounded, _SIGN * (v - self._bounds), 0.0)
        error = dot(distance, np.maximum(_SIGN * reduced, 0.0))
        error += self._price * np.abs(guessed - v).sum()
        mu = RETREAT * max(error, self._wanted_gap) / self._n_bounds

        # A variable moves in by a tenth of its span at most. A private row spans only as much as
        # its columns can move it.
        spans = program.upper - program.lower
        row_spans = np.where(row_block != PRIVATE, np.inf, abs(program.matrix) @ spans)
        row_spans = np.where(row_spans > 0, row_spans, np.inf)
        span = np.fmin(upper - lower, self._by_variable(spans, row_spans))
        inset = np.minimum(span / 10, mu / (np.abs(reduced) + self._price * self._size / 100))
        self.v = np.clip(v, lower + inset, upper - inset)
        self.s = np.where(self._bounded, np.maximum(_SIGN * (self.v - self._bounds), inset), 1.0)
        self.z = np.maximum(_SIGN * reduced, mu / self.s) * self._bounded
        self._update_residuals()

    def _by_variable(self, by_column: Array, by_row: Array) -> Array:
        """Gather values of the LP's columns and rows into the order of `v`."""
        return np.append(by_column[self._columns], by_row[self._rows])

    def _times(self, v: Array) -> Array:
        """Return `A @ v`."""
        activity = self._equations.times(v[: len(self._columns)])
        activity[self._rows] -= v[len(self._columns) :]
        return activity

    def _transposed_times(self, y: Array) -> Array:
        """Return `A' @ y`."""
        return np.append(self._equations.transposed_times(y), -y[self._rows])

    def _update_residuals(self) -> None:
        self._residual = self._side - self._times(self.v)
        self._reduced = self._cost - self._transposed_times(self.y)
        self._gap = dot(self.s, self.z)

    def has_converged(self) -> bool:
        """Tell whether `y` proves a bound, and the gap and the cost of the residual are small."""
        residual = np.abs(self._residual)
        if self._is_final and residual.max() > FEASIBILITY / 2:
            return False
        proves_a_bound = (self._bounded | (_SIGN * self._reduced <= FEASIBILITY)).all()
        worth, wanted = dot(residual, np.abs(self.y) + self._price), self._wanted_gap
        return bool(proves_a_bound and self._gap <= wanted and worth <= 10 * wanted)

    def step(self) -> None:
        """Take one step, with one factorisation of the normal equations."""
        s, z = self.s, self.z
        direction = self._newton()
        # The predictor aims at a gap of zero. The further it gets, the smaller is the next mu.
        move = direction(-s * z)
        ds = _SIGN * move.v
        gap_ratio = dot(s + move.primal * ds, z + move.dual * move.z) / self._gap
        mu = max(self._gap * gap_ratio**3, self._wanted_gap / 3) / self._n_bounds
        # The corrector aims at mu, and makes up for the predictor's second-order term.
        target = mu - s * z - ds * move.z
        move = direction(target)
        # Centrality corrections: try a longer step, and pull its outlying products towards mu.
        for _ in range(CORRECTIONS):
            if min(move.primal, move.dual) > 0.9:
                break
            primal, dual = (min(1.5 * length + 0.2, 1.0) for length in (move.primal, move.dual))
            trial = (s + primal * _SIGN * move.v) * (z + dual * move.z)
            target = target + np.maximum(np.clip(trial, mu / 10, mu * 10) - trial, -10 * mu)
            corrected = direction(target)
            if corrected.primal + corrected.dual < 1.01 * (move.primal + move.dual):
                break
            move = corrected
        self.v = self.v + move.primal * move.v
        self.s = s + move.primal * _SIGN * move.v * self._bounded
        self.z, self.y = z + move.dual * move.z, self.y + move.dual * move.y
        self._update_residuals()

    def _newton(self) -> Callable[[Array], _Direction]:
        """Factorise, and return Newton's direction as a function of a wanted change in `s * z`."""
        s, z, n = self.s, self.z, len(self._columns)
        # A free variable gets the curvature that bounds far away would give it.
        if_free = self._gap / self._n_bounds * (self._size / (10 * self._typical_range)) ** 2
        d = 1 / np.where(self._bounded.any(axis=0), (z / s).sum(axis=0), if_free)
        diagonal = np.full(len(self.y), ROUNDING)
        diagonal[self._rows] = d[n:]
        solve = self._equations.factorise(d[:n], diagonal)
        dual_residual = self._reduced - z[LOWER] + z[UPPER]

        def length(relative_change: Array) -> float:
            return 1 / max(-float(relative_change.min()) / TO_BOUNDARY, 1.0)

        def direction(target: Array) -> _Direction:
            scaled = target / s * self._bounded
            dv, dy = d * (scaled[LOWER] - scaled[UPPER] - dual_residual), np.zeros(len(self.y))
            for _ in range(1 + self._is_final):  # the second round is iterative refinement
                more = solve(self._residual - self._times(dv))
                dv, dy = dv + d * self._transposed_times(more), dy + more
            relative_ds = _SIGN * dv / s * self._bounded
            dz = scaled - z * relative_ds
            return _Direction(dv, dz, dy, length(relative_ds), length(dz / (z + ~self._bounded)))

        return direction

    def solution(self) -> PrimalDualPoint:
        """Return the point in the LP's terms, with a guess at the optimal basis.

        A variable counts as basic if its slacks are large beside its duals, at their typical sizes.
        """
        program, n = self._lp.sparse_part, len(self._columns)
        is_basic = (self.z / self.s).sum(axis=0) < self._size**2 * self._price / self._typical_range
        active_bound = np.where(self.z[LOWER] > self.z[UPPER], *self._bounds)
        x, rounded = self._fixed.copy(), self._fixed.copy()
        x[self._columns] = np.clip(self.v, *self._bounds)[:n]
        rounded[self._columns] = np.where(is_basic[:n], x[self._columns], active_bound[:n])
        columns, rows = np.zeros(program.n_columns, bool), np.zeros(program.n_rows, bool)
        columns[self._columns], rows[self._rows] = is_basic[:n], is_basic[n:]
        duals = np.where(rows & (np.abs(self.y) < FEASIBILITY / 10), 0.0, self.y)
        # Checked afresh, so that a claim of feasibility does not rest on the iteration.
        activity = self._lp.times(x)
        excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
        vertex = Vertex(rounded, columns, rows, np.zeros_like(columns))
        return PrimalDualPoint(x, vertex, duals, np.maximum(excess, 0.0))
