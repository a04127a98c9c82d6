"""Least squares over a polyhedron with an interior, as a QP on Clarabel."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.conic import solve_conic
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

NEAR = 1e-3  # an interior point method may stop this far from an active bound whose dual is zero
LARGEST_OFFSET = 1e3  # larger ones are scaled down, as Clarabel takes them for an unbounded cost
LONGEST_EXACT_MOVE = 1e3  # a solve errs by about 1e-7 of its move, so by 1e-4 on one of this length


def nearest_point(region: Program, image: sp.csr_array, offset: Array) -> Array | None:
    """Minimise the 2-norm of `offset + image @ x` over the feasible set of `region`.

    That set must contain zero. Return None if there is no optimum.
    """
    if not image.nnz:
        return np.zeros(region.n_columns)
    x = _solve_qp(region, image, offset)
    if x is not None and np.abs(image @ x).max() > LONGEST_EXACT_MOVE:
        # The solver's error grows with the length of its move, so a short second move removes it.
        with suppress(SolverError):
            if (rest := _solve_qp(region.centred_at(x), image, offset + image @ x)) is not None:
                return x + rest
    return x


def _solve_qp(region: Program, image: sp.csr_array, offset: Array) -> Array | None:
    """Solve `nearest_point`'s problem once, as `2 * offset @ r + r @ r` with `r == image @ x`.

    The solution is then polished, by solving again with the nearly active bounds as equations.
    """
    scale = max(np.abs(offset).max() / LARGEST_OFFSET, 1.0)
    region = region.with_bounds(lambda bounds: bounds / scale)
    image, offset = _compressed(image, offset / scale)
    count = len(offset)
    qp = region.with_columns(np.full(count, -np.inf), np.inf, 2 * offset)
    qp = qp.with_rows(sp.hstack([image, -sp.eye_array(count)]), 0.0, 0.0)
    qp.quadratic[region.n_columns :] = 1.0
    found = solve_conic(qp)
    if (x := found.x) is None:
        return None
    with suppress(SolverError):
        polished = solve_conic(_on_near_bounds(qp, x))
        noise = TIGHT * (1 - found.objective)  # the objective is never positive
        if polished.x is not None and polished.objective <= found.objective + noise:
            x = polished.x
    return scale * x[: region.n_columns]


def _compressed(image: sp.csr_array, offset: Array) -> tuple[sp.csr_array, Array]:
    """Return a least-squares problem with the same minimiser and no more rows than columns.

    Each connected group of rows that is taller than wide is replaced by R of its QR factorisation.
    """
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
