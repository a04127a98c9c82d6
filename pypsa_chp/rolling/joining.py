"""Join the coupling constraints of a run's windows onto the model of the whole run.

The whole run's model contributes what holds snapshot by snapshot and from one to the next. Its own
coupling rows are dropped, and each window's take their place. A window's look-ahead is no part of
the run, so in those rows it is fixed at what the window planned.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, EVERY, SYSTEM, Array
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.model.edits import Edits
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.rolling.coupling import Coupling, coupling_rows
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class WindowPart:
    """A window's coupling constraints, its position in the run, and its final snapshots."""

    coupling: Coupling
    start: int
    kept: int


@dataclass(frozen=True)
class _AddedRows:
    """Rows over the joined program's columns."""

    entries: tuple[Array, Array, Array]  # row, column, coefficient
    sides: Array
    owner: Array
    branch: Array
    system: pd.DataFrame


def joined(whole: Formulation, parts: Sequence[WindowPart]) -> Formulation:
    """Return the run's model. `whole` was built without `extra_functionality`'s edits."""
    columns, rows = whole.identities()
    targets, count = _place_columns(pd.Index(columns.key), parts)
    program, owner, marks = _columns(whole, parts, targets, count)
    removed = np.concatenate(
        [p.coupling.removed_key[p.coupling.removed_snapshot < p.kept] for p in parts]
    )
    program = program.fixed(np.flatnonzero(np.isin(columns.key, removed)), 0.0)

    restated = [p.coupling.row_key[p.coupling.row_snapshot < p.kept] for p in parts]
    replaced = np.isin(rows.key, np.concatenate([removed, *restated]))
    dropped = replaced | coupling_rows(whole)
    kept = np.flatnonzero(~dropped)
    added = [_rows(part, target) for part, target in zip(parts, targets, strict=True)]
    blocks = [
        sp.csr_array((block.entries[2], block.entries[:2]), shape=(len(block.sides), count))
        for block in added
    ]
    sides = np.concatenate([block.sides for block in added])
    program = program.select(kept, np.arange(count)).with_rows(sp.vstack(blocks), *sides.T)

    # A capacity row that a window restates is found again by its key.
    keys = [rows.key[kept], *(_row_keys(part) for part in parts)]
    position = pd.Series(np.arange(program.n_rows), np.concatenate(keys))
    position = position[~position.index.duplicated(keep="last")]
    moved = np.append(position.reindex(rows.key, fill_value=ABSENT), ABSENT)
    system = [whole.rows[~dropped[whole.row_owner == SYSTEM]], *(block.system for block in added)]
    altered, new, in_system_row, extra_cost = marks.T
    edits = Edits(
        altered=altered > 0,
        added=new > 0,
        in_system_row=in_system_row > 0,
        extra_cost=extra_cost,
        restated=np.arange(count) >= whole.program.n_columns,
        rows=np.arange(program.n_rows) >= len(kept),
    )
    law = None
    if whole.voltage_law is not None and not whole.voltage_law[dropped].any():
        law = np.append(whole.voltage_law[kept], np.zeros(len(sides), dtype=bool))
    return replace(
        whole,
        program=program,
        labels=np.append(whole.labels, np.full(count - len(whole.labels), ABSENT)),
        owner=owner,
        row_owner=np.concatenate([whole.row_owner[kept], *(block.owner for block in added)]),
        row_branch=np.concatenate([whole.row_branch[kept], *(block.branch for block in added)]),
        rows=pd.concat([table for table in system if len(table)], ignore_index=True),
        variable_columns=_variable_columns(whole, parts, targets),
        output_limits=[replace(limit, rows=moved[limit.rows]) for limit in whole.output_limits],
        edits=None if whole.edits is None else edits,
        branches=_branches(whole, parts),
        voltage_law=law,
        spans=_spans(parts, targets, count),
    )


def _spans(parts: Sequence[WindowPart], targets: list[Array], count: int) -> Array:
    """Return `Formulation.spans`. A column without a snapshot spans its window's final ones."""
    spans = np.full((count + 1, 2), ABSENT)
    for part, target in zip(parts, targets, strict=True):
        snapshot = part.coupling.column_snapshot
        first, stop = np.maximum(snapshot, 0), np.where(snapshot == EVERY, part.kept, snapshot + 1)
        spans[target] = part.start + np.stack([first, stop], axis=1)
    return spans[:ABSENT]  # the last entry took the look-ahead's columns


def _branches(whole: Formulation, parts: Sequence[WindowPart]) -> Branches:
    """Leave the outages to the rows of those windows that state them."""
    stated = np.zeros(len(whole.window.snapshots), dtype=bool)
    for part in parts:
        stated[part.start : part.start + part.kept] = part.coupling.states_outages
    return whole.branches.without_outages(np.repeat(stated, len(whole.window.probability)))


