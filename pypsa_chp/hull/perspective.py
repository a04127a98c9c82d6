"""Costs scaled by commitment: their convex envelope (Hua and Baldick, Theorems 3 and 4)."""

from collections.abc import Iterator

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.hull.algebra import Linear, Rows, Variables
from pypsa_chp.hull.units import Units

TANGENTS = 33


def segment_cells(units: Units) -> Array:
    """Mark the offer segments that exist, over (unit, snapshot, segment)."""
    exists = np.diff(units.breakpoints) > 0
    return np.repeat(exists[:, None, :], units.n_snapshots, axis=1)


def segment_rows(units: Units, v: Variables, fill: Array) -> Iterator[Rows]:
    """Make output the sum of offer segments, each as wide as the unit is committed."""
    exists = segment_cells(units)
    start = v.status * units.breakpoints[:, :1]
    yield Rows("segments", v.dispatch - start - Linear.of(fill), "=", where=exists[..., 0])
    for k, width in enumerate(np.diff(units.breakpoints).T):
        lhs = Linear.of(fill[..., k]) - v.status * width[:, None]
        yield Rows(f"segment-{k}", lhs, "<=", where=exists[..., k])


def tangent_rows(
    square: Linear, dispatch: Linear, status: Linear | None, lower: Array, upper: Array
) -> Iterator[Rows]:
    """Bound `square` below by tangents of `dispatch**2 / status`, evenly spaced over the range."""
    for k, share in enumerate(np.linspace(0, 1, TANGENTS)):
        at = lower + share * (upper - lower)
        lhs = square - dispatch * (2 * at)
        if status is None:
            yield Rows(f"cost-cut-{k}", lhs, ">=", -(at**2))
        else:
            yield Rows(f"cost-cut-{k}", lhs + status * at**2, ">=")


def tangent_error(lower: Array, upper: Array) -> Array:
    """Return the most by which those tangents fall short of the square."""
    return ((upper - lower) / (TANGENTS - 1) / 2) ** 2
