"""Decide which neighbourhood is tried next.

First a sweep through time removes the slacks, and ever larger repairs any that it leaves. Then
spans of several lengths take turns, each kind growing while its MILPs are easy.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.incumbent import Point
from pypsa_chp.commitment.lns.neighbourhoods import MARGIN, Neighbourhoods, Span
from pypsa_chp.commitment.reduced_costs import Guide

# In one step of the sweep: its snapshots, the fractional statuses, all statuses, and its reach.
SWEEP_LENGTHS, SWEEP_FRACTIONAL, SWEEP_COUNT, SWEEP_REACH = (2, 4), 40, 60, 3.0
REPAIR_COUNT = 200
LENGTHS = (4, 8, 16, 32, 96)
FIRST_COUNT, LEAST_COUNT = 120, 20
WORK, PATIENT_WORK = 1.5, 4.0  # that one attempt should take


@dataclass
class Kind:
    length: int
    count: float = FIRST_COUNT
    spent: float = 0.0  # work; the kind that has had least goes next


@dataclass(frozen=True)
class Plan:
    span: Span
    decisions: Array
    reach: float = 1.0
    kind: Kind | None = None
    is_whole: bool = False  # whether it frees every decision that could make a cheaper schedule


class Planner:
    def __init__(self, places: Neighbourhoods, guide: Guide) -> None:
        self._places, self._floor = places, guide.hull.lower
        self._random, count = np.random.default_rng(0), places.n_snapshots
        self._kinds = [Kind(length) for length in sorted({min(n, count) for n in LENGTHS})]
        self._again: deque[Plan] = deque()
        self._repairs = np.zeros(count + 1)  # by snapshot, and for slacks without one
        length = int(np.clip(SWEEP_FRACTIONAL * count / max(guide.fractional, 1), *SWEEP_LENGTHS))
        spans = [Span(first, min(first + length, count)) for first in range(0, count, length)]
        # Spans that are under way together lie apart, so that their changes add up.
        stride = 2 + 2 * MARGIN // length
        self._sweep = deque(span for first in range(stride) for span in spans[first::stride])

    @property
    def is_sweeping(self) -> bool:
        return bool(self._sweep or self._again)

    def next(self, best: Point, busy: Sequence[Span]) -> Plan:
        """Plan an attempt, if possible away from the spans that are `busy`."""
        places = self._places
        if self._again:
            return self._again.popleft()
        if self._sweep:
            span = self._sweep.popleft()
            chosen = places.decisions(best.x, places.candidates(span, np.inf), SWEEP_COUNT)
            return Plan(span, chosen, SWEEP_REACH)
        return self._improvement(best) if best.is_schedule else self._repair(best, busy)

    def _repair(self, best: Point, busy: Sequence[Span]) -> Plan:
        places, count = self._places, self._places.n_snapshots
        short = places.short_snapshots(best.x)
        crowding = sum((span.holds(short, 2 + MARGIN) for span in busy), np.zeros(len(short)))
        at = int(short[np.lexsort((self._repairs[short], crowding))[0]])
        growth = 1 + self._repairs[at] / 3
        width = int(1.5 * growth)
        self._repairs[max(at - 1, 0) : at + 2 if at >= 0 else None] += 1
        span = Span(0, count) if at < 0 else Span(max(at - width, 0), min(at + width + 1, count))
        candidates = places.candidates(span, np.inf)
        chosen = places.decisions(best.x, candidates, int(REPAIR_COUNT * growth), self._random)
        is_whole = span == Span(0, count) and len(chosen) == len(candidates)
        return Plan(span, chosen, 2 * growth, is_whole=is_whole)

    def _improvement(self, best: Point) -> Plan:
        places, count = self._places, self._places.n_snapshots
        kind = min(self._kinds, key=lambda kind: kind.spent)
        kind.spent += WORK / 10  # so that the attempts under way are of different kinds
        middle = self._random.integers(count)
        first = int(np.clip(middle - kind.length // 2, 0, count - kind.length))
        span = Span(first, first + kind.length)
        candidates = places.candidates(span, best.cost - self._floor)
        chosen = places.decisions(best.x, candidates, int(kind.count), self._random)
        is_whole = kind.length == count and len(chosen) == len(candidates)
        return Plan(span, chosen, kind=kind, is_whole=is_whole)

    def repeat(self, plan: Plan, decisions: Array) -> None:
        """Have a change made again, whose start is no longer the best point."""
        self._again.append(Plan(plan.span, decisions, plan.reach))

    def learn(self, plan: Plan, work: float, *, is_exhausted: bool, has_gained: bool) -> None:
        if (kind := plan.kind) is None:
            return
        is_full = len(plan.decisions) < int(kind.count)  # the span has no more to free
        if not has_gained:
            kind.spent += max(work, WORK) if is_full and is_exhausted else work
        # A neighbourhood that is searched to its end is not too large, even if that takes a while.
        if work > (PATIENT_WORK if is_exhausted else WORK):
            kind.count = max(kind.count * 0.75, LEAST_COUNT)
        elif is_exhausted and len(plan.decisions) >= kind.count / 2:
            kind.count *= 1.5 if work < WORK else 1.2
