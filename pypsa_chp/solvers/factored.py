"""An LP whose dense rows are kept as weighted sums of sparse ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp import memory
from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.simplex import Vertex
from pypsa_chp.tolerances import ROUNDING

BYTES_PER_ENTRY = 150  # of a dense row once it is written out, with a solver's copies


@dataclass(frozen=True)
class Block:
    """Some rows gain `weights @ inner[summed]`."""

    rows: Array
    summed: slice
    weights: Array


@dataclass(frozen=True)
class Factored:
    """`outline`, with the blocks added to its matrix. No two share a row or an inner row."""

    outline: Program
    blocks: Sequence[Block]
    inner: sp.csr_array

    @classmethod
    def plain(cls, outline: Program) -> Factored:
        return cls(outline, (), outline.matrix[:0])

    def grown_to(self, outline: Program) -> Factored:
        """Take an outline that has gained rows and columns."""
        inner = self.inner
        shape = inner.shape[0], outline.n_columns
        return Factored(
            outline, self.blocks, sp.csr_array((inner.data, inner.indices, inner.indptr), shape)
        )

    def times(self, x: Array) -> Array:
        activity, inner = self.outline.matrix @ x, self.inner @ x
        for block in self.blocks:
            activity[block.rows] += block.weights @ inner[block.summed]
        return activity

    def explicit(self) -> Program:
        if not self.blocks:
            return self.outline
        ends = self.inner.indptr
        memory.require(
            BYTES_PER_ENTRY
            * sum(
                len(b.rows) * int(ends[b.summed.stop] - ends[b.summed.start]) for b in self.blocks
            ),
            f"Writing out {sum(len(b.rows) for b in self.blocks):,} limits for the solver",
            "Price fewer snapshots at a time, or pass schedule=None for the hull prices alone.",
        )
        rows, columns, values = (
            np.concatenate(a) for a in zip(*map(self._entries, self.blocks), strict=True)
        )
        dense = sp.csr_array((values, (rows, columns)), shape=self.outline.matrix.shape)
        return replace(self.outline, matrix=self.outline.matrix + dense)

    def _entries(self, block: Block) -> tuple[Array, Array, Array]:
        inner = self.inner[block.summed]
        columns, narrow = np.unique(inner.indices, return_inverse=True)
        inner = sp.csr_array((inner.data, narrow, inner.indptr), (inner.shape[0], len(columns)))
        values = block.weights @ inner
        row, column = np.nonzero(np.abs(values) > ROUNDING * 10)
        return block.rows[row], columns[column], values[row, column]


@dataclass(frozen=True)
class Estimate:
    """A point at or near an LP's optimum, with the basis that it has or suggests."""

    x: Array
    vertex: Vertex  # with the columns outside the basis at their bounds
    duals: Array
    excess: Array  # by row: how far `x` lies outside its bounds
