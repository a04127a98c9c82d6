"""Find what `extra_functionality` did to the model, so that no oracle overlooks it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.network.model.extract import LabelledProgram


@dataclass(frozen=True)
class Edits:
    """Masks over the columns of the edited model."""

    altered: Array  # in a row of PyPSA's that changed or went, or with new bounds or curvature
    added: Array  # new, or in a new private row
    coupled: Array  # in a new or changed system-wide row
    extra_cost: Array
    restated: Array  # new, or with new bounds, cost or curvature
    rows: Array  # over the rows: new or changed


def _positions(labels: Array, position_of: Array, count: int) -> Array:
    """Map the entries of one model to their place in another; -1 if it has none."""
    found = np.full(count, -1)
    found[: len(labels)] = position_of[np.minimum(labels, len(position_of) - 1)]
    return found


def find_edits(before: LabelledProgram, after: LabelledProgram, system_rows: Array) -> Edits:
    old, new = before.program, after.program
    column = _positions(after.labels, before.column_of, new.n_columns)
    row = _positions(after.row_labels, before.row_of, new.n_rows)
    kept_columns, kept_rows = np.flatnonzero(column >= 0), np.flatnonzero(row >= 0)

    same = old.select(row[kept_rows], column[kept_columns])
    now = new.select(kept_rows, kept_columns)
    changed = np.zeros(new.n_rows, dtype=bool)
    changed[kept_rows] = (
        (abs(same.matrix - now.matrix).sum(axis=1) > 0)
        | (np.diff(new.matrix.indptr)[kept_rows] != np.diff(old.matrix.indptr)[row[kept_rows]])
        | (same.row_lower != now.row_lower)
        | (same.row_upper != now.row_upper)
    )
    intact = np.zeros(old.n_rows, dtype=bool)
    intact[row[kept_rows]] = ~changed[kept_rows] | system_rows[kept_rows]

    def touching(rows: Array) -> Array:
        return rows @ abs(new.matrix) > 0

    altered = pick(~intact @ abs(old.matrix), column) > 0
    restated = column < 0
    restated[kept_columns] = (
        (same.lower != now.lower)
        | (same.upper != now.upper)
        | (same.integer != now.integer)
        | (same.quadratic != now.quadratic)
    )
    extra_cost = new.cost - pick(old.cost, column)
    return Edits(
        altered | (restated & (column >= 0)),
        (column < 0) | touching((row < 0) & ~system_rows),
        touching(((row < 0) | changed) & system_rows),
        extra_cost,
        restated | (extra_cost != 0),
        (row < 0) | changed,
    )
