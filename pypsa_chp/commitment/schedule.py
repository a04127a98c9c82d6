"""A schedule: what is settled."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import Market


@dataclass(frozen=True)
class Schedule:
    """A feasible point of the market, its cost, and a proven bound on the least cost."""

    x: Array
    cost: float
    bound: float
    solved: bool

    @classmethod
    def at(cls, market: Market, x: Array, bound: float, *, solved: bool) -> Schedule:
        x = x[: market.program.n_columns]
        return cls(x, float(market.costs(x).sum() + market.program.offset), bound, solved)
