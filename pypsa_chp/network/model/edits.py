"""Find what `extra_functionality` did to the model, so that no oracle overlooks it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, pick
from pypsa_chp.network.model.extract import LabelledProgram


@dataclass(frozen=True)
class Edits:
    """What the user's function changed. Masks over the edited model's columns, unless noted."""

    altered: Array  # in a removed row or a changed private one, or with new bounds, type or square
    added: Array  # new, or in a new private row
    in_system_row: Array  # in a new or changed system-wide row
    extra_cost: Array  # no mask: the linear cost that was added to each column
    restated: Array  # new, or with new bounds, type or costs
    rows: Array  # over the rows: new or changed


def _positions(labels: Array, position_of: Array, count: int) -> Array:
    """Return the old position of each of `count` new columns or rows, or ABSENT."""
    found = np.full(count, ABSENT)
    # A label beyond the old model's falls on the last entry of `position_of`, which is ABSENT.
    found[: len(labels)] = position_of[np.minimum(labels, len(position_of) - 1)]
    return found


def find_edits(before: LabelledProgram, after: LabelledProgram, system_rows: Array) -> Edits:
    """Compare one model before and after the function. `system_rows` flags rows of the latter."""
    old, new = before.program, after.program
    column = _positions(after.labels, before.column_of, new.n_columns)
    row = _positions(after.row_labels, before.row_of, new.n_rows)
    kept_columns, kept_rows = np.flatnonzero(column >= 0), np.flatnonzero(row >= 0)

    # The rows and columns that both models have, in the same order.
    was, now = old.select(row[kept_rows], column[kept_columns]), new.select(kept_rows, kept_columns)
    changed = np.zeros(new.n_rows, dtype=bool)
    changed[kept_rows] = (
        (abs(was.matrix - now.matrix).sum(axis=1) > 0)
        | (np.diff(new.matrix.indptr)[kept_rows] != np.diff(old.matrix.indptr)[row[kept_rows]])
        | (was.row_lower != now.row_lower)
        | (was.row_upper != now.row_upper)
    )
    # A change to a system-wide row leaves each owner's own feasible set intact.
    intact = np.zeros(old.n_rows, dtype=bool)
    intact[row[kept_rows]] = ~changed[kept_rows] | system_rows[kept_rows]

    def touching(rows: Array) -> Array:
        return rows @ abs(new.matrix) > 0

    altered = pick(~intact @ abs(old.matrix), column) > 0
    restated = column < 0
    restated[kept_columns] = (
        (was.lower != now.lower)
        | (was.upper != now.upper)
        | (was.integer != now.integer)
        | (was.quadratic != now.quadratic)
    )
    extra_cost = new.cost - pick(old.cost, column)
    return Edits(
        altered=altered | (restated & (column >= 0)),
        added=(column < 0) | touching((row < 0) & ~system_rows),
        in_system_row=touching(((row < 0) | changed) & system_rows),
        extra_cost=extra_cost,
        restated=restated | (extra_cost != 0),
        rows=(row < 0) | changed,
    )
