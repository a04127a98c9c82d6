"""The incumbent and the best bound of a search for a schedule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import relative_gap


@dataclass(frozen=True)
class IntegerPoint:
    """A point of the MILP, or of its elastic program, whose integer columns are whole."""

    x: Array  # (column,)
    cost: float  # with the cost of overloads and the penalty of slacks
    is_schedule: bool = True  # whether it uses no slack, and so is feasible for the market

    def beats(self, other: IntegerPoint) -> bool:
        """Tell whether it is cheaper, except that any schedule beats any point with slacks."""
        return (not self.is_schedule, self.cost) < (not other.is_schedule, other.cost)


NO_POINT = IntegerPoint(np.zeros(0), np.inf, is_schedule=False)


@dataclass
class SearchState:
    """What the steps of one search have found so far. Only the main thread uses it."""

    best_bound: float  # a proven lower bound on the cost of any schedule
    limits: Array  # the keys of the grid's limits that some solve has needed
    report: Callable[[float, float], None]  # is told the gap and the cost after each update
    incumbent: IntegerPoint = NO_POINT  # the best point, which uses slacks until `has_schedule`

    @property
    def has_schedule(self) -> bool:
        return self.incumbent.is_schedule

    @property
    def cost(self) -> float:
        """The cost of the best schedule; infinite while there is none."""
        return self.incumbent.cost if self.has_schedule else np.inf

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.best_bound)

    def update(
        self, point: IntegerPoint | None = None, limits: Array | None = None, bound: float = -np.inf
    ) -> None:
        """Take the point if it beats the incumbent, the bound if it is higher, and the limits."""
        if point is not None and point.beats(self.incumbent):
            self.incumbent = point
        if limits is not None:
            self.limits = np.union1d(self.limits, limits)
        self.best_bound = max(self.best_bound, bound)
        self.report(self.gap, self.cost)
