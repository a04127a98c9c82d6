"""An LP whose dense rows are kept as the product of two factors.

    matrix = S + W @ V

S and V are sparse, and W consists of a few dense blocks. Line limits have this form: W holds the
PTDFs of each case, and V the injections at the buses. The product is far larger than its factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp import memory
from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program, widened
from pypsa_chp.solvers.simplex import Vertex
from pypsa_chp.tolerances import ROUNDING

BYTES_PER_ENTRY = 150  # of a dense row once it is written out, with a solver's copies


@dataclass(frozen=True)
class DenseBlock:
    """A dense block of W: it adds `weights @ inner[summed]` to some rows of the LP."""

    rows: Array  # their positions in the LP
    summed: slice  # of the inner rows
    weights: Array  # (row, summed inner row)


@dataclass(frozen=True)
class FactoredLp:
    """An LP with the matrix `S + W @ V`. No two blocks of W share a row or an inner row."""

    sparse_part: Program  # all costs and bounds, with S as its matrix
    blocks: Sequence[DenseBlock]  # W
    inner: sp.csr_array  # V: (inner row, column)

    @classmethod
    def plain(cls, sparse_part: Program) -> FactoredLp:
        """Wrap an LP that has no dense rows."""
        return cls(sparse_part, (), sparse_part.matrix[:0])

    def grown_to(self, sparse_part: Program) -> FactoredLp:
        """Replace the sparse part by one to which rows and columns have been appended."""
        return FactoredLp(sparse_part, self.blocks, widened(self.inner, sparse_part.n_columns))

    def times(self, x: Array) -> Array:
        """Return the activity of each row at a point."""
        activity, inner = self.sparse_part.matrix @ x, self.inner @ x
        for block in self.blocks:
            activity[block.rows] += block.weights @ inner[block.summed]
        return activity

    def explicit(self) -> Program:
        """Multiply the factors out. Raise if the result would not fit into memory."""
        if not self.blocks:
            return self.sparse_part
        ends = self.inner.indptr
        sizes = (len(b.rows) * int(ends[b.summed.stop] - ends[b.summed.start]) for b in self.blocks)
        memory.require(
            BYTES_PER_ENTRY * sum(sizes),
            f"Writing out {sum(len(b.rows) for b in self.blocks):,} limits for the solver",
            "Price fewer snapshots at a time, or pass schedule=None for the hull prices alone.",
        )
        by_block = [self._entries(block) for block in self.blocks]
        rows, columns, values = map(np.concatenate, zip(*by_block, strict=True))
        dense = sp.csr_array((values, (rows, columns)), shape=self.sparse_part.matrix.shape)
        return replace(self.sparse_part, matrix=self.sparse_part.matrix + dense)

    def _entries(self, block: DenseBlock) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of a block's product, without rounding noise."""
        inner = self.inner[block.summed]
        columns, narrow = np.unique(inner.indices, return_inverse=True)
        inner = sp.csr_array((inner.data, narrow, inner.indptr), (inner.shape[0], len(columns)))
        values = block.weights @ inner
        row, column = np.nonzero(np.abs(values) > ROUNDING * 10)
        return block.rows[row], columns[column], values[row, column]


@dataclass(frozen=True)
class PrimalDualPoint:
    """A primal and dual point at or near an LP's optimum, from either method of solving it."""

    x: Array  # (column,)
    vertex: Vertex  # the basis that x has or suggests, with the nonbasic columns at their bounds
    duals: Array  # (row,)
    excess: Array  # (row,) how far the activity at x lies outside the row's bounds
