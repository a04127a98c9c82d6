"""The linear algebra of an interior point step on a factored LP."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from pypsa_chp.arrays import Array, joined_groups, ranges
from pypsa_chp.solvers.factored import Factored
from pypsa_chp.tolerances import ROUNDING

PRIVATE = -2
LEAST_BLOCK = 16  # rows; smaller blocks are joined, as each product has a fixed cost
MOST_BYTES = 600e6  # of dense matrices


class NormalEquations:
    """Products with the matrix A of some columns, and solves with `A diag(d) A' + diag(e)`.

    Rows whose `stage` is `PRIVATE` fall into small groups without a common column. They are
    eliminated group by group, which leaves one dense system of the other, coupling rows. Few
    columns reach into several stages, and each block of the LP lies within one.
    """

    def __init__(self, lp: Factored, columns: Array, stage: Array) -> None:
        self._n_rows = lp.outline.n_rows
        own = lp.outline.matrix[:, columns]
        self._group_private(np.flatnonzero(stage == PRIVATE), own)
        self._block_dense(lp, stage, sp.vstack([lp.inner[:, columns], own], format="csr"))

    def _group_private(self, private: Array, own: sp.csr_array) -> None:
        """Order the rows by group, and the groups by size, so that like ones invert together."""
        group = joined_groups(own[private])[0]
        size = np.bincount(group)[group]
        if 8 * (self._n_rows - len(private)) ** 2 + 60 * size.sum() > MOST_BYTES:
            raise np.linalg.LinAlgError("too large for dense algebra")
        order = np.lexsort((group, size))
        self._private, size = private[order], size[order]
        self._own = own[self._private]
        self._own_t = sp.csr_array(self._own.T)
        self._sizes, self._counts = np.unique(size, return_counts=True)
        first = np.flatnonzero(np.diff(group[order], prepend=-1))
        self._first = np.repeat(first, size[first])  # by row: the first row of its group
        self._starts = np.append(0, np.cumsum(size))
        self._neighbours = ranges(self._first, size)

    def _block_dense(self, lp: Factored, stage: Array, inner: sp.csr_array) -> None:
        """Gather the coupling rows of each stage in a dense block over a slice of the inner rows.

        `inner` has the LP's inner rows, then the rows of its outline, which count with weight one.
        """
        dense = np.flatnonzero(stage != PRIVATE)
        self._dense = dense[np.argsort(stage[dense], kind="stable")]
        cuts = np.flatnonzero(np.diff(stage[self._dense], prepend=PRIVATE))
        cuts = cuts[np.diff(cuts // LEAST_BLOCK, prepend=-1) > 0]
        self._rows = [slice(a, b) for a, b in pairwise([*cuts, len(dense)])]
        position = np.full(self._n_rows, -1)
        position[self._dense] = np.arange(len(dense))
        firsts = [position[block.rows[0]] for block in lp.blocks]
        home = np.searchsorted(cuts, firsts, side="right") - 1
        is_used, n_inner = np.diff(inner.indptr) > 0, lp.inner.shape[0]
        self._blocks, summed = [], []
        for number, rows in enumerate(self._rows):
            count = rows.stop - rows.start
            weights, sources = [np.eye(count)], [n_inner + self._dense[rows]]
            for block in (lp.blocks[i] for i in np.flatnonzero(home == number)):
                weights.append(np.zeros((count, block.weights.shape[1])))
                weights[-1][position[block.rows] - rows.start] = block.weights
                sources.append(np.arange(n_inner)[block.summed])
            used = is_used[np.concatenate(sources)]
            self._blocks.append(np.ascontiguousarray(np.hstack(weights)[:, used]))
            summed.append(np.concatenate(sources)[used])
        ends = np.cumsum([0, *map(len, summed)])
        self._summed = [slice(a, b) for a, b in pairwise(ends)]
        self._inner = inner[np.concatenate(summed)]
        self._inner_t = sp.csr_array(self._inner.T)

    def _sum(self, inner: Array) -> Array:
        pairs = zip(self._blocks, self._summed, strict=True)
        return np.concatenate([block @ inner[summed] for block, summed in pairs])

    def _spread(self, dense: Array) -> Array:
        pairs = zip(self._blocks, self._rows, strict=True)
        return np.concatenate([dense[rows] @ block for block, rows in pairs])

    def _joined(self, dense: Array, private: Array) -> Array:
        y = np.empty(self._n_rows)
        y[self._dense], y[self._private] = dense, private
        return y

    def column_sizes(self) -> Array:
        return abs(self._inner).sum(axis=0) + abs(self._own).sum(axis=0)

    def times(self, x: Array) -> Array:
        return self._joined(self._sum(self._inner @ x), self._own @ x)

    def transposed_times(self, y: Array) -> Array:
        return self._inner_t @ self._spread(y[self._dense]) + self._own_t @ y[self._private]

    def _inverse_root(self, matrix: sp.csr_array, diagonal: Array) -> sp.csr_array:
        """Return the inverse Cholesky factor of the private rows' block-diagonal system."""
        entries, count = matrix.tocoo(), matrix.shape[0]
        data, offset = np.zeros(self._starts[-1]), self._starts[:-1] - self._first
        data[offset[entries.row] + entries.col] = entries.data
        data[offset + np.arange(count)] = (matrix.diagonal() + diagonal) * (1 + ROUNDING)
        parts = np.split(data, np.cumsum(self._sizes * self._counts))
        for size, part in zip(self._sizes, parts, strict=False):
            factors = np.linalg.cholesky(part.reshape(-1, size, size))
            part[:] = np.tril(np.linalg.inv(factors)).ravel()
        return sp.csr_array((data, self._neighbours, self._starts), shape=matrix.shape)

    def _upper_triangle(self, middle: sp.csr_array) -> Array:
        """Return `blocks @ middle @ blocks.T`. Most rows of `middle` stay within their block."""
        system = np.zeros((len(self._dense), len(self._dense)))
        entries = middle.tocoo()
        block_of = np.repeat(np.arange(len(self._blocks)), [b.shape[1] for b in self._blocks])
        linked = np.zeros(len(block_of), dtype=bool)
        linked[entries.row[block_of[entries.row] != block_of[entries.col]]] = True
        between = middle[linked][:, linked]
        earlier: list[tuple[slice, Array, slice]] = []
        start = 0
        for rows, summed, block in zip(self._rows, self._summed, self._blocks, strict=True):
            system[rows, rows] = block @ (middle[summed, summed] @ block.T)
            narrow = block[:, linked[summed]]
            own = slice(start, start + narrow.shape[1])
            half = between[own, :start].T @ narrow.T
            for other_rows, other, theirs in earlier:
                system[other_rows, rows] = other @ half[theirs]
            earlier.append((rows, narrow, own))
            start = own.stop
        return system

    def factorise(self, d: Array, e: Array) -> Callable[[Array], Array]:
        """Return the solve. Raise `LinAlgError` where rounding has made the system singular."""
        inner_t, own_t = (sp.diags_array(d) @ m for m in (self._inner_t, self._own_t))
        root = self._inverse_root(self._own @ own_t, e[self._private])
        link = root @ (self._own @ inner_t)
        middle = sp.csr_array(self._inner @ inner_t - sp.csr_array(link.T) @ link)
        system = self._upper_triangle(middle)
        system[np.diag_indices_from(system)] = (system.diagonal() + e[self._dense]) * (1 + ROUNDING)
        factor = cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)

        def solve(side: Array) -> Array:
            private = root @ side[self._private]
            dense = side[self._dense] - self._sum(private @ link)
            dense = cho_solve(factor, dense, check_finite=False)
            return self._joined(dense, (private - link @ self._spread(dense)) @ root)

        return solve
