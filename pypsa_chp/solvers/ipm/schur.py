"""The Schur complement of `M diag(d) M'` on its shared rows, kept as one term for each group.

The first rows of the sparse matrix M are *private*, and the others *shared*. Columns that private
rows connect form a *group*, and a column in no private row is a group by itself. A group's *front*,
as in the multifrontal method (Duff and Reid, 1983), is the dense matrix that its columns add to the
product, over the rows that they touch:

    front = [ P   B ]   private rows        term = C - B' inv(P) B
            [ B'  C ]   shared rows

Cholesky steps on the private rows leave the group's term in the place of C. The Schur complement is
the sum of the terms. It is never formed, since only its products with dense weights are needed.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.compiling import kernel
from pypsa_chp.tolerances import ROUNDING

# The fields of the table `groups`: where a group's members and its front begin in their flat
# arrays, how many of its members are private, and how many it has in all.
MEMBERS, FRONT, N_PRIVATE, SIZE = range(4)
# The fields of the table `spans`: where a shared row's weights begin in their flat array, how many
# there are, and the column of the first.
START, LENGTH, COLUMN = range(3)


class SchurComplement:
    """The pattern of the fronts of one matrix M, and their values at the last `factorise`.

    A *member* is one row of one front; members are numbered by group, and within it by their row of
    M. The fronts lie in one flat array of `size` numbers, and only their upper triangles are used.
    """

    def __init__(self, matrix: sp.csr_array, n_private: int) -> None:
        self._n_private, self._n_rows = n_private, matrix.shape[0]
        row_group, self._group = (a.astype(np.int64) for a in joined_groups(matrix[:n_private]))
        by_column = sp.csc_array(matrix)
        by_column.sort_indices()
        self._starts, self._values = by_column.indptr.astype(np.int64), by_column.data
        entry_group = np.repeat(self._group, np.diff(self._starts))
        # A private row is a member of its group even if it has no entries.
        group = np.append(entry_group, row_group)
        row = np.append(by_column.indices, np.arange(n_private))
        members, member = np.unique(group * self._n_rows + row, return_inverse=True)
        self._member_group, self._row = np.divmod(members, self._n_rows)
        count = max(self._group.max(initial=0), row_group.max(initial=0)) + 1
        size = np.bincount(self._member_group, minlength=count)
        private = np.bincount(row_group, minlength=count)
        first_member, first_entry = np.cumsum(size) - size, np.cumsum(size**2) - size**2
        self._groups = np.stack([first_member, first_entry, private, size], axis=1)
        # For each entry of M, the row of its front.
        self._place = member[: len(entry_group)] - self._groups[entry_group, MEMBERS]
        self._with_private = np.ascontiguousarray(self._groups[private > 0])
        self.size = int((size**2).sum())
        self._fronts = np.zeros(0)

    def shared_members(self) -> tuple[Array, Array, Array]:
        """Return the members on shared rows, the row of each, and the last row of its front.

        The members are sorted by row, and rows are counted from the first shared one.
        """
        members = np.flatnonzero(self._row >= self._n_private)
        members = members[np.argsort(self._row[members], kind="stable")]
        group = self._groups[self._member_group[members]]
        last = self._row[group[:, MEMBERS] + group[:, SIZE] - 1]
        return members, self._row[members] - self._n_private, last - self._n_private

    def factorise(self, d: Array, diagonal: Array) -> None:
        """Form the fronts for `d` (column,), add `diagonal` to the private rows, eliminate those.

        Raise `LinAlgError` at a pivot that is not positive.
        """
        fronts = self._fronts = np.zeros(self.size)
        _assemble(self._groups, self._group, self._starts, self._place, self._values, d, fronts)
        if not _eliminate(self._with_private, self._row, diagonal, fronts):
            raise np.linalg.LinAlgError("not positive definite")

    def forward(self, side: Array) -> Array:
        """Substitute forwards, with a right-hand side (private row,) that is zero on shared rows.

        Return (row,): on the private rows the input to `backward`, and on the shared rows
        `-B' inv(P) side`, which adds to the right-hand side of the Schur complement.
        """
        x = np.append(side, np.zeros(self._n_rows - self._n_private))
        _forward(self._with_private, self._row, self._fronts, x)
        return x

    def backward(self, x: Array) -> Array:
        """Substitute backwards, in place, and return the solution on the private rows.

        `x` (row,) has `forward`'s result on the private rows, and the solution on the shared ones.
        """
        _backward(self._with_private, self._row, self._fronts, x)
        return x[: self._n_private]

    def add_products(
        self, members: Array, targets: Array, weights: Array, spans: Array, first: int, out: Array
    ) -> None:
        """Add rows of `U @ W'` to `out`, where `U + U'` is the Schur complement.

        U is the upper triangle, with half the diagonal. Each of the `members` stands for one row of
        one group's term, and adds to the row of `out` that `targets` gives for it. W' has a row for
        each shared row, whose nonzero part `spans` locates in the flat array `weights`. `out` has
        the columns of the product from `first` on; a span must lie within them or outside them.
        """
        state = self._groups, self._member_group, self._row, self._fronts
        _add_products(*state, self._n_private, members, targets, weights, spans, first, out)


@kernel
def _assemble(
    groups: Array, group: Array, starts: Array, place: Array, values: Array, d: Array, fronts: Array
) -> None:
    """Add `d[column]` times each column's outer product with itself to the front of its group."""
    for column in range(len(group)):
        front, size = groups[group[column], FRONT], groups[group[column], SIZE]
        for entry in range(starts[column], starts[column + 1]):
            line, factor = front + size * place[entry], d[column] * values[entry]
            for other in range(entry, starts[column + 1]):
                fronts[line + place[other]] += factor * values[other]


@kernel
def _eliminate(groups: Array, row: Array, diagonal: Array, fronts: Array) -> bool:
    """Take the Cholesky steps of each front's private rows. Tell whether all pivots were positive.

    The diagonal is raised by its rounding error, so that dependent rows keep a positive pivot.
    """
    for g in range(len(groups)):
        members, front, size = groups[g, MEMBERS], groups[g, FRONT], groups[g, SIZE]
        for k in range(groups[g, N_PRIVATE]):
            at = front + k * size + k
            fronts[at] = (fronts[at] + diagonal[row[members + k]]) * (1 + ROUNDING)
        for k in range(groups[g, N_PRIVATE]):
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
        for k in range(groups[g, N_PRIVATE]):
            line = groups[g, FRONT] + k * size
            known = x[row[members + k]] = x[row[members + k]] / fronts[line + k]
            for j in range(k + 1, size):
                x[row[members + j]] -= fronts[line + j] * known


@kernel
def _backward(groups: Array, row: Array, fronts: Array, x: Array) -> None:
    for g in range(len(groups)):
        members, size = groups[g, MEMBERS], groups[g, SIZE]
        for k in range(groups[g, N_PRIVATE] - 1, -1, -1):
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
            column = spans[other, COLUMN] - first
            if column >= out.shape[1]:
                break
            factor = fronts[groups[g, FRONT] + own * size + j] * (0.5 if j == own else 1.0)
            if column >= 0 and factor != 0:
                line = out[targets[m], column:]
                added = weights[spans[other, START] : spans[other, START] + spans[other, LENGTH]]
                for k in range(len(added)):
                    line[k] += factor * added[k]
