"""The normal equations `(A diag(d) A' + diag(e)) y = r` of an interior point step.

The LP's rows are *private* or *linking*, and its matrix is used in the form

    A = [ P     ]   private rows
        [ W @ V ]   linking rows

P and V are sparse. W is block diagonal with dense blocks, one for each group of linking rows, such
as the limits of one case. Here V has the LP's inner rows and also the sparse part of each linking
row, with a weight of one in W. Eliminating the private rows leaves a Schur complement S on the rows
of V, which is sparse since few columns reach into several blocks. So the dense system `W S W'` on
the linking rows is formed block by block without ever multiplying `W @ V` out, and is then solved
by Cholesky factorisation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.compiling import cores, in_threads
from pypsa_chp.solvers.factored import FactoredLp
from pypsa_chp.solvers.ipm.schur import SchurComplement
from pypsa_chp.tolerances import ROUNDING

PRIVATE = -2  # as a row's block: the row is no linking row. It differs from the case EVERY.
LEAST_BLOCK = 16  # rows; smaller blocks are merged, as each product has a fixed cost
ROWS_PER_THREAD = 400
MOST_BYTES = 600e6  # of dense matrices


@dataclass(frozen=True)
class _DiagonalBlock:
    """One block of W: some linking rows, which are `weights` times a slice of the rows of V."""

    rows: slice  # of the linking rows, sorted by block
    summed: slice  # of the rows of V
    weights: Array  # (row, summed row)


@dataclass(frozen=True)
class _SchurRows:
    """The rows of the Schur complement's terms that one block of W multiplies from the left."""

    members: Array  # as `SchurComplement` numbers them
    targets: Array  # (member,) its column in `weights`
    weights: Array  # the block's weights, or those of its columns that these members need


