"""Least squares over a face of duals whose sizes differ by many orders of magnitude.

Beside the square of a price of 1e9, as load shedding may set, ordinary prices are lost in rounding.
So the prices that must stay far from their target are found first, at their own scale. Their
targets are moved to the values found, and the next solve resolves the rest (iterative refinement).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.backends.conic import FAR
from pypsa_chp.solvers.backends.highs import DENSE, Highs
from pypsa_chp.solvers.dual_face.polyhedron import DualFace

FAR_PRICE = 1e5  # a price further than this from its target hides the others in a sum of squares
RESOLUTION = 1e-4  # the share of the largest such distance down to which one solve is trusted
REFINEMENTS = 4  # each takes off a factor of 1 / RESOLUTION


def nearest_duals(face: DualFace, image: sp.csr_array, target: Array) -> Array:
    """Return the face's duals whose `image @ duals` is nearest to the target, in the 2-norm.

    `image` is (price, dual) and `target` is (price,). This is `DualFace.nearest`, made safe for
    prices of any size.
    """

    def distance(face: DualFace) -> float:
        return float(np.abs(image @ face.duals - target).max(initial=0.0))

    for _ in range(REFINEMENTS):
        if distance(face) > FAR_PRICE:
            face = _centred(face, image, target)
        if (size := distance(face)) <= FAR_PRICE:
            break
        residual = image @ _scaled(face, 1 / size).nearest(image, target / size) * size - target
        target = target + np.where(np.abs(residual) > size * RESOLUTION, residual, 0.0)
    # Far bounds spoil a solver's scaling too, so they count only if a far move could cross them.
    near = face.changes.with_bounds(lambda a: np.where(np.abs(a) > FAR, np.copysign(np.inf, a), a))
    duals = replace(face, changes=near).nearest(image, target)
    change = (duals - face.duals)[face.free]
    is_far = np.abs(np.append(change, face.changes.matrix @ change)).max(initial=0.0) > FAR
    return face.nearest(image, target) if is_far else duals


def _scaled(face: DualFace, factor: float) -> DualFace:
    changes = face.changes.with_bounds(lambda bounds: bounds * factor)
    return DualFace(face.duals * factor, face.free, changes)


def _centred(face: DualFace, image: sp.csr_array, target: Array) -> DualFace:
    """Return the same polyhedron, described from its point nearest to the target in the 1-norm."""
    changes, wanted = face.changes, target - image @ face.duals
    movable = image[:, face.free]
    can_move = np.diff(movable.indptr) > 0
    if not can_move.any():
        return face
    lp = changes.with_rows(movable[can_move], wanted[can_move], wanted[can_move])
    found = Highs(lp.with_slacks(np.arange(changes.n_rows, lp.n_rows), 1.0, 1.0), DENSE).solve().x
    duals = face.moved(None if found is None else found[: changes.n_columns])
    return DualFace(duals, face.free, changes.centred_at((duals - face.duals)[face.free]))
