"""Eliminate small groups of rows from `A diag(d) A'`, each in a dense matrix of its own.

The first rows of A are *private*. Columns that share one form a group, and a column without any is
a group by itself. A group's *front* is the part of the product that its columns make, over the rows
that they touch, private ones first. Cholesky steps on those leave the group's share of the system
of the other rows. The shares are never added up, only multiplied by dense weights.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.compiling import kernel
from pypsa_chp.tolerances import ROUNDING

# The fields of a group: where its members and its front begin, and how many are private and in all.
MEMBERS, FRONT, PRIVATE, SIZE = range(4)


class Fronts:
    """Only the upper triangle of a front is used. A *member* is one row of one group."""

    def __init__(self, matrix: sp.csr_array, n_private: int) -> None:
        self._n_private, self._n_rows = n_private, matrix.shape[0]
        row_group, self._group = (a.astype(np.int64) for a in joined_groups(matrix[:n_private]))
        by_column = sp.csc_array(matrix)
        by_column.sort_indices()
        self._starts, self._values = by_column.indptr.astype(np.int64), by_column.data
        entry_group = np.repeat(self._group, np.diff(self._starts))
        # A private row is a member of its group even if it has no entries.
        pairs = np.append(entry_group, row_group) * self._n_rows + np.append(
            by_column.indices, np.arange(n_private)
        )
        members, member = np.unique(pairs, return_inverse=True)
        self._member_group, self._row = np.divmod(members, self._n_rows)
        count = max(self._group.max(initial=0), row_group.max(initial=0)) + 1
        size = np.bincount(self._member_group, minlength=count)
        private = np.bincount(row_group, minlength=count)
        self._groups = np.stack(
            [np.cumsum(size) - size, np.cumsum(size**2) - size**2, private, size], axis=1
        )
        self._place = member[: len(entry_group)] - self._groups[entry_group, MEMBERS]
        self._with_private = np.ascontiguousarray(self._groups[private > 0])
        self.size = int((size**2).sum())
        self._fronts = np.zeros(0)

    def shared_rows(self) -> tuple[Array, Array, Array]:
        """List the members that are not private, with their row and their group's last one."""
        members = np.flatnonzero(self._row >= self._n_private)
        members = members[np.argsort(self._row[members], kind="stable")]
        group = self._groups[self._member_group[members]]
        last = self._row[group[:, MEMBERS] + group[:, SIZE] - 1]
        return members, self._row[members] - self._n_private, last - self._n_private

    def factorise(self, d: Array, diagonal: Array) -> None:
        """Form the fronts, with `diagonal` added on the private rows, and eliminate those."""
        self._fronts = np.zeros(self.size)
        _assemble(
            self._groups, self._group, self._starts, self._place, self._values, d, self._fronts
        )
        if not _eliminate(self._with_private, self._row, diagonal, self._fronts):
            raise np.linalg.LinAlgError("not positive definite")

    def forward(self, side: Array) -> Array:
        """Take a right-hand side of the private rows through the elimination, to all rows."""
        x = np.append(side, np.zeros(self._n_rows - self._n_private))
        _forward(self._with_private, self._row, self._fronts, x)
        return x

    def backward(self, x: Array) -> Array:
        """Solve for the private rows. `x` is `forward`'s for them, then the others' solution."""
        _backward(self._with_private, self._row, self._fronts, x)
        return x[: self._n_private]

    def add_products(
        self, members: Array, targets: Array, weights: Array, spans: Array, first: int, out: Array
    ) -> None:
        """Add each member's row of its share, times the weights, to the row `targets` of `out`.

        The diagonal counts half. `spans` has three numbers for each row that is not private: where
        its `weights` begin, how many there are, and the column that they begin at. `out` holds the
        columns from `first` on, and any others are skipped.
        """
        state = self._groups, self._member_group, self._row, self._fronts
        _add_products(*state, self._n_private, members, targets, weights, spans, first, out)


@kernel
def _assemble(
    groups: Array, group: Array, starts: Array, place: Array, values: Array, d: Array, fronts: Array
) -> None:
    for column in range(len(group)):
        front, size = groups[group[column], FRONT], groups[group[column], SIZE]
        for entry in range(starts[column], starts[column + 1]):
            line, factor = front + size * place[entry], d[column] * values[entry]
            for other in range(entry, starts[column + 1]):
                fronts[line + place[other]] += factor * values[other]


@kernel
def _eliminate(groups: Array, row: Array, diagonal: Array, fronts: Array) -> bool:
    for g in range(len(groups)):
        members, front, size = groups[g, MEMBERS], groups[g, FRONT], groups[g, SIZE]
        for k in range(groups[g, PRIVATE]):
            at = front + k * size + k
            fronts[at] = (fronts[at] + diagonal[row[members + k]]) * (1 + ROUNDING)
        for k in range(groups[g, PRIVATE]):
            pivot = fronts[front + k * size : front + (k + 1) * size]
            if not pivot[k] > 0:
                return False
            scale = pivot[k] ** -0.5
            for j in range(k, size):
                pivot[j] *= scale
            for i in range(k + 1, size):
                if pivot[i] != 0:
                    line, tail, factor = fronts[front + i * size + i :], pivot[i:], pivot[i]
                    for j in range(len(tail)):
                        line[j] -= factor * tail[j]
    return True


@kernel
def _forward(groups: Array, row: Array, fronts: Array, x: Array) -> None:
    for g in range(len(groups)):
        members, size = groups[g, MEMBERS], groups[g, SIZE]
        for k in range(groups[g, PRIVATE]):
            line = groups[g, FRONT] + k * size
            known = x[row[members + k]] = x[row[members + k]] / fronts[line + k]
            for j in range(k + 1, size):
                x[row[members + j]] -= fronts[line + j] * known


@kernel
def _backward(groups: Array, row: Array, fronts: Array, x: Array) -> None:
    for g in range(len(groups)):
        members, size = groups[g, MEMBERS], groups[g, SIZE]
        for k in range(groups[g, PRIVATE] - 1, -1, -1):
            line, rest = groups[g, FRONT] + k * size, x[row[members + k]]
            for j in range(k + 1, size):
                rest -= fronts[line + j] * x[row[members + j]]
            x[row[members + k]] = rest / fronts[line + k]


@kernel
def _add_products(
    groups: Array,
    member_group: Array,
    row: Array,
    fronts: Array,
    n_private: int,
    members: Array,
    targets: Array,
    weights: Array,
    spans: Array,
    first: int,
    out: Array,
) -> None:
    for m in range(len(members)):
        g = member_group[members[m]]
        own, size = members[m] - groups[g, MEMBERS], groups[g, SIZE]
        for j in range(own, size):
            other = row[groups[g, MEMBERS] + j] - n_private
            column = spans[other, 2] - first
            if column >= out.shape[1]:
                break
            factor = fronts[groups[g, FRONT] + own * size + j] * (0.5 if j == own else 1.0)
            if column >= 0 and factor != 0:
                line = out[targets[m], column:]
                added = weights[spans[other, 0] : spans[other, 0] + spans[other, 1]]
                for k in range(len(added)):
                    line[k] += factor * added[k]