class NormalEquations:
    """Products with A, and solves with `A diag(d) A' + diag(e)`, for some `columns` of an LP.

    `row_block` (row,) is `PRIVATE`, or any greater number that the linking rows of one block share.
    There must be a linking row, and the rows of each of the LP's dense blocks must share a number.
    Private rows should fall into small groups without a common column, since each group is dense.
    Raises `LinAlgError` if the dense matrices would take more than `MOST_BYTES`.
    """

    def __init__(self, lp: FactoredLp, columns: Array, row_block: Array) -> None:
        self._n_rows, self._private = lp.sparse_part.n_rows, np.flatnonzero(row_block == PRIVATE)
        linking = np.flatnonzero(row_block != PRIVATE)
        self._linking = linking[np.argsort(row_block[linking], kind="stable")]
        own = lp.sparse_part.matrix[:, columns]
        inner = sp.vstack([lp.inner[:, columns], own], format="csr")
        has_entries = np.diff(inner.indptr) > 0
        self._blocks, summed = _diagonal_blocks(lp, self._linking, row_block, has_entries)
        self._sparse = sp.vstack([own[self._private], inner[summed]], format="csr")  # P above V
        self._sparse_t = sp.csr_array(self._sparse.T)
        self._schur = SchurComplement(self._sparse, len(self._private))
        if 8 * (len(linking) ** 2 + self._schur.size) > MOST_BYTES:
            raise np.linalg.LinAlgError("too large for dense algebra")
        self._weights, self._spans = _flat_weights(self._blocks)
        self._schur_rows = list(_schur_rows(self._blocks, *self._schur.shared_members()))

    def _weighted(self, inner: Array) -> Array:
        """Return `W @ inner`."""
        return np.concatenate([block.weights @ inner[block.summed] for block in self._blocks])

    def _on_sparse_rows(self, private: Array, linking: Array) -> Array:
        """Return `private` followed by `W' @ linking`, a vector over the rows of P and V."""
        return np.concatenate([private, *(linking[b.rows] @ b.weights for b in self._blocks)])

    def _in_row_order(self, private: Array, linking: Array) -> Array:
        y = np.empty(self._n_rows)
        y[self._linking], y[self._private] = linking, private
        return y

    def column_sizes(self) -> Array:
        """Return the 1-norm of each column, over P and V."""
        return abs(self._sparse).sum(axis=0)

    def times(self, x: Array) -> Array:
        """Return `A @ x`."""
        private, inner = np.split(self._sparse @ x, [len(self._private)])
        return self._in_row_order(private, self._weighted(inner))

    def transposed_times(self, y: Array) -> Array:
        """Return `A' @ y`."""
        return self._sparse_t @ self._on_sparse_rows(y[self._private], y[self._linking])

    def _product(self, rows: _SchurRows, first: int, stop: int) -> Array:
        """Return one block's rows of `W U W'`, in the columns `first:stop`, where `S = U + U'`."""
        right = np.zeros((rows.weights.shape[1], stop - first))
        self._schur.add_products(
            rows.members, rows.targets, self._weights, self._spans, first, right
        )
        return rows.weights @ right

    def _upper_triangle(self) -> Array:
        """Return `W S W'`, with zeros below its diagonal blocks."""
        count = len(self._linking)
        system = np.zeros((count, count))

        def fill(numbers: range) -> None:
            for number in numbers:
                rows, (within, beyond) = self._blocks[number].rows, self._schur_rows[number]
                half = self._product(within, rows.start, rows.stop)
                system[rows, rows] = half + half.T
                system[rows, rows.stop :] = self._product(beyond, rows.stop, count)

        threads = min(cores(), count // ROWS_PER_THREAD + 1)
        in_threads(fill, [range(i, len(self._blocks), threads) for i in range(threads)])
        return system

    def factorise(self, d: Array, e: Array) -> Callable[[Array], Array]:
        """Factorise for `d` (column,) and `e` (row,), and return the function from `r` to `y`.

        It is valid until the next call. Raise `LinAlgError` if rounding has made a pivot negative
        or zero.
        """
        self._schur.factorise(d, e[self._private])
        system = self._upper_triangle()
        np.fill_diagonal(system, (system.diagonal() + e[self._linking]) * (1 + ROUNDING))
        factor, failure = lapack.dpotrf(system.T, lower=True, clean=False, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("not positive definite")

        def solve(r: Array) -> Array:
            private, inner = np.split(self._schur.forward(r[self._private]), [len(self._private)])
            linking = blas.dtrsv(factor, r[self._linking] + self._weighted(inner), lower=True)
            linking = blas.dtrsv(factor, linking, lower=True, trans=True)
            private = self._schur.backward(self._on_sparse_rows(private, linking))
            return self._in_row_order(private, linking)

        return solve


def _diagonal_blocks(
    lp: FactoredLp, linking: Array, row_block: Array, has_entries: Array
) -> tuple[list[_DiagonalBlock], Array]:
    """Return the blocks of W for the sorted `linking` rows, and the rows that make up V.

    Those are positions among the LP's inner rows followed by the rows of its sparse part. Only the
    ones in the mask `has_entries` are taken.
    """
    starts = np.flatnonzero(np.diff(row_block[linking], prepend=PRIVATE))
    starts = starts[np.diff(starts // LEAST_BLOCK, prepend=-1) > 0]
    position = np.full(len(row_block), ABSENT)
    position[linking] = np.arange(len(linking))
    merged_into = np.searchsorted(starts, [position[b.rows[0]] for b in lp.blocks], "right") - 1
    n_inner, blocks, summed, count = lp.inner.shape[0], [], [], 0
    for number, (start, stop) in enumerate(pairwise([*starts, len(linking)])):
        weights, sources = [np.eye(stop - start)], [n_inner + linking[start:stop]]
        for dense in (lp.blocks[i] for i in np.flatnonzero(merged_into == number).tolist()):
            weights.append(np.zeros((stop - start, dense.weights.shape[1])))
            weights[-1][position[dense.rows] - start] = dense.weights
            sources.append(np.arange(dense.summed.start, dense.summed.stop))
        used = has_entries[np.concatenate(sources)]
        summed.append(np.concatenate(sources)[used])
        own = slice(count, count + len(summed[-1]))
        own_weights = np.ascontiguousarray(np.hstack(weights)[:, used])
        blocks.append(_DiagonalBlock(slice(start, stop), own, own_weights))
        count = own.stop
    return blocks, np.concatenate(summed)


def _flat_weights(blocks: list[_DiagonalBlock]) -> tuple[Array, Array]:
    """Return W' as the `weights` and `spans` that `SchurComplement.add_products` takes."""
    spans, count = [], 0
    for block in blocks:
        height, width = block.weights.shape
        # A row of the sparse part has one weight only, so the zeros at either end are skipped.
        used = block.weights != 0
        first, stop = used.argmax(axis=0), height - used[::-1].argmax(axis=0)
        begins = count + height * np.arange(width) + first
        spans.append(np.stack([begins, stop - first, block.rows.start + first], axis=1))
        count += height * width
    return np.concatenate([block.weights.T.ravel() for block in blocks]), np.concatenate(spans)


def _schur_rows(
    blocks: list[_DiagonalBlock], members: Array, row: Array, last: Array
) -> Iterator[tuple[_SchurRows, _SchurRows]]:
    """Yield for each block all its members, and those whose front goes on into a later block.

    The first make the block's diagonal part of `W S W'`, and the second the part to its right. The
    arrays are those of `SchurComplement.shared_members`.
    """
    for block in blocks:
        own = slice(*np.searchsorted(row, [block.summed.start, block.summed.stop]))
        column, goes_on = row[own] - block.summed.start, last[own] >= block.summed.stop
        needed, targets = np.unique(column[goes_on], return_inverse=True)
        narrow = np.ascontiguousarray(block.weights[:, needed])
        within = _SchurRows(members[own], column, block.weights)
        yield within, _SchurRows(members[own][goes_on], targets, narrow)
