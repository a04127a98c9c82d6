"""Where the reserves stand in a market."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, pick


@dataclass(frozen=True)
class ReserveLayout:
    """Columns are -1 where there is none. Slots are as in `ReserveLimits`."""

    provider: Array  # the owners that offer any
    held: Array  # columns by (scenario, provider, snapshot, slot)
    delivered: Array  # (scenario, provider, snapshot): MW of reserve for each MW in those columns
    product: Array  # by slot
    meets: Array  # (product, product): whether the first counts for the second's requirement
    requirement: Array  # (snapshot, product)
    shortage: Array  # columns by (scenario, product, snapshot, step)
    shortage_room: Array  # the MW of each, up to the requirement

    @classmethod
    def none(cls, n_snapshots: int) -> ReserveLayout:
        nobody, columns = np.zeros(0, dtype=int), np.full((1, 0, n_snapshots, 0), -1)
        amounts = np.zeros((1, 0, n_snapshots)), nobody, np.zeros((0, 0), dtype=bool)
        return cls(nobody, columns, *amounts, np.zeros((n_snapshots, 0)), columns, columns * 0.0)

    def dispatch(self, x: Array) -> Array:
        """Return the MW held, by (scenario, provider, snapshot, product)."""
        of_product = np.equal.outer(self.product, np.arange(len(self.meets)))
        return pick(x, self.held) * self.delivered[..., None] @ of_product

    def unmet(self, x: Array) -> Array:
        """Return the shortage by (scenario, snapshot, product)."""
        missing = np.maximum(self.requirement - self.dispatch(x).sum(axis=1) @ self.meets, 0.0)
        return np.minimum(missing, pick(x, self.shortage).sum(axis=3).transpose(0, 2, 1))
