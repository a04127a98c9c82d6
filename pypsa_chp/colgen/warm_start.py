"""The master's last solution and basis, from which the next solve starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.master_lp import MasterLp
from pypsa_chp.grid.basis import Basis
from pypsa_chp.solvers.factored import PrimalDualPoint
from pypsa_chp.solvers.simplex import Vertex


class MasterWarmStart:
    """The last `duals`, and the basis in a form that outlasts changes in the master's LP.

    Patches and schedules come and go between solves, so each keeps its own weight and basis status.
    """

    def __init__(self, basis: Basis, duals: Array, n_convexity_rows: int) -> None:
        """`basis` is of the convex part. The convexity rows start as basic."""
        rows = np.append(basis.vertex.rows, np.ones(n_convexity_rows, dtype=bool))
        self._basis, self.duals = replace(basis, vertex=replace(basis.vertex, rows=rows)), duals
        none = np.zeros(0, dtype=np.int64)
        self._tight_overlaps = none  # the cells whose overlap row is not basic
        self._slacks = none, none  # the duals whose shortage is basic, and whose surplus is

    @property
    def convex(self) -> Vertex:
        """The values and basis statuses of the convex part's columns."""
        return self._basis.vertex

    def basis_for(self, master: MasterLp, schedules: Array, patches: Array) -> Vertex:
        """Return the starting basis of an LP, given masks of the basic schedules and patches."""
        own, chords = self.convex, np.zeros(len(master.restricted.chord_column), dtype=bool)
        whole = Vertex(
            master.start,
            np.concatenate([own.columns, chords, schedules, patches]),
            np.append(own.rows, ~np.isin(master.restricted.overlap_cells, self._tight_overlaps)),
            np.pad(own.fixed_investments, (0, len(master.start) - len(own.x))),
        )
        basis, count = replace(self._basis, vertex=whole), master.lp.sparse_part.n_columns
        start = basis.start(master.free, master.keys, master.cells, count)
        slacks = np.concatenate([np.isin(master.slack_duals, basic) for basic in self._slacks])
        start.columns[count - len(slacks) :] = slacks
        return start

    def record(self, master: MasterLp, found: PrimalDualPoint, duals: Array) -> Array:
        """Keep a solution. Return the mask of the basic columns of `master.restricted`."""
        restricted, n_rows = master.restricted, len(self.convex.rows)
        before = Basis(replace(Vertex.unknown(restricted.program), x=master.start))
        basis = before.moved_to(found.vertex, master.free, master.keys, master.cells)
        whole, own = basis.vertex, restricted.convex
        x, rows = restricted.convex_point(whole.x), whole.rows[:n_rows]
        self._basis = replace(
            basis, vertex=Vertex(x, whole.columns[own], rows, whole.fixed_investments[own])
        )
        self._tight_overlaps, self.duals = restricted.overlap_cells[~whole.rows[n_rows:]], duals
        shortage, surplus = master.slacks(found.vertex.columns)
        self._slacks = master.slack_duals[shortage], master.slack_duals[surplus]
        return whole.columns
