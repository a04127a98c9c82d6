"""The convex envelope of a unit's cost (Hua and Baldick, Theorems 3 and 4).

A convex cost C(p) that applies while the unit is on has the envelope `status * C(p / status)`, its
perspective function. For a piecewise linear curve, each segment's width is scaled by the status
(Theorem 4). A square becomes `p**2 / status` (Theorem 3), which tangents approximate from below.
"""

from collections.abc import Iterator

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.hull.algebra import Linear, RowFamily, UnitVariables
from pypsa_chp.hull.units import Units

TANGENTS = 33  # for each square


def segment_cells(units: Units) -> Array:
    """Flag the offer segments that exist, over (unit, snapshot, segment)."""
    exists = np.diff(units.breakpoints) > 0
    return np.repeat(exists[:, None, :], units.n_snapshots, axis=1)


def segment_rows(units: Units, v: UnitVariables, fill: Array) -> Iterator[RowFamily]:
    """Yield the rows of the offer curves. `fill` has the columns of the MW in each segment."""
    exists = segment_cells(units)
    origin = v.status * units.breakpoints[:, :1]
    # p = first breakpoint * status + sum of fill
    yield RowFamily("segments", v.dispatch - origin - Linear.of(fill), "=", where=exists[..., 0])
    for k, width in enumerate(np.diff(units.breakpoints).T):
        # fill[k] <= width[k] * status
        lhs = Linear.of(fill[..., k]) - v.status * width[:, None]
        yield RowFamily(f"segment-{k}", lhs, "<=", where=exists[..., k])


def tangent_rows(
    square: Linear, dispatch: Linear, status: Linear | None, lower: Array, upper: Array
) -> Iterator[RowFamily]:
    """Yield `square >= 2 * a * dispatch - a**2 * status`, the tangents of `dispatch**2 / status`.

    The outputs `a` are evenly spaced from `lower` to `upper`, in MW by (unit, snapshot). Without
    a `status` the unit is always on.
    """
    for k, share in enumerate(np.linspace(0, 1, TANGENTS)):
        at = lower + share * (upper - lower)
        lhs = square - dispatch * (2 * at)
        if status is None:
            yield RowFamily(f"cost-cut-{k}", lhs, ">=", -(at**2))
        else:
            yield RowFamily(f"cost-cut-{k}", lhs + status * at**2, ">=")


def tangent_error(lower: Array, upper: Array) -> Array:
    """Return the most by which those tangents fall short of the square, in MW squared."""
    return ((upper - lower) / (TANGENTS - 1) / 2) ** 2
