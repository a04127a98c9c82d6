"""The state of a search for a schedule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import relative_gap


@dataclass(frozen=True)
class Point:
    """Whole decisions with a dispatch. It is a schedule unless it uses slacks, which it pays."""

    x: Array
    cost: float
    is_schedule: bool = True

    def beats(self, other: Point) -> bool:
        """Any schedule is better than a point with slacks."""
        return (not self.is_schedule, self.cost) < (not other.is_schedule, other.cost)


NOTHING = Point(np.zeros(0), np.inf, is_schedule=False)


class Board:
    """The best point, the proven bound, and the limits of the grid that have mattered."""

    def __init__(self, bound: float, limits: Array, report: Callable[[float, float], None]) -> None:
        self.best, self.bound, self.limits = NOTHING, bound, limits
        self._report = report

    @property
    def cost(self) -> float:
        """Of the best schedule; infinite while there is none."""
        return self.best.cost if self.best.is_schedule else np.inf

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    def record(
        self, point: Point | None = None, limits: Array | None = None, bound: float = -np.inf
    ) -> None:
        """Keep what is news."""
        if point is not None and point.beats(self.best):
            self.best = point
        if limits is not None:
            self.limits = np.union1d(self.limits, limits)
        self.bound = max(self.bound, bound)
        self._report(self.gap, self.cost)

    def restate(self, point: Point) -> None:
        """Take a point in the columns of another elastic program."""
        self.best = point