def _place_columns(known: pd.Index, parts: Sequence[WindowPart]) -> tuple[list[Array], int]:
    """Return each part's joined columns, `ABSENT` for its look-ahead, and the number of all."""
    targets, count = [], len(known)
    for part in parts:
        target = known.get_indexer(part.coupling.column_key)
        # Each window has capacities of its own. PyPSA stores the last one's.
        if part is not parts[-1]:
            target[part.coupling.column_snapshot == EVERY] = ABSENT
        ahead = part.coupling.column_snapshot >= part.kept
        new = (target == ABSENT) & ~ahead
        target[new] = count + np.arange(new.sum())
        count += int(new.sum())
        targets.append(np.where(ahead, ABSENT, target))
    return targets, count


def _columns(
    whole: Formulation, parts: Sequence[WindowPart], targets: list[Array], count: int
) -> tuple[Program, Array, Array]:
    """Return the program with all columns, their owners, and the marks of the user's edits."""
    extra = count - whole.program.n_columns
    program = whole.program.with_columns(np.zeros(extra), 0.0)
    owner, marks = np.append(whole.owner, np.zeros(extra, dtype=int)), np.zeros((count, 4))
    for part, target in zip(parts, targets, strict=True):
        coupling, present = part.coupling, target != ABSENT
        marks[target[present]] = coupling.edits[present]
        own = present & (coupling.is_own | (target >= whole.program.n_columns))
        numbers = program.lower, program.upper, program.cost, program.quadratic
        for array, values in zip(numbers, coupling.limits.T, strict=True):
            array[target[own]] = values[own]
        program.integer[target[own]], owner[target[own]] = (
            coupling.integer[own],
            coupling.owner[own],
        )
    return program, owner, marks


def _counted_rows(part: WindowPart) -> Array:
    """Flag the rows that count. The next window has prices of its own for the look-ahead."""
    coupling = part.coupling
    reaches_kept = abs(coupling.matrix) @ (coupling.column_snapshot < part.kept).astype(float) > 0
    return np.where(coupling.row_owner == SYSTEM, coupling.row_snapshot < part.kept, reaches_kept)


def _row_keys(part: WindowPart) -> Array:
    """Return the keys of the rows that count; 0 for the look-ahead's, which replace no row."""
    keys = np.where(part.coupling.row_snapshot < part.kept, part.coupling.row_key, np.uint64(0))
    return keys[_counted_rows(part)]


def _rows(part: WindowPart, target: Array) -> _AddedRows:
    """Restate a window's coupling rows on its `target` columns, with the look-ahead fixed."""
    coupling, counted = part.coupling, _counted_rows(part)
    matrix, is_system = coupling.matrix[np.flatnonzero(counted)], coupling.row_owner == SYSTEM
    sides, activity = coupling.sides[counted], matrix @ coupling.x
    # With the look-ahead fixed, the solver's noise in the plan could leave an owner no schedule.
    widened = np.stack([np.minimum(sides[:, 0], activity), np.maximum(sides[:, 1], activity)], 1)
    has_ahead = abs(matrix) @ (target == ABSENT).astype(float) > 0
    sides = np.where((has_ahead & ~is_system[counted])[:, None], widened, sides)
    entries = matrix.tocoo()
    live = target[entries.coords[1]] != ABSENT
    snapshot = coupling.row_snapshot[is_system]
    system = {
        "kind": coupling.kind,
        "label": coupling.label,
        "scenario": coupling.scenario,
        "snapshot": np.where(snapshot == EVERY, EVERY, snapshot + part.start),
        "since": np.where(snapshot == EVERY, part.start, ABSENT),
        "until": np.where(snapshot == EVERY, part.start + part.kept, ABSENT),
    }
    return _AddedRows(
        (entries.coords[0][live], target[entries.coords[1][live]], entries.data[live]),
        sides - (matrix @ np.where(target == ABSENT, coupling.x, 0.0))[:, None],
        coupling.row_owner[counted],
        np.append(target, ABSENT)[coupling.row_branch[counted]],
        pd.DataFrame(system)[counted[is_system]],
    )


def _variable_columns(
    whole: Formulation, parts: Sequence[WindowPart], targets: list[Array]
) -> dict[str, Array]:
    """Return each variable's columns, with the windows' capacities and the user's variables."""
    window, variable_columns = (
        whole.window,
        {name: columns.copy() for name, columns in whole.variable_columns.items()},
    )
    for part, target in zip(parts, targets, strict=True):
        cells = part.coupling.cells[part.coupling.cells[:, 3] < part.kept]
        for number in np.unique(cells[:, 0]):
            variable = str(part.coupling.variables[number])
            names = window.names(variable.split("-")[0])
            shape = len(window.probability), len(names), len(window.snapshots)
            columns = variable_columns.setdefault(variable, np.full(shape, ABSENT))
            _, scenario, name, snapshot, column = cells[cells[:, 0] == number].T
            columns[scenario, name, snapshot + part.start] = target[column]
    return variable_columns
