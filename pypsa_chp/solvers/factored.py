"""An LP whose dense rows are kept as weighted sums of sparse ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import ROUNDING


@dataclass(frozen=True)
class Factored:
    """`outline`, with `weights @ inner` added to its matrix."""

    outline: Program
    weights: sp.csr_array
    inner: sp.csr_array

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
