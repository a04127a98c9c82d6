"""The LP of one solve of the master, and the way from its solution back to the market."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.colgen.convex import Chords
from pypsa_chp.colgen.duals import Priced
from pypsa_chp.colgen.patches import Patches
from pypsa_chp.colgen.schedules import Schedules
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.program import Program


class Restricted:
    """`program` has the convex part's columns, followed by three further groups.

    These are the chords, the general owners' schedules and the patches; `ends` says where each
    group stops. The thermal units' key schedules are constants. The convex part's rows are followed
    by one for each general owner, and one for each of the `cells` in which patches overlap.
    """

    def __init__(
        self,
        convex: Presolved,
        system: sp.csc_array,
        chords: Chords,
        schedules: Schedules,
        patches: Patches,
    ) -> None:
        self._convex, self.n_system = convex, system.shape[0]
        self._key, self._key_cost = patches.key_point()
        changes, change_cost = patches.changes()
        self._points = sp.hstack([schedules.points(), changes], format="csc")
        self._point_cost = np.append(schedules.cost, change_cost)
        self.overlaps, self.cells = patches.overlaps()

        program, squares, anchor = convex.program, chords.columns, chords.anchor
        taken = np.zeros(program.n_rows)
        taken[: system.shape[0]] = system @ self._key
        self.chord, lower, upper, slope = chords.segments()
        entries = sp.csr_array(system @ self._points)
        entries.resize((program.n_rows, entries.shape[1]))
        columns = (
            replace(
                program.fixed(squares, anchor),
                row_lower=program.row_lower - taken,
                row_upper=program.row_upper - taken,
                quadratic=np.zeros(program.n_columns),
                offset=program.offset + dot(program.quadratic[squares], anchor**2) + self._key_cost,
            )
            .with_columns(lower, upper, slope, entries=chords.entries[:, self.chord])
            .with_columns(np.zeros(entries.shape[1]), 1.0, self._point_cost, entries=entries)
        )
        self.ends = np.cumsum([program.n_columns, len(slope), len(schedules.cost), len(patches)])
        self.program = columns.with_rows(*self._mixing(schedules), 1.0)

    def _mixing(self, schedules: Schedules) -> tuple[sp.csr_array, Array]:
        """Return the rows that make the weights a convex combination, and their lower sides."""
        convexity = schedules.convexity()
        rows = sp.block_diag([convexity, self.overlaps], format="csr")
        shape = rows.shape[0], self.ends[3]
        rows = sp.csr_array((rows.data, rows.indices + self.ends[1], rows.indptr), shape=shape)
        return rows, np.where(np.arange(shape[0]) < convexity.shape[0], 1.0, -np.inf)

    @cached_property
    def lift(self) -> sp.csc_array:
        """Takes the columns to the market, as `origin + lift @ x`."""
        own = self._convex.lift
        return sp.hstack([own, own[:, self.chord], self._points], format="csc")

    @property
    def origin(self) -> Array:
        return self._convex.values + self._key

    def point(self, convex: Array, weights: Array) -> Array:
        """Return the columns' values for a point of the convex part and the patches' weights."""
        return np.concatenate([convex, np.zeros(self.ends[2] - self.ends[0]), weights])

    def reduced_cost(self, priced: Priced) -> Array:
        """Return the columns' costs less what they earn, with no charge for mixing."""
        duals = np.pad(priced.own, (0, self.program.n_rows - len(priced.own)))
        return self.program.reduced_cost(duals) + priced.charge.cost @ self.lift

    def column_sizes(self) -> Array:
        """Return how much a unit of each column moves the rows of the convex part."""
        sizes = abs(self.program.matrix[: self._convex.program.n_rows]).sum(axis=0)
        return np.maximum(sizes, abs(self.lift).sum(axis=0))

    def convex_point(self, x: Array) -> Array:
        """Return the convex part's columns, moved along their chords."""
        own, moves, _ = np.split(x, self.ends[:2])
        return own + np.bincount(self.chord, moves, len(own))

    def with_squares(self) -> Program:
        """Return the program with the convex part's squares in the place of their chords."""
        own, rest = self._convex.program, slice(self.ends[0], None)
        program = self.program.fixed(np.arange(*self.ends[:2]), 0.0)
        return replace(
            program,
            lower=np.append(own.lower, program.lower[rest]),
            upper=np.append(own.upper, program.upper[rest]),
            quadratic=np.append(own.quadratic, program.quadratic[rest]),
        )

    def mixed(self, x: Array) -> tuple[Array, float]:
        """Return the non-convex owners' part of a solution as a market's point, and its cost."""
        weights = x[self.ends[1] : self.ends[3]]
        return self._key + self._points @ weights, self._key_cost + dot(self._point_cost, weights)

    def market_point(self, x: Array) -> tuple[Array, float]:
        """Return a solution as a point of the market, and its true cost."""
        own, (mixed, cost) = self.convex_point(x), self.mixed(x)
        return self._convex.expand(own) + mixed, self._convex.program.value(own) + cost
