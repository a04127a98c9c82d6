"""A sparse LU factorisation that solves for many right-hand sides at once.

SuperLU takes them one after another. Here they lie side by side in memory, so that each entry of
the factors is read once and applied to all of them, which is over ten times as fast.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import kernel


class SparseLU:
    """SuperLU's factors of a square matrix. A singular one raises `numpy.linalg.LinAlgError`."""

    def __init__(self, matrix: sp.sparray) -> None:
        try:
            found = splu(sp.csc_matrix(matrix))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None
        self._rows, self._columns = np.argsort(found.perm_r), found.perm_c
        count = len(self._rows)
        lower, upper = sp.csr_array(sp.tril(found.L, -1)), sp.csr_array(sp.triu(found.U, 1))
        self._triangles = [  # the arguments of `_substitute`: forward with L, then backward with U
            (order, part.indptr.astype(np.int64), part.indices.astype(np.int64), part.data, pivots)
            for order, part, pivots in (
                (np.arange(count), lower, np.ones(count)),
                (np.arange(count)[::-1].copy(), upper, found.U.diagonal()),
            )
        ]

    def solve(self, sides: Array) -> Array:
        """Solve `matrix @ x = sides`, where `sides` and `x` are (row, right-hand side)."""
        x = np.ascontiguousarray(sides[self._rows], dtype=float)
        for triangle in self._triangles:
            _substitute(*triangle, x)
        return x[self._columns]


@kernel
def _substitute(
    order: Array, starts: Array, columns: Array, values: Array, pivots: Array, x: Array
) -> None:
    """Solve a triangular system in place in `x`, taking its rows in this `order`.

    `pivots` is the diagonal. `starts`, `columns` and `values` are the other entries, in CSR form.
    """
    for position in range(len(order)):
        row = order[position]
        for entry in range(starts[row], starts[row + 1]):
            known, factor = columns[entry], values[entry]
            for side in range(x.shape[1]):
                x[row, side] -= factor * x[known, side]
        for side in range(x.shape[1]):
            x[row, side] /= pivots[row]
