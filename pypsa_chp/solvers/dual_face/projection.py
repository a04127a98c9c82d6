"""Least squares over a polyhedron."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.conic import solve_conic
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

NEAR = 1e-3  # an interior point may stop this far from a bound that holds without any pressure
LARGEST_OFFSET = 1e3  # larger ones are scaled down, as Clarabel takes them for an unbounded cost


def nearest_point(region: Program, image: sp.csr_array, offset: Array) -> Array | None:
    """Minimise the norm of `offset + image @ x` over a program's feasible set, which holds zero."""
    if not image.nnz:
        return np.zeros(region.n_columns)
    scale = max(np.abs(offset).max() / LARGEST_OFFSET, 1.0)
    region = region.with_bounds(lambda bounds: bounds / scale)
    image, offset = _compressed(image, offset / scale)
    count = len(offset)
    squares = region.with_columns(np.full(count, -np.inf), np.inf, 2 * offset)
    squares = squares.with_rows(sp.hstack([image, -sp.eye_array(count)]), 0.0, 0.0)
    squares.quadratic[region.n_columns :] = 1.0
    found = solve_conic(squares, np.inf, False)
    if found.x is None:
        return None
    with suppress(SolverError):
        exact = solve_conic(_on_near_bounds(squares, found.x), np.inf, False)
        if exact.x is not None and exact.objective <= found.objective + TIGHT * (
            1 - found.objective
        ):
            found = exact
    assert found.x is not None
    return scale * found.x[: region.n_columns]


def _compressed(image: sp.csr_array, offset: Array) -> tuple[sp.csr_array, Array]:
    """Rotate each group of rows that share columns, so that it has no more rows than columns."""
    row_group, column_group = joined_groups(image)
    heights = np.bincount(row_group, minlength=column_group.max() + 1)
    widths = np.bincount(column_group, minlength=len(heights))
    is_kept = (heights <= widths)[row_group]
    parts, offsets = [image[is_kept]], [offset[is_kept]]
    for group in np.flatnonzero((heights > widths) & (widths > 0)):
        rows, columns = row_group == group, np.flatnonzero(column_group == group)
        rotation, square = np.linalg.qr(image[rows][:, columns].toarray())
        block = sp.csr_array(square)
        entries = block.data, columns[block.indices], block.indptr
        parts.append(sp.csr_array(entries, shape=(len(columns), image.shape[1])))
        offsets.append(offset[rows] @ rotation)
    return sp.vstack(parts, format="csr"), np.concatenate(offsets)


def _on_near_bounds(program: Program, x: Array) -> Program:
    """Return the face on which the bounds that a point nearly meets hold as equations."""

    def dual_sign(lower: Array, upper: Array, value: Array) -> Array:
        above, below = value - lower, upper - value
        return np.where(above < below, 1, -1) * (np.abs(np.minimum(above, below)) <= NEAR)

    of_rows = dual_sign(program.row_lower, program.row_upper, program.matrix @ x)
    return program.face(dual_sign(program.lower, program.upper, x), of_rows, 0.0)
