"""Join the ties of a run's windows onto the model of the whole run.

The whole run's model contributes what holds snapshot by snapshot and from one to the next. Its own
tying rows are dropped, and each window's take their place. A window's look-ahead is no part of the
run, so in those rows it is held at what the window planned.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_chp.arrays import SYSTEM, Array
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.model.edits import Edits
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.network.model.identity import identify
from pypsa_chp.rolling.coupling import Coupling, coupling_rows
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class Piece:
    """A window's ties, its first position in the run, and how many of its snapshots it keeps."""

    coupling: Coupling
    start: int
    kept: int


def is_coupled(whole: Formulation) -> bool:
    """Tell whether the windows of this run have rows that the run's own model cannot stand for."""
    if whole.edits is not None:
        return True
    return bool(coupling_rows(whole, *identify(whole.modelled.n, whole.extract)).any())


@dataclass(frozen=True)
class _Rows:
    """Rows over the joined program's columns."""

    entries: tuple[Array, Array, Array]  # row, column, coefficient
    sides: Array
    owner: Array
    branch: Array
    system: pd.DataFrame


def joined(whole: Formulation, pieces: Sequence[Piece]) -> Formulation:
    """Return the run's model. `whole` was built without `extra_functionality`'s edits."""
    columns, rows = identify(whole.modelled.n, whole.extract)
    targets, count = _place_columns(pd.Index(columns.key), pieces)
    program, owner, marks = _columns(whole, pieces, targets, count)
    removed = np.concatenate(
        [p.coupling.removed_key[p.coupling.removed_snapshot < p.kept] for p in pieces]
    )
    program = program.fixed(np.flatnonzero(np.isin(columns.key, removed)), 0.0)

    restated = [p.coupling.row_key[p.coupling.row_snapshot < p.kept] for p in pieces]
    replaced = np.isin(rows.key, np.concatenate([removed, *restated]))
    dropped = replaced | coupling_rows(whole, columns, rows)
    kept = np.flatnonzero(~dropped)
    added = [_rows(piece, target) for piece, target in zip(pieces, targets, strict=True)]
    blocks = [
        sp.csr_array((part.entries[2], part.entries[:2]), shape=(len(part.sides), count))
        for part in added
    ]
    sides = np.concatenate([part.sides for part in added])
    program = program.select(kept, np.arange(count)).with_rows(sp.vstack(blocks), *sides.T)

    # A capacity row that a window restates is found again by its key.
    keys = [rows.key[kept], *(_row_keys(piece) for piece in pieces)]
    position = pd.Series(np.arange(program.n_rows), np.concatenate(keys))
    position = position[~position.index.duplicated(keep="last")]
    moved = np.append(position.reindex(rows.key, fill_value=-1), -1)
    system = [whole.rows[~dropped[whole.row_owner == SYSTEM]], *(part.system for part in added)]
    altered, new, coupled, extra_cost = marks.T
    edits = Edits(
        altered=altered > 0,
        added=new > 0,
        coupled=coupled > 0,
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
        labels=np.append(whole.labels, np.full(count - len(whole.labels), -1)),
        owner=owner,
        row_owner=np.concatenate([whole.row_owner[kept], *(part.owner for part in added)]),
        row_branch=np.concatenate([whole.row_branch[kept], *(part.branch for part in added)]),
        rows=pd.concat([table for table in system if len(table)], ignore_index=True),
        variable_columns=_grids(whole, pieces, targets),
        output_limits=[replace(limit, rows=moved[limit.rows]) for limit in whole.output_limits],
        edits=None if whole.edits is None else edits,
        branches=_branches(whole, pieces),
        voltage_law=law,
    )


def _branches(whole: Formulation, pieces: Sequence[Piece]) -> Branches:
    """Leave the outages to the rows of those windows that state them."""
    stated = np.zeros(len(whole.window.snapshots), dtype=bool)
    for piece in pieces:
        stated[piece.start : piece.start + piece.kept] = piece.coupling.states_outages
    return whole.branches.without_outages(np.repeat(stated, len(whole.window.probability)))


