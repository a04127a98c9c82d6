"""Least squares over a thin polyhedron, as a mix of its vertices (Wolfe, 1976).

An interior point method fails on a sliver, which a set of optimal prices mostly is. This one is
exact there, but takes too many rounds where the set has many dimensions or no end.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pypsa_chp.arrays import Array, dot
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

MOST_ROUNDS = 25

Extreme = tuple[Array, bool]  # a point, and whether there are none beyond it


def nearest_mix(
    least: Callable[[Array], Extreme], start: Array, image: sp.csr_array, target: Array
) -> Array | None:
    """Minimise the norm of `image @ x - target`, or give up and return None.

    `least` minimises given costs over the polyhedron, and `start` is any of its points.
    """
    points, misses, weights = start[None], (image @ start - target)[None], np.ones(1)
    for _ in range(MOST_ROUNDS):
        miss = weights @ misses
        vertex, is_bounded = least(miss @ image / (np.abs(miss).max() or 1.0))
        if not is_bounded:
            return None
        step = image @ vertex - target - miss
        is_downhill = -dot(miss, step) > TIGHT * dot(np.abs(miss), np.abs(step))
        if not is_downhill or min(np.abs(step).max(), np.abs(miss).max()) <= FEASIBILITY:
            return weights @ points
        points, misses = np.vstack([points, vertex]), np.vstack([misses, miss + step])
        weights = _shortest_mix(misses, float(np.linalg.norm(miss)))
    return None


def _shortest_mix(vectors: Array, size: float) -> Array:
    """Return the weights, with a sum of one, of the shortest mix. `size` is about its length."""
    # Weights that only come near a sum of one are a multiple of the best that meet it.
    rows = np.vstack([vectors.T, np.full(len(vectors), size)])
    weights = nnls(rows, np.append(np.zeros(vectors.shape[1]), size))[0]
    return weights / weights.sum()
