"""Cut a window's model from the arrays of the whole run, which spares PyPSA's `create_model`.

Most of a window's model is the run's model over the window's snapshots. Only the rows that look one
snapshot back differ, which are storage balances and ramp limits: in the window's first snapshot,
the schedule so far stands in for the earlier columns. The thermal units have no rows in either
model, and are read from the window's own network with their history.

That is exact only where `ModelCutter.of` finds it so. PyPSA builds every other window.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, SYSTEM, Array
from pypsa_chp.network.data.solution import SERIES, Decisions
from pypsa_chp.network.model.formulation import Formulation, read_committables
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.program import Program

# The names of PyPSA's rows that a window begins from the results of the snapshot before it.
_CARRIED_OVER = re.compile(r"(StorageUnit|Store)-energy_balance|\w+-p-ramp_limit_(up|down)")


@dataclass(frozen=True)
class _BySnapshot:
    """The columns or the rows of a program, sorted by their snapshot."""

    order: Array
    bounds: Array  # (snapshot + 1,): where each snapshot begins in `order`

    @classmethod
    def of(cls, snapshot: Array, count: int) -> _BySnapshot:
        order = np.argsort(snapshot, kind="stable")
        return cls(order, np.searchsorted(snapshot[order], np.arange(count + 1)))

    def between(self, start: int, stop: int) -> Array:
        """Return those of the snapshots from `start` up to `stop`, in the program's order."""
        return np.sort(self.order[self.bounds[start] : self.bounds[stop]])


@dataclass(frozen=True)
class ModelCutter:
    """Cuts windows from the model of a whole run, in a time that does not grow with the run."""

    whole: Formulation
    columns: _BySnapshot
    rows: _BySnapshot
    system_rows: Array  # ascending: the row of each line in `whole.rows`

    @classmethod
    def of(cls, whole: Formulation) -> ModelCutter | None:
        """Return the cutter of a run without coupling constraints, or None if it would be inexact.

        It would be if PyPSA has written the rows of a committable, whose history they hold, or any
        row that looks further back than `_CARRIED_OVER`.
        """
        program, count = whole.program, len(whole.window.snapshots)
        if program.integer.any() or any(a.endswith("-status") for a in whole.variable_columns):
            return None
        snapshot, is_known = np.full(program.n_columns + 1, ABSENT), np.zeros(program.n_columns + 1)
        for variable, columns in whole.variable_columns.items():
            snapshot[columns], is_known[columns] = np.arange(count), variable in SERIES
        if (snapshot[:ABSENT] == ABSENT).any():  # such as the segments of a curve
            return None
        row_snapshot, matrix = whole.row_snapshots(), program.matrix
        entry_row = np.repeat(np.arange(program.n_rows), np.diff(matrix.indptr))
        lag = row_snapshot[entry_row] - snapshot[matrix.indices]
        is_carried = whole.rows_named(_CARRIED_OVER)[entry_row]
        if not ((lag == 0) | ((lag == 1) & is_carried & (is_known[matrix.indices] > 0))).all():
            return None
        by_snapshot = _BySnapshot.of(snapshot[:ABSENT], count), _BySnapshot.of(row_snapshot, count)
        return cls(whole, *by_snapshot, np.flatnonzero(whole.row_owner == SYSTEM))

    def cut(self, window: Window, start: int, series: Decisions) -> Formulation:
        """Return the model of a window that begins at the run's snapshot `start`, after `series`.

        It lacks its thermal units, which `with_own_units` reads on the worker.
        """
        whole, stop = self.whole, start + len(window.snapshots)
        columns, rows = self.columns.between(start, stop), self.rows.between(start, stop)
        row_owner, n_scenarios = whole.row_owner[rows], len(window.probability)
        system = whole.rows.iloc[np.searchsorted(self.system_rows, rows[row_owner == SYSTEM])]
        branches = whole.branches.during(np.arange(start * n_scenarios, stop * n_scenarios))
        # A copy of a topology has no factors, which cannot be sent to a worker.
        topologies = [replace(topology) for topology in branches.topologies]
        return replace(
            whole,
            window=window,
            modelled=window,
            program=self._program(rows, columns, start, series),
            labels=np.full(len(columns), ABSENT),
            owner=whole.owner[columns],
            row_owner=row_owner,
            row_branch=_positions(columns, whole.row_branch[rows]),
            rows=system.assign(snapshot=system["snapshot"] - start).reset_index(drop=True),
            variable_columns={
                variable: _positions(columns, of_run[..., start:stop])
                for variable, of_run in whole.variable_columns.items()
            },
            output_limits=[
                replace(limits, rows=_positions(rows, limits.rows[..., start:stop]))
                for limits in whole.output_limits
            ],
            committables=[
                replace(group, units=group.units.take(np.zeros(0, dtype=int)))
                for group in whole.committables
            ],
            labelled=None,
            branches=replace(branches, topologies=topologies),
            voltage_law=None if whole.voltage_law is None else whole.voltage_law[rows],
        )

    def _program(self, rows: Array, columns: Array, start: int, series: Decisions) -> Program:
        """Return these rows and columns, with the snapshot before `start` fixed at the series."""
        whole = self.whole.program
        entries = whole.matrix[rows]
        carried = np.zeros(len(rows))
        if start:
            earlier = self.columns.between(start - 1, start)
            values = np.zeros(len(earlier) + 1)
            for variable, of_run in self.whole.variable_columns.items():
                if variable in series:
                    place = _positions(earlier, of_run[..., start - 1])
                    values[place] = series[variable][..., start - 1]
            carried = _on_columns(entries, earlier) @ values[:ABSENT]
        return Program(
            _on_columns(entries, columns),
            whole.row_lower[rows] - carried,
            whole.row_upper[rows] - carried,
            whole.lower[columns],
            whole.upper[columns],
            whole.cost[columns],
            whole.quadratic[columns],
            integer=whole.integer[columns],
            switch=_positions(columns, whole.switch[columns]),
        )


def with_own_units(cut: Formulation, options: ModelOptions) -> Formulation | None:
    """Read a cut window's units, or return None if its history leaves one to PyPSA's rows."""
    groups = read_committables(cut.window, options)
    for own, of_run in zip(groups, cut.committables, strict=True):
        if not (np.array_equal(own.index, of_run.index) and own.complete.all()):
            return None
    return replace(cut, committables=groups)


def _positions(ascending: Array, wanted: Array) -> Array:
    """Return the position of each wanted number in an ascending array, or `ABSENT`."""
    found = np.searchsorted(ascending, wanted)
    return np.where(np.append(ascending, ABSENT)[found] == wanted, found, ABSENT)


def _on_columns(matrix: sp.csr_array, columns: Array) -> sp.csr_array:
    """Select ascending columns. Unlike SciPy's indexing, this takes no time for the others."""
    entries = matrix.tocoo()
    row, column = entries.coords[0], _positions(columns, entries.coords[1])
    kept = column != ABSENT
    shape = matrix.shape[0], len(columns)
    return sp.csr_array((entries.data[kept], (row[kept], column[kept])), shape)
