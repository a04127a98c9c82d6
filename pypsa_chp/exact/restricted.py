"""The LP of one solve of the master, and the way from its solution back to the market."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.exact.convex import Chords
from pypsa_chp.exact.patches import Patches
from pypsa_chp.exact.schedules import Schedules
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.shrink import Shrunk


class Restricted:
    """`program` has the convex part's rows, and its columns followed by three further groups.

    These are the chords, the general owners' schedules and the patches; `ends` says where each
    group stops. The thermal units' key schedules are constants.
    """

    def __init__(
        self,
        convex: Shrunk,
        coupling: sp.csc_array,
        chords: Chords,
        schedules: Schedules,
        patches: Patches,
    ) -> None:
        self._convex, self._convexity = convex, schedules.convexity()
        self._key, self._key_cost = patches.key_point()
        changes, change_cost = patches.changes()
        self._points = sp.hstack([schedules.points(), changes], format="csc")
        self._point_cost = np.append(schedules.cost, change_cost)
        self.overlaps, self.cells = patches.overlaps()

        program, squares, anchor = convex.program, chords.columns, chords.anchor
        taken = np.zeros(program.n_rows)
        taken[: coupling.shape[0]] = coupling @ self._key
        self.chord, lower, upper, slope = chords.segments()
        entries = sp.csr_array(coupling @ self._points)
        entries.resize((program.n_rows, entries.shape[1]))
        self.program = (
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

    def with_mixing(self, program: Program) -> Program:
        """Add the rows that make the last columns' weights a convex combination."""
        mixing = sp.block_diag([self._convexity, self.overlaps], format="csr")
        mixing = sp.csr_array(
            (mixing.data, mixing.indices + program.n_columns - mixing.shape[1], mixing.indptr),
            shape=(mixing.shape[0], program.n_columns),
        )
        least = np.where(np.arange(mixing.shape[0]) < self._convexity.shape[0], 1.0, -np.inf)
        return program.with_rows(mixing, least, 1.0)

    def convex_point(self, x: Array) -> Array:
        """Return the convex part's columns, moved along their chords."""
        own, moves, _ = np.split(x, self.ends[:2])
        return own + np.bincount(self.chord, moves, len(own))

    def market_point(self, x: Array) -> tuple[Array, float]:
        """Return a solution as a point of the market, and its true cost."""
        own, weights = self.convex_point(x), x[self.ends[1] : self.ends[3]]
        return (
            self._convex.expand(own) + self._key + self._points @ weights,
            self._convex.program.value(own) + self._key_cost + dot(self._point_cost, weights),
        )
