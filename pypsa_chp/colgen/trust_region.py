"""The trust region for the master's duals (boxstep: Marsten, Hogan and Blankenship, 1975).

A master with few columns has duals that jump between extremes. So they are kept within
`centre - width <= dual <= centre + width`. In the primal, each such row gets two slacks: a shortage
that costs `centre + width`, and a surplus that earns `centre - width`. The region *binds* where a
slack is in use, and the solution then misses that row.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array

FIRST_WIDTH = 0.2  # times a dual's scale


class TrustRegion:
    """A box around the best duals so far, its `centre`. Arrays follow the master's `DualSpace`.

    `scale` is each dual's typical size, and zero for those that the region leaves free. Limits that
    are added later get `limit_scale`.
    """

    def __init__(self, centre: Array, scale: Array, limit_scale: float) -> None:
        self.centre, self.scale, self._limit_scale = centre, scale, limit_scale
        self.width = FIRST_WIDTH * scale

    def extend(self, count: int) -> None:
        """Make room for the duals of further limits, up to this many duals in all."""
        scale = np.full(count - len(self.centre), self._limit_scale)
        self.centre, self.scale = np.pad(self.centre, (0, len(scale))), np.append(self.scale, scale)
        self.width = np.append(self.width, FIRST_WIDTH * scale)

    def resize(self, factor: float, chosen: Array | bool = True) -> None:
        """Multiply the width of the duals in this mask."""
        self.width = np.where(chosen, factor * self.width, self.width)

    def wider_than(self, times: float) -> Array:
        """Flag, among the duals that are not free, those with a width above `times * scale`."""
        return (self.width > times * self.scale)[self.scale > 0]

    def at_edge(self, duals: Array) -> Array:
        return (self.width > 0) & np.isclose(np.abs(duals - self.centre), self.width)

    def slack_costs(self, index: Array) -> tuple[Array, Array]:
        """Return the costs of the shortage and of the surplus that keep these duals inside."""
        return (self.centre + self.width)[index], (self.width - self.centre)[index]
