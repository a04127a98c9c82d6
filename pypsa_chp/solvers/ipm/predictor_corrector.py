"""A primal-dual interior point method that starts near a guess, and may stop early.

It is Mehrotra's predictor and corrector, with Gondzio's centrality corrections. It neither finds
a vertex nor diagnoses an LP without an optimum: on any trouble it gives up.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from pypsa_chp.arrays import Array, dot
from pypsa_chp.solvers.factored import Estimate, Factored
from pypsa_chp.solvers.ipm.normal_equations import PRIVATE, NormalEquations
from pypsa_chp.solvers.simplex import Vertex
from pypsa_chp.solvers.time_limit import check_time
from pypsa_chp.tolerances import FEASIBILITY, INTERIOR_GAP, ROUNDING, TIGHT

MOST_STEPS = 60
CORRECTIONS = 2
RETREAT = 10  # from a start any nearer the boundary than this many times its error, steps are tiny
TO_BOUNDARY = 0.95
_SIGN = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Guess:
    """Where to start. `price` is the size of a typical dual."""

    x: Array
    duals: Array
    price: float


@dataclass(frozen=True)
class _Direction:
    v: Array
    z: Array
    y: Array
    primal: float  # the length of the step, up to 1
    dual: float


def approach(lp: Factored, stage: Array, guess: Guess, accuracy: float) -> Estimate | None:
    """Come within the relative `accuracy` of the optimum, or return None.

    At `INTERIOR_GAP` the point also meets the rows. `stage` is as for `NormalEquations`.
    """
    try:
        with _one_thread(), np.errstate(over="raise", divide="raise", invalid="raise"):
            path = _Path(lp, stage, guess, accuracy)
            for _ in range(MOST_STEPS):
                if path.has_arrived():
                    return path.estimate()
                check_time()
                path.step()
    except (np.linalg.LinAlgError, FloatingPointError):
        pass
    return None


def _one_thread() -> AbstractContextManager[object]:
    """Keep BLAS from waiting on busy cores. Of two callers at once only the first restores it."""
    blas = ThreadpoolController().select(user_api="blas")
    several = any(library["num_threads"] > 1 for library in blas.info())
    return blas.limit(limits=1) if several else nullcontext()


class _Path:
    """The iterate: `v` holds the columns that can move, then the inequalities' activities.

    `s` are its distances to the lower and the upper bounds, and `z` their duals. Where a bound is
    absent they stay at 1 and 0. `y` are the rows' duals.
    """

    def __init__(self, lp: Factored, stage: Array, guess: Guess, accuracy: float) -> None:
        self._lp, self._price, program = lp, guess.price, lp.outline
        self._is_final = accuracy <= INTERIOR_GAP
        self._goal = accuracy * max(abs(program.value(guess.x)), 1.0)
        moves, unequal = (
            program.upper - program.lower > TIGHT,
            program.row_lower < program.row_upper,
        )
        self._columns, self._rows = np.flatnonzero(moves), np.flatnonzero(unequal)
        self._equations = NormalEquations(lp, self._columns, stage)
        self._fixed = np.where(moves, 0.0, program.lower)
        self._side = np.where(unequal, 0.0, program.row_lower) - lp.times(self._fixed)
        self._cost = self._joined(program.cost, np.zeros(program.n_rows))
        lower = self._joined(program.lower, program.row_lower)
        upper = self._joined(program.upper, program.row_upper)
        self._bounds = np.array([lower, upper])
        self._bounded = np.isfinite(self._bounds)
        self._count = max(int(self._bounded.sum()), 1)
        # A unit of a column stands for `size` units of the rows, which makes columns comparable.
        sizes = np.maximum(self._equations.column_sizes(), TIGHT)
        self._size = np.append(sizes, np.ones(len(self._rows)))
        amounts = ((upper - lower) * self._size)[self._bounded.all(axis=0)]
        self._amount = float(np.median(amounts)) if len(amounts) else 1.0
        self._start(guess, stage)

    def _start(self, guess: Guess, stage: Array) -> None:
        """Retreat from the bounds, the further the worse the guess is."""
        program, (lower, upper) = self._lp.outline, self._bounds
        x = np.clip(guess.x, program.lower, program.upper)
        wanted = self._joined(x, self._lp.times(x))
        v, self.y = np.clip(wanted, lower, upper), guess.duals
        reduced = self._cost - self._transposed_times(self.y)
        distance = np.where(self._bounded, _SIGN * (v - self._bounds), 0.0)
        error = dot(distance, np.maximum(_SIGN * reduced, 0.0))
        error += self._price * np.abs(wanted - v).sum()
        product = RETREAT * max(error, self._goal) / self._count

        spans = program.upper - program.lower
        reach = np.where(stage != PRIVATE, np.inf, abs(program.matrix) @ spans)
        span = np.fmin(upper - lower, self._joined(spans, np.where(reach > 0, reach, np.inf)))
        inset = np.minimum(span / 10, product / (np.abs(reduced) + self._price * self._size / 100))
        self.v = np.clip(v, lower + inset, upper - inset)
        self.s = np.where(self._bounded, np.maximum(_SIGN * (self.v - self._bounds), inset), 1.0)
        self.z = np.maximum(_SIGN * reduced, product / self.s) * self._bounded
        self._measure()

    def _joined(self, by_column: Array, by_row: Array) -> Array:
        return np.append(by_column[self._columns], by_row[self._rows])

    def _times(self, v: Array) -> Array:
        activity = self._equations.times(v[: len(self._columns)])
        activity[self._rows] -= v[len(self._columns) :]
        return activity

    def _transposed_times(self, y: Array) -> Array:
        return np.append(self._equations.transposed_times(y), -y[self._rows])

    def _measure(self) -> None:
        self._residual = self._side - self._times(self.v)
        self._reduced = self._cost - self._transposed_times(self.y)
        self._gap = dot(self.s, self.z)

    def has_arrived(self) -> bool:
        missing = np.abs(self._residual)
        if self._is_final and missing.max() > FEASIBILITY / 2:
            return False
        proves_a_bound = (self._bounded | (_SIGN * self._reduced <= FEASIBILITY)).all()
        worth = dot(missing, np.abs(self.y) + self._price)
        return bool(proves_a_bound and self._gap <= self._goal and worth <= 10 * self._goal)

    def step(self) -> None:
        s, z = self.s, self.z
        direction = self._directions()
        move = direction(-s * z)
        ds = _SIGN * move.v
        shrinkage = dot(s + move.primal * ds, z + move.dual * move.z) / self._gap
        aim = max(self._gap * shrinkage**3, self._goal / 3) / self._count
        target = aim - s * z - ds * move.z
        move = direction(target)
        for _ in range(CORRECTIONS):
            if min(move.primal, move.dual) > 0.9:
                break
            primal, dual = (min(1.5 * length + 0.2, 1.0) for length in (move.primal, move.dual))
            trial = (s + primal * _SIGN * move.v) * (z + dual * move.z)
            target = target + np.maximum(np.clip(trial, aim / 10, aim * 10) - trial, -10 * aim)
            other = direction(target)
            if other.primal + other.dual < 1.01 * (move.primal + move.dual):
                break
            move = other
        self.v = self.v + move.primal * move.v
        self.s = s + move.primal * _SIGN * move.v * self._bounded
        self.z, self.y = z + move.dual * move.z, self.y + move.dual * move.y
        self._measure()

    def _directions(self) -> Callable[[Array], _Direction]:
        """Return Newton's direction as a function of the wanted change in `s * z`."""
        s, z, n = self.s, self.z, len(self._columns)
        # A free column gets the curvature that bounds far away would give it.
        far = self._gap / self._count * (self._size / (10 * self._amount)) ** 2
        d = 1 / np.where(self._bounded.any(axis=0), (z / s).sum(axis=0), far)
        on_rows = np.full(len(self.y), ROUNDING)
        on_rows[self._rows] = d[n:]
        solve = self._equations.factorise(d[:n], on_rows)
        dual_residual = self._reduced - z[0] + z[1]

        def length(growth: Array) -> float:
            return 1 / max(-float(growth.min()) / TO_BOUNDARY, 1.0)

        def direction(target: Array) -> _Direction:
            pull = target / s * self._bounded
            dv, dy = d * (pull[0] - pull[1] - dual_residual), np.zeros(len(self.y))
            for _ in range(1 + self._is_final):  # a second round removes the rounding error
                more = solve(self._residual - self._times(dv))
                dv, dy = dv + d * self._transposed_times(more), dy + more
            growth = _SIGN * dv / s * self._bounded
            dz = pull - z * growth
            return _Direction(dv, dz, dy, length(growth), length(dz / (z + ~self._bounded)))

        return direction

    def estimate(self) -> Estimate:
        program, n = self._lp.outline, len(self._columns)
        loose = (self.z / self.s).sum(axis=0) < self._size**2 * self._price / self._amount
        nearest = np.where(self.z[0] > self.z[1], *self._bounds)
        x, rounded = self._fixed.copy(), self._fixed.copy()
        x[self._columns] = np.clip(self.v, *self._bounds)[:n]
        rounded[self._columns] = np.where(loose[:n], x[self._columns], nearest[:n])
        columns, rows = np.zeros(program.n_columns, bool), np.zeros(program.n_rows, bool)
        columns[self._columns], rows[self._rows] = loose[:n], loose[n:]
        duals = np.where(rows & (np.abs(self.y) < FEASIBILITY / 10), 0.0, self.y)
        # Checked afresh, so that a claim of feasibility does not rest on the iteration.
        activity = self._lp.times(x)
        excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
        return Estimate(
            x,
            Vertex(rounded, columns, rows, np.zeros_like(columns)),
            duals,
            np.maximum(excess, 0.0),
        )
