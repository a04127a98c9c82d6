"""A window's coupling constraints, and all that `extra_functionality` did to its model.

In a rolling horizon, cyclic levels, budgets, global constraints and the user's rows hold in each
window. `Coupling` has them as plain arrays, apart from the window's model, for `joining`. Its field
names, after "ties-", are those of a checkpoint's arrays.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, EVERY, SYSTEM, Array
from pypsa_chp.network.components import CYCLIC
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.network.model.identity import Identities
from pypsa_chp.network.model.outage_rows import SECURITY
from pypsa_chp.network.model.ownership import BALANCE

_STORAGE_BALANCE = re.compile(r"(StorageUnit|Store)-energy_balance")
_MAINTENANCE = re.compile(r"\w+-maint-(window|start-horizon)")


def coupling_rows(formulation: Formulation) -> Array:
    """Flag PyPSA's rows whose meaning depends on where the model begins and ends."""
    window, table = formulation.window, formulation.participants
    cyclic = np.zeros(len(table) + 1, dtype=bool)
    for component, flag in CYCLIC.items():
        cyclic[:-1][table["component"] == component] = window.flagged(component, flag)
    named = formulation.rows_named
    timeless = np.flatnonzero(formulation.column_snapshots() == EVERY)
    return (
        (formulation.row_snapshots() == EVERY)
        | (np.diff(formulation.program.matrix[:, timeless].indptr) > 0)
        | (named(_STORAGE_BALANCE) & cyclic[formulation.row_owner])
        | named(_MAINTENANCE)
        | (named(BALANCE) & bool(window.delayed_ports))
    )


@dataclass(frozen=True)
class Coupling:
    """Some rows of a window's program, and the columns that they use or that were edited.

    A key is the hash of a name and its coordinates, by which another model has the same column or
    row. A snapshot is a position in the window, or `EVERY`.
    """

    # By column.
    column_key: Array
    column_snapshot: Array
    owner: Array
    x: Array  # the window's schedule, look-ahead included
    is_own: Array  # its bounds and costs are the window's, not those of the whole run's model
    limits: Array  # (column, 4): lower, upper, cost, quadratic
    integer: Array
    edits: Array  # (column, 4): altered, added, coupled, extra cost
    # By row.
    row_key: Array
    row_snapshot: Array
    row_owner: Array
    row_branch: Array
    sides: Array  # (row, 2)
    entries: Array  # (entry, 3): row, column, coefficient
    # By system-wide row.
    kind: Array
    label: Array
    scenario: Array
    # PyPSA's columns and rows that the user took away.
    removed_key: Array
    removed_snapshot: Array
    # The variables with columns of their own, and those as (variable, scenario, name, snapshot).
    variables: Array
    cells: Array  # (cell, 5): the four positions, and the column
    # Whether the rows include all of PyPSA's for the outages, because the user edited some.
    states_outages: Array = field(default_factory=lambda: np.array(False))

    def as_arrays(self) -> dict[str, Array]:
        return {f"ties-{f.name}": getattr(self, f.name) for f in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Coupling | None:
        if "ties-x" not in arrays:
            return None
        return cls(
            **{f.name: arrays[f"ties-{f.name}"] for f in fields(cls) if f"ties-{f.name}" in arrays}
        )

    @classmethod
    def of(cls, formulation: Formulation, x: Array) -> Coupling:
        """Take the coupling constraints from a window's model, whose schedule is `x`."""
        program, edits = formulation.program, formulation.edits
        columns, rows = formulation.identities()
        chosen, is_own = coupling_rows(formulation), columns.snapshot == EVERY
        marks = np.zeros((program.n_columns, 4))
        if edits is not None:
            chosen, is_own = chosen | edits.rows, is_own | edits.restated
            marks = np.stack(
                [edits.altered, edits.added, edits.in_system_row, edits.extra_cost], axis=1
            )
        if formulation.states_outages:
            chosen |= rows.named(SECURITY)
        row = np.flatnonzero(chosen)
        used = is_own | marks.any(axis=1)
        used[program.matrix[row].indices] = True
        column = np.flatnonzero(used)
        position = np.append(np.where(used, np.cumsum(used) - 1, ABSENT), ABSENT)
        part = program.select(row, column)
        entries = part.matrix.tocoo()
        system = formulation.rows[chosen[formulation.row_owner == SYSTEM]]
        removed_key, removed_snapshot = _removed(formulation, columns, rows)
        own_position = np.where(np.append(is_own, False), position, ABSENT)
        variables, cells = _cells(formulation.variable_columns, own_position)
        return cls(
            column_key=columns.key[column],
            column_snapshot=columns.snapshot[column],
            owner=formulation.owner[column],
            x=x[column],
            is_own=is_own[column],
            limits=np.stack([part.lower, part.upper, part.cost, part.quadratic], axis=1),
            integer=part.integer,
            edits=marks[column],
            row_key=rows.key[row],
            row_snapshot=rows.snapshot[row],
            row_owner=formulation.row_owner[row],
            row_branch=position[formulation.row_branch[row]],
            sides=np.stack([part.row_lower, part.row_upper], axis=1),
            entries=np.stack([*entries.coords, entries.data], axis=1),
            kind=system["kind"].to_numpy(dtype=str),
            label=system["label"].to_numpy(dtype=str),
            scenario=system["scenario"].to_numpy(dtype=np.int64),
            removed_key=removed_key,
            removed_snapshot=removed_snapshot,
            variables=variables,
            cells=cells,
            states_outages=np.array(formulation.states_outages),
        )

    @property
    def matrix(self) -> sp.csr_array:
        row, column = self.entries[:, :2].astype(np.int64).T
        return sp.csr_array((self.entries[:, 2], (row, column)), (len(self.sides), len(self.x)))


def _removed(formulation: Formulation, *present: Identities) -> tuple[Array, Array]:
    """Return the keys and the snapshots of the columns and rows that the user took away."""
    keys, snapshots = [np.zeros(0, dtype=np.uint64)], [np.zeros(0, dtype=np.int64)]
    for before, after in zip(formulation.unedited or (), present, strict=False):
        gone = ~np.isin(before.key, after.key)
        keys.append(before.key[gone])
        snapshots.append(before.snapshot[gone])
    return np.concatenate(keys), np.concatenate(snapshots)


def _cells(variable_columns: Mapping[str, Array], position: Array) -> tuple[Array, Array]:
    """Return the variables' names, and `Coupling.cells` for the columns that have a position."""
    cells = [np.zeros((0, 5), dtype=np.int64)]
    for number, columns in enumerate(variable_columns.values()):
        where = np.nonzero(position[columns] != ABSENT)
        cells.append(
            np.stack([np.full(len(where[0]), number), *where, position[columns][where]], 1)
        )
    return np.array(list(variable_columns), dtype=str), np.concatenate(cells)