def _place_columns(known: pd.Index, pieces: Sequence[Piece]) -> tuple[list[Array], int]:
    """Return each piece's columns in the joined program, -1 for its look-ahead, and their count."""
    targets, count = [], len(known)
    for piece in pieces:
        target = known.get_indexer(piece.coupling.column_key)
        # Each window has capacities of its own. PyPSA stores the last one's.
        if piece is not pieces[-1]:
            target[piece.coupling.column_snapshot < 0] = -1
        ahead = piece.coupling.column_snapshot >= piece.kept
        new = (target < 0) & ~ahead
        target[new] = count + np.arange(new.sum())
        count += int(new.sum())
        targets.append(np.where(ahead, -1, target))
    return targets, count


def _columns(
    whole: Formulation, pieces: Sequence[Piece], targets: list[Array], count: int
) -> tuple[Program, Array, Array]:
    """Return the program with all columns, their owners, and the marks of the user's edits."""
    extra = count - whole.program.n_columns
    program = whole.program.with_columns(np.zeros(extra), 0.0)
    owner, marks = np.append(whole.owner, np.zeros(extra, dtype=int)), np.zeros((count, 4))
    for piece, target in zip(pieces, targets, strict=True):
        coupling, present = piece.coupling, target >= 0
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


def _holding_rows(piece: Piece) -> Array:
    """Flag the rows that count. The next window has prices of its own for the look-ahead."""
    coupling = piece.coupling
    reaches_kept = abs(coupling.matrix) @ (coupling.column_snapshot < piece.kept).astype(float) > 0
    return np.where(coupling.row_owner == SYSTEM, coupling.row_snapshot < piece.kept, reaches_kept)


def _row_keys(piece: Piece) -> Array:
    """Return the keys of the rows that count; 0 for the look-ahead's, which replace no row."""
    keys = np.where(piece.coupling.row_snapshot < piece.kept, piece.coupling.row_key, np.uint64(0))
    return keys[_holding_rows(piece)]


def _rows(piece: Piece, target: Array) -> _Rows:
    coupling, holding = piece.coupling, _holding_rows(piece)
    matrix, is_system = coupling.matrix[np.flatnonzero(holding)], coupling.row_owner == SYSTEM
    sides, activity = coupling.sides[holding], matrix @ coupling.x
    # With the look-ahead held, the solver's noise in the plan could leave an owner no schedule.
    widened = np.stack([np.minimum(sides[:, 0], activity), np.maximum(sides[:, 1], activity)], 1)
    has_ahead = abs(matrix) @ (target < 0).astype(float) > 0
    sides = np.where((has_ahead & ~is_system[holding])[:, None], widened, sides)
    entries = matrix.tocoo()
    live = target[entries.coords[1]] >= 0
    snapshot = coupling.row_snapshot[is_system]
    system = {
        "kind": coupling.kind,
        "label": coupling.label,
        "scenario": coupling.scenario,
        "snapshot": np.where(snapshot < 0, -1, snapshot + piece.start),
        "since": np.where(snapshot < 0, piece.start, -1),
        "until": np.where(snapshot < 0, piece.start + piece.kept, -1),
    }
    return _Rows(
        (entries.coords[0][live], target[entries.coords[1][live]], entries.data[live]),
        sides - (matrix @ np.where(target < 0, coupling.x, 0.0))[:, None],
        coupling.row_owner[holding],
        np.append(target, -1)[coupling.row_branch[holding]],
        pd.DataFrame(system)[holding[is_system]],
    )


def _grids(whole: Formulation, pieces: Sequence[Piece], targets: list[Array]) -> dict[str, Array]:
    """Return the grids, with the windows' own capacities and the user's variables in them."""
    window, variable_columns = (
        whole.window,
        {name: grid.copy() for name, grid in whole.variable_columns.items()},
    )
    for piece, target in zip(pieces, targets, strict=True):
        cells = piece.coupling.cells[piece.coupling.cells[:, 3] < piece.kept]
        for number in np.unique(cells[:, 0]):
            variable = str(piece.coupling.variables[number])
            names = window.names(variable.split("-")[0])
            shape = len(window.probability), len(names), len(window.snapshots)
            grid = variable_columns.setdefault(variable, np.full(shape, -1))
            _, scenario, name, snapshot, column = cells[cells[:, 0] == number].T
            grid[scenario, name, snapshot + piece.start] = target[column]
    return variable_columns
