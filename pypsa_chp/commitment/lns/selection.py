"""Select the next neighbourhood: its interval of snapshots, and how many decisions it frees.

There are three phases. The *sweep* covers the horizon once in short intervals, to remove the
slacks. *Repairs* surround any slack that is left, and grow with each try. Once the incumbent is a
schedule, *families* of random intervals, one for each length, take turns at lowering its cost. A
family frees more decisions while its sub-MIPs are easy, and fewer when they are hard.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import EVERY, Array
from pypsa_chp.commitment.incumbent import IntegerPoint
from pypsa_chp.commitment.lns.neighbourhoods import MARGIN, Interval, NeighbourhoodBuilder
from pypsa_chp.commitment.reduced_costs import DecisionRanking

# An interval of the sweep has SWEEP_FRACTIONAL fractional decisions on average, if a length within
# SWEEP_LENGTHS allows it. Each frees SWEEP_COUNT decisions. A first sweep has SWEEP_REACH.
SWEEP_LENGTHS, SWEEP_FRACTIONAL, SWEEP_COUNT, SWEEP_REACH = (2, 4), 40, 60, 3.0
REPAIR_COUNT = 100  # decisions that the first repair of a snapshot frees
WIDE_REACH = 10.0  # of repairs and a second sweep, which may need plants far from the margin
LENGTHS = (4, 8, 16, 32, 96)  # of the families' intervals, in snapshots
FIRST_COUNT, LEAST_COUNT = 120, 20  # decisions that a family frees
WORK, EXHAUSTED_WORK = 1.5, 4.0  # that a sub-MIP should take at most; the second if it is exhausted


@dataclass
class NeighbourhoodFamily:
    """The neighbourhoods of one interval length, whose size adapts during the search."""

    length: int  # in snapshots
    count: float = FIRST_COUNT  # of the decisions to free
    wasted_work: float = 0.0  # on sub-MIPs that gained nothing; the family with least goes next


@dataclass(frozen=True)
class Neighbourhood:
    """What one sub-MIP may change. `NeighbourhoodBuilder.free_columns` completes it."""

    interval: Interval
    decisions: Array  # the free integer columns
    reach: float = 1.0  # multiplies the number of participants whose dispatch is free
    family: NeighbourhoodFamily | None = None  # None for the sweep, a repair or a retry
    is_whole: bool = False  # whether it frees every decision that could make a cheaper schedule


class NeighbourhoodSelector:
    """Proposes neighbourhoods one after another. Its random draws have a fixed seed."""

    def __init__(
        self, builder: NeighbourhoodBuilder, ranking: DecisionRanking, sweep_reach: float
    ) -> None:
        self._builder, self._sweep_reach = builder, sweep_reach
        self._dual_value = ranking.hull.lower
        self._random, horizon = np.random.default_rng(0), builder.n_snapshots
        # A length that is most of the horizon would only repeat the whole horizon's sub-MIPs.
        lengths = sorted({length if length <= 0.7 * horizon else horizon for length in LENGTHS})
        self._families = [NeighbourhoodFamily(length) for length in lengths]
        self._retries: deque[Neighbourhood] = deque()
        self._n_repairs = np.zeros(horizon + 1)  # by snapshot, and last for `EVERY`
        ideal_length = SWEEP_FRACTIONAL * horizon / max(ranking.n_fractional, 1)
        length = int(np.clip(ideal_length, *SWEEP_LENGTHS))
        parts = [Interval(t, min(t + length, horizon)) for t in range(0, horizon, length)]
        # Intervals that are solved in parallel lie apart, so that their changes can be merged.
        stride = 2 + 2 * MARGIN // length
        self._sweep = deque(part for first in range(stride) for part in parts[first::stride])

    @property
    def is_sweeping(self) -> bool:
        """Whether intervals of the sweep, or retries, are still to be proposed."""
        return bool(self._sweep or self._retries)

    def next(self, incumbent: IntegerPoint, busy: Sequence[Interval]) -> Neighbourhood:
        """Propose a neighbourhood. A repair avoids the intervals that are `busy` if it can."""
        builder, x = self._builder, incumbent.x
        if self._retries:
            return self._retries.popleft()
        if self._sweep:
            interval = self._sweep.popleft()
            decisions = builder.decisions(x, builder.candidates(interval), SWEEP_COUNT)
            return Neighbourhood(interval, decisions, self._sweep_reach)
        return self._improvement(incumbent) if incumbent.is_schedule else self._repair(x, busy)

    def _repair(self, x: Array, busy: Sequence[Interval]) -> Neighbourhood:
        """Surround a snapshot with slacks: the least crowded, then the least often repaired."""
        builder, horizon = self._builder, self._builder.n_snapshots
        short = builder.snapshots_with_slacks(x)
        crowding = sum((other.contains(short, 2 + MARGIN) for other in busy), np.zeros(len(short)))
        at = int(short[np.lexsort((self._n_repairs[short], crowding))[0]])
        growth = 1 + self._n_repairs[at] / 3
        radius = int(1.5 * growth)
        self._n_repairs[max(at - 1, 0) : None if at == EVERY else at + 2] += 1
        around = Interval(max(at - radius, 0), min(at + radius + 1, horizon))
        interval = Interval(0, horizon) if at == EVERY else around
        candidates = builder.candidates(interval)
        decisions = builder.decisions(x, candidates, int(REPAIR_COUNT * growth), self._random)
        is_whole = interval == Interval(0, horizon) and len(decisions) == len(candidates)
        return Neighbourhood(interval, decisions, WIDE_REACH * growth, is_whole=is_whole)

    def _improvement(self, incumbent: IntegerPoint) -> Neighbourhood:
        """Draw an interval for the next family, and decisions that could lower the cost in it."""
        builder, horizon = self._builder, self._builder.n_snapshots
        family = min(self._families, key=lambda family: family.wasted_work)
        family.wasted_work += WORK / 10  # so that the queued sub-MIPs are of different families
        middle = self._random.integers(horizon)
        first = int(np.clip(middle - family.length // 2, 0, horizon - family.length))
        interval = Interval(first, first + family.length)
        candidates = builder.candidates(interval, incumbent.cost - self._dual_value)
        decisions = builder.decisions(incumbent.x, candidates, int(family.count), self._random)
        is_whole = family.length == horizon and len(decisions) == len(candidates)
        return Neighbourhood(interval, decisions, family=family, is_whole=is_whole)

    def retry(self, solved: Neighbourhood, decisions: Array) -> None:
        """Queue a neighbourhood again, with only these decisions free."""
        self._retries.append(Neighbourhood(solved.interval, decisions, solved.reach))

    def adapt(
        self, solved: Neighbourhood, work: float, *, is_exhausted: bool, has_gained: bool
    ) -> None:
        """Resize a family after one of its sub-MIPs, and charge it any work that gained nothing."""
        if (family := solved.family) is None:
            return
        is_full = len(solved.decisions) < int(family.count)  # the interval has no more to free
        if not has_gained:
            family.wasted_work += max(work, WORK) if is_full and is_exhausted else work
        # A neighbourhood that is searched to its end is not too large, even if that takes a while.
        if work > (EXHAUSTED_WORK if is_exhausted else WORK):
            family.count = max(family.count * 0.75, LEAST_COUNT)
        elif is_exhausted and len(solved.decisions) >= family.count / 2:
            family.count *= 2.0 if work < WORK / 4 else 1.5 if work < WORK else 1.2
