"""The region around the best duals in which the master may look for better ones."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array

FIRST_WIDTH = 0.2  # relative to a typical price


class Box:
    """`scale` is the natural size of each dual that is boxed, and zero for the others."""

    def __init__(self, centre: Array, scale: Array, limit_scale: float) -> None:
        self.centre, self.scale, self._limit_scale = centre, scale, limit_scale
        self.width = FIRST_WIDTH * scale

    def extend(self, count: int) -> None:
        """Make room for the duals of further limits, up to this many duals in all."""
        scale = np.full(count - len(self.centre), self._limit_scale)
        self.centre, self.scale = np.pad(self.centre, (0, len(scale))), np.append(self.scale, scale)
        self.width = np.append(self.width, FIRST_WIDTH * scale)

    def stretch(self, factor: float, sides: Array | bool = True) -> None:
        self.width = np.where(sides, factor * self.width, self.width)

    def wider_than(self, times: float) -> Array:
        """Flag, among the boxed duals, those whose width is more than so many times their scale."""
        return (self.width > times * self.scale)[self.scale > 0]

    def at_edge(self, duals: Array) -> Array:
        return (self.width > 0) & np.isclose(np.abs(duals - self.centre), self.width)

    def slack_costs(self, places: Array) -> tuple[Array, Array]:
        """Return the costs of the shortage and of the surplus that keep these duals inside."""
        return (self.centre + self.width)[places], (self.width - self.centre)[places]
