"""The master's last solution and basis, from which the next solve starts."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.exact.merit import Merit
from pypsa_chp.exact.step import Step
from pypsa_chp.solvers.factored import Estimate
from pypsa_chp.solvers.shrink import Shrunk


class LastSolve:
    """The patches and the schedules keep their own part, since their pools change in between."""

    def __init__(self, convex: Shrunk, merit: Merit, duals: Array, n_general: int) -> None:
        self.x, self.duals = merit.x[convex.columns], duals
        self._basic = merit.basis.columns[convex.columns]
        self._basic_rows = np.append(merit.basis.rows[convex.rows], np.ones(n_general, dtype=bool))
        self._tight_limits, self._tight_overlaps = merit.basis.tight, np.zeros(0, dtype=np.int64)
        self._overloaded = merit.basis.overloaded
        self._slacks = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)  # basic, by place

    def basis(self, step: Step, schedules: Array, patches: Array) -> tuple[Array, Array]:
        """Return masks of the step's columns and rows that were basic, or are new rows."""
        chords = np.zeros(len(step.restricted.chord), dtype=bool)
        columns = step.columns(
            np.concatenate([self._basic, chords, schedules, patches]),
            np.isin(step.cells, self._overloaded),
            np.array([np.isin(step.boxed, places) for places in self._slacks]),
        )
        loose = (
            ~np.isin(step.restricted.cells, self._tight_overlaps),
            ~np.isin(step.keys, self._tight_limits),
        )
        return columns, np.concatenate([self._basic_rows, *loose])

    def record(self, step: Step, found: Estimate, duals: Array) -> tuple[Array, Array]:
        """Keep a solution. Return the masks of the basic schedules and patches."""
        restricted = step.restricted
        own, overloads, slacks = step.split(
            found.basic_columns, np.zeros(len(step.start), dtype=bool)
        )
        self._basic, _, schedules, patches = np.split(own, restricted.ends[:-1])
        self._overloaded, self._slacks = (
            step.cells[overloads],
            (step.boxed[slacks[0]], step.boxed[slacks[1]]),
        )
        self._basic_rows, overlaps, limits = np.split(
            found.basic_rows, [len(self._basic_rows), restricted.program.n_rows]
        )
        self._tight_overlaps, self._tight_limits = restricted.cells[~overlaps], step.keys[~limits]
        self.x, self.duals = (
            restricted.convex_point(step.split(found.rounded, step.start)[0]),
            duals,
        )
        return schedules, patches
