"""Where the reserves stand in a market."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, pick


@dataclass(frozen=True)
class ReserveLayout:
    """The reserves' columns, `ABSENT` where there is none, and what is needed to read them.

    Slots are as in `ReserveLimits`. A step is one of a product's `shortage_cost`.
    """

    provider: Array  # (provider,): the owners that may hold any reserve
    held: Array  # (scenario, provider, snapshot, slot): columns, in MW of the provider's own `p`
    delivered: Array  # (scenario, provider, snapshot): MW of reserve for each MW in those columns
    product: Array  # (slot,): the product that each slot belongs to
    meets: Array  # (product, product): whether the first counts for the second's requirement
    requirement: Array  # (snapshot, product): MW
    shortage: Array  # (scenario, product, snapshot, step): columns, in MW
    shortage_room: Array  # in the same shape: the MW of each step that lie within the requirement

    @classmethod
    def none(cls, n_snapshots: int) -> ReserveLayout:
        """Return the layout of a market without reserves."""
        nobody, columns = np.zeros(0, dtype=int), np.full((1, 0, n_snapshots, 0), ABSENT)
        amounts = np.zeros((1, 0, n_snapshots)), nobody, np.zeros((0, 0), dtype=bool)
        return cls(nobody, columns, *amounts, np.zeros((n_snapshots, 0)), columns, columns * 0.0)

    def dispatch(self, x: Array) -> Array:
        """Return the MW held, by (scenario, provider, snapshot, product)."""
        of_product = np.equal.outer(self.product, np.arange(len(self.meets)))
        return pick(x, self.held) * self.delivered[..., None] @ of_product

    def unmet(self, x: Array) -> Array:
        """Return the MW by which each requirement goes unmet, by (scenario, snapshot, product)."""
        missing = np.maximum(self.requirement - self.dispatch(x).sum(axis=1) @ self.meets, 0.0)
        return np.minimum(missing, pick(x, self.shortage).sum(axis=3).transpose(0, 2, 1))
