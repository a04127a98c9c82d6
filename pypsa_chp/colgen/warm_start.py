"""The master's last solution and basis, from which the next solve starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.master_lp import Step
from pypsa_chp.grid.basis import Basis
from pypsa_chp.solvers.factored import Estimate
from pypsa_chp.solvers.simplex import Vertex


class LastSolve:
    """The patches and the schedules keep their own part, since their pools change in between."""

    def __init__(self, basis: Basis, duals: Array, n_general: int) -> None:
        """`basis` is of the convex part. The row of each general owner's shares is added to it."""
        rows = np.append(basis.vertex.rows, np.ones(n_general, dtype=bool))
        self._basis, self.duals = replace(basis, vertex=replace(basis.vertex, rows=rows)), duals
        none = np.zeros(0, dtype=np.int64)
        self._tight_overlaps, self._slacks = none, (none, none)  # the basic slacks, by place

    @property
    def x(self) -> Array:
        return self._basis.vertex.x

    @property
    def dormant(self) -> Array:
        return self._basis.vertex.dormant

    def start(self, step: Step, schedules: Array, patches: Array) -> Vertex:
        """Return the step's basis, given the masks of the basic schedules and patches."""
        own, chords = self._basis.vertex, np.zeros(len(step.restricted.chord), dtype=bool)
        whole = Vertex(
            step.start,
            np.concatenate([own.columns, chords, schedules, patches]),
            np.append(own.rows, ~np.isin(step.restricted.cells, self._tight_overlaps)),
            np.pad(own.dormant, (0, len(step.start) - len(own.x))),
        )
        count = step.lp.outline.n_columns
        start = replace(self._basis, vertex=whole).start(step.live, step.keys, step.cells, count)
        slacks = np.concatenate([np.isin(step.boxed, places) for places in self._slacks])
        start.columns[count - len(slacks) :] = slacks
        return start

    def record(self, step: Step, found: Estimate, duals: Array) -> tuple[Array, Array]:
        """Keep a solution. Return the masks of the basic schedules and patches."""
        restricted, n_rows = step.restricted, len(self._basis.vertex.rows)
        before = Basis(replace(Vertex.unknown(restricted.program), x=step.start))
        basis = before.moved_to(found.vertex, step.live, step.keys, step.cells)
        whole = basis.vertex
        columns, _, schedules, patches = np.split(whole.columns, restricted.ends[:-1])
        x, dormant = restricted.convex_point(whole.x), whole.dormant[: len(columns)]
        self._basis = replace(basis, vertex=Vertex(x, columns, whole.rows[:n_rows], dormant))
        self._tight_overlaps, self.duals = restricted.cells[~whole.rows[n_rows:]], duals
        shortage, surplus = step.slacks(found.vertex.columns)
        self._slacks = step.boxed[shortage], step.boxed[surplus]
        return schedules, patches
