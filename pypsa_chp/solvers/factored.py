"""An LP whose dense rows are kept as weighted sums of sparse ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import ROUNDING


@dataclass(frozen=True)
class Block:
    rows: Array
    summed: slice
    weights: Array


@dataclass(frozen=True)
class Factored:
    """`outline`, with `weights @ inner` added to its matrix."""

    outline: Program
    weights: sp.csr_array = None
    inner: sp.csr_array = None

    def __post_init__(self):
        if self.weights is None:
            object.__setattr__(self, "weights", sp.csr_array((self.outline.n_rows, 0)))
            object.__setattr__(self, "inner", self.outline.matrix[:0])

    @classmethod
    def of(cls, outline, blocks, inner):
        if not blocks:
            return cls(outline)
        w = sp.block_diag([sp.csr_array(b.weights) for b in blocks], format="csr")
        rows = np.concatenate([b.rows for b in blocks])
        place = sp.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(outline.n_rows, len(rows))
        )
        return cls(outline, place @ w, inner).grown_to(outline)

    def grown_to(self, outline: Program) -> Factored:
        """Take an outline that has gained rows and columns."""
        weights, inner = self.weights.copy(), self.inner.copy()
        weights.resize((outline.n_rows, weights.shape[1]))
        inner.resize((inner.shape[0], outline.n_columns))
        return Factored(outline, weights, inner)

    def times(self, x: Array) -> Array:
        return self.outline.matrix @ x + self.weights @ (self.inner @ x)

    def explicit(self) -> Program:
        if not self.weights.nnz:
            return self.outline
        matrix = self.outline.matrix + self.weights @ self.inner
        matrix.data[np.abs(matrix.data) <= ROUNDING * 10] = 0.0
        matrix.eliminate_zeros()
        return replace(self.outline, matrix=matrix)


@dataclass(frozen=True)
class Estimate:
    """A point at or near an LP's optimum, with the basis that it has or suggests."""

    x: Array
    rounded: Array  # with the columns outside the basis at their bounds
    duals: Array
    basic_columns: Array
    basic_rows: Array
    excess: Array  # by row: how far `x` lies outside its bounds
