"""A schedule: the commitment and dispatch that are settled."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import Market


@dataclass(frozen=True)
class Schedule:
    """A feasible point of the market, its cost, and a proven bound on the least cost."""

    x: Array  # (column of the market,)
    cost: float  # as offered, with the cost of overloads
    bound: float  # minus infinity if none is known
    solved: bool  # whether it was searched for, rather than taken from stored decisions

    @classmethod
    def at(cls, market: Market, x: Array, bound: float, *, solved: bool) -> Schedule:
        """Return the schedule of a point, dropping any columns beyond the market's."""
        x = x[: market.program.n_columns]
        return cls(x, float(market.costs(x).sum() + market.program.offset), bound, solved)
