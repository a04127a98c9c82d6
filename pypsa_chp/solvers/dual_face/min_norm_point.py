"""Least squares over a polyhedron by the minimum-norm point method (Wolfe, 1976).

It needs only LPs over the polyhedron, and returns a convex combination of their solutions. It is
exact on a thin polyhedron, as a set of optimal prices mostly is, where an interior point method
fails. It takes too many rounds on one with many dimensions, and cannot follow an unbounded ray.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pypsa_chp.arrays import Array, dot
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

MOST_ROUNDS = 25

# The result of an LP: its optimal point and True, or, if it is unbounded, a far point and False.
Extreme = tuple[Array, bool]


def min_norm_point(
    least: Callable[[Array], Extreme], start: Array, image: sp.csr_array, target: Array
) -> Array | None:
    """Minimise the 2-norm of the residual `image @ x - target` over a polyhedron.

    `least` minimises given costs over the polyhedron, and `start` is any of its points. Each round
    adds the vertex that is least along the gradient, and takes the best convex combination of all
    points so far. Return None at an unbounded LP, or after `MOST_ROUNDS`.
    """
    points, residuals, weights = start[None], (image @ start - target)[None], np.ones(1)
    for _ in range(MOST_ROUNDS):
        residual = weights @ residuals
        vertex, is_bounded = least(residual @ image / (np.abs(residual).max() or 1.0))
        if not is_bounded:
            return None
        step = image @ vertex - target - residual
        is_descent = -dot(residual, step) > TIGHT * dot(np.abs(residual), np.abs(step))
        if not is_descent or min(np.abs(step).max(), np.abs(residual).max()) <= FEASIBILITY:
            return weights @ points
        points, residuals = np.vstack([points, vertex]), np.vstack([residuals, residual + step])
        weights = _shortest_combination(residuals, float(np.linalg.norm(residual)))
    return None


def _shortest_combination(vectors: Array, size: float) -> Array:
    """Return the weights of the shortest convex combination of the rows of `vectors`.

    `size` is about the length of that combination, and scales the row that sums the weights.
    """
    # Least squares only brings that sum near one, but its weights are a multiple of the exact ones.
    rows = np.vstack([vectors.T, np.full(len(vectors), size)])
    weights = nnls(rows, np.append(np.zeros(vectors.shape[1]), size))[0]
    return weights / weights.sum()
