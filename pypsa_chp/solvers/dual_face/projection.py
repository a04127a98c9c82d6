"""Least squares over a polyhedron."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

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
    """Make equations of the bounds that a point nearly meets."""

    def closed(lower: Array, upper: Array, value: Array) -> tuple[Array, Array]:
        side = np.where(value - lower < upper - value, lower, upper)
        is_near = np.abs(value - side) <= NEAR
        return np.where(is_near, side, lower), np.where(is_near, side, upper)

    lower, upper = closed(program.lower, program.upper, x)
    row_lower, row_upper = closed(program.row_lower, program.row_upper, program.matrix @ x)
    return replace(program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
