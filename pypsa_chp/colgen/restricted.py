"""The LP of all the master's columns, and the way from its solution back to the market."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.colgen.convex import Chords
from pypsa_chp.colgen.duals import MarketDuals
from pypsa_chp.colgen.patches import Patches
from pypsa_chp.colgen.schedules import ScheduleColumns
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.program import Program


class RestrictedProgram:
    """The restricted master, as yet without the grid's limits and the trust region.

        minimise    the cost of the convex part, the key schedules, the schedules and the patches
        subject to  the rows of the convex part, of which the first `n_system` are system-wide
                    for each non-convex owner:   sum of its schedules' weights = 1
                    for each of `overlap_cells`: sum of the weights of the patches on it <= 1

    The columns of `program` are the slices `convex`, `chords`, `schedules` and `patches`. A column
    with a quadratic cost is fixed at its anchor, and moves through its chords. A point x of
    `program` stands for the point `origin + lift @ x` of the market.
    """

    def __init__(
        self,
        convex: Presolved,
        system: sp.csc_array,
        chords: Chords,
        schedules: ScheduleColumns,
        patches: Patches,
    ) -> None:
        """`system` has the system-wide rows of the convex part over all the market's columns."""
        self._part, self.n_system = convex, system.shape[0]
        self._key, self._key_cost = patches.key_point()
        changes, change_cost = patches.changes()
        self._points = sp.hstack([schedules.points(), changes], format="csc")
        self._point_cost = np.append(schedules.cost, change_cost)
        self.overlaps, self.overlap_cells = patches.overlaps()
        self.chord_column, lower, upper, slope = chords.segments()
        self.origin = convex.values + self._key

        program, squares, anchor = convex.program, chords.columns, chords.anchor
        ends = np.cumsum([0, program.n_columns, len(slope), len(schedules), len(patches)])
        self.convex, self.chords, self.schedules, self.patches = map(slice, ends, ends[1:])
        from_keys = np.pad(system @ self._key, (0, program.n_rows - self.n_system))
        entries = sp.csr_array(system @ self._points)
        entries.resize((program.n_rows, entries.shape[1]))
        convexity = schedules.convexity()
        rows = sp.block_diag([convexity, self.overlaps], format="csr")
        shifted = rows.data, rows.indices + self.schedules.start, rows.indptr
        row_lower = np.where(np.arange(rows.shape[0]) < convexity.shape[0], 1.0, -np.inf)
        self.program = (
            replace(
                program.fixed(squares, anchor),
                row_lower=program.row_lower - from_keys,
                row_upper=program.row_upper - from_keys,
                quadratic=np.zeros(program.n_columns),
                offset=program.offset + dot(program.quadratic[squares], anchor**2) + self._key_cost,
            )
            .with_columns(lower, upper, slope, entries=chords.entries[:, self.chord_column])
            .with_columns(np.zeros(entries.shape[1]), 1.0, self._point_cost, entries=entries)
            .with_rows(sp.csr_array(shifted, shape=(rows.shape[0], ends[-1])), row_lower, 1.0)
        )

    @cached_property
    def lift(self) -> sp.csc_array:
        """(column of the market, column of `program`): what a unit of each column adds there."""
        own = self._part.lift
        return sp.hstack([own, own[:, self.chord_column], self._points], format="csc")

    def point(self, convex: Array, patches: Array) -> Array:
        """Return the point with these values of the convex part and of the patches, else zeros."""
        return np.concatenate([convex, np.zeros(self.patches.start - len(convex)), patches])

    def reduced_cost(self, duals: MarketDuals) -> Array:
        """Return the columns' reduced costs, with zero duals for the convexity and overlap rows."""
        of_rows = np.pad(duals.convex, (0, self.program.n_rows - len(duals.convex)))
        return self.program.reduced_cost(of_rows) + duals.charge.cost @ self.lift

    def column_sizes(self) -> Array:
        """Return each column's 1-norm in the convex part's rows, or in the market if larger."""
        sizes = abs(self.program.matrix[: self._part.program.n_rows]).sum(axis=0)
        return np.maximum(sizes, abs(self.lift).sum(axis=0))

    def convex_point(self, x: Array) -> Array:
        """Return the values of the convex part's columns, with the moves along their chords."""
        return x[self.convex] + np.bincount(self.chord_column, x[self.chords], self.convex.stop)

    def with_squares(self) -> Program:
        """Return the program with the true quadratic costs in the place of their chords."""
        own, rest = self._part.program, slice(self.convex.stop, None)
        program = self.program.fixed(np.r_[self.chords], 0.0)
        return replace(
            program,
            lower=np.append(own.lower, program.lower[rest]),
            upper=np.append(own.upper, program.upper[rest]),
            quadratic=np.append(own.quadratic, program.quadratic[rest]),
        )

    def nonconvex_point(self, x: Array) -> tuple[Array, float]:
        """Return what keys, schedules and patches add up to in the market, and their cost."""
        weights = x[self.schedules.start :]
        return self._key + self._points @ weights, self._key_cost + dot(self._point_cost, weights)

    def market_point(self, x: Array) -> tuple[Array, float]:
        """Return a solution as a point of the market, and its cost with the true squares."""
        own, (nonconvex, cost) = self.convex_point(x), self.nonconvex_point(x)
        return self._part.expand(own) + nonconvex, self._part.program.value(own) + cost
