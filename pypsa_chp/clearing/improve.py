"""Improve a point by attempts in neighbourhoods, two at a time.

Outcomes are taken in the order in which the attempts were set up, and only work is counted, never
seconds. So the course of the search depends neither on the machine nor on its number of cores.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.clearing.attempt import Ground, Outcome
from pypsa_chp.clearing.board import Board, Point
from pypsa_chp.clearing.neighbourhoods import MARGIN, Neighbourhoods, Window
from pypsa_chp.solvers.effort import Effort
from pypsa_chp.solvers.solver import Deadline
import os,time

UNDER_WAY = 3  # attempts; one more than run, so that no core waits for the other
TRACE=os.environ.get("T")
WORK=float(os.environ.get("WORK",1.5))
LOG=[]


@dataclass
class Shape:
    """A kind of neighbourhood, which grows while its MILPs are easy."""

    length: int
    count: float
    reach: float = 1.0
    work: float = 0.0
    gain: float = 0.0


@dataclass(frozen=True)
class _Plan:
    window: Window
    decisions: Array
    shape: Shape | None = None
    reach: float = 1.0
    dives: object = None


class Improver:
    def __init__(self, ground: Ground, places: Neighbourhoods, board: Board, gap: float, floor: float) -> None:
        self._ground, self._places, self._board, self._gap = ground, places, board, gap
        self._random = np.random.default_rng(0)
        count, self._floor = places.n_snapshots, floor
        lengths = sorted({min(length, count) for length in eval(os.environ.get("LEN","(4, 8, 16, 32, 96)"))})
        self._shapes = [Shape(length, 120) for length in lengths]
        self._urgent: deque[_Plan] = deque()
        self._sweep = deque(self._windows(int(np.clip(40 * count / max(places._guide.fractional, 1), 2, 4))))
        self._repairs = 0
        self._turn = 0

    def _windows(self, length):
        count = self._places.n_snapshots
        windows = [Window(first, min(first + length, count)) for first in range(0, count, length)]
        stride = -(-(length + 2 * MARGIN + 1) // length)
        return [window for first in range(stride) for window in windows[first::stride]]

    def _next(self) -> _Plan:
        best, places, random = self._board.best, self._places, self._random
        if self._urgent:
            return self._urgent.popleft()
        if self._sweep:
            window = self._sweep.popleft()
            return _Plan(window, places.decisions(best.x, window, 60, np.inf, 0.0), reach=float(os.environ.get("REACH",3)))
        count = places.n_snapshots
        if len(short := places.short_snapshots(best.x)):
            self._repairs += 1
            growth = 1 + self._repairs / (2 + len(short))
            if 0:
                w=Window(0, count)
                return _Plan(w, places.decisions(best.x, w, int(places._guide.fractional*float(os.environ.get("CU",2))), np.inf, 0.0), reach=float(os.environ.get("RR",1.5)), dives=places.sizes())
            at, length = short[5 * self._repairs % len(short)], int(2 * growth)
            window = Window(0, count) if at < 0 else Window(max(at - length, 0), min(at + length, count))
            return _Plan(window, places.decisions(best.x, window, int(300 * growth), np.inf, 0.5), reach=3*growth)
        shape = min(self._shapes, key=lambda s: s.work)
        shape.work += 0.2
        first = int(np.clip(random.integers(-shape.length // 2, count - shape.length // 2), 0, count - shape.length))
        window = Window(first, first + shape.length)
        decisions = places.decisions(best.x, window, int(shape.count), best.cost - self._floor, 1.0)
        return _Plan(window, decisions, shape)

    def run(self, is_done: Callable[[], bool], deadline: Deadline) -> None:
        board, stop = self._board, threading.Event()
        under_way: deque[tuple[_Plan, Point, Future[Outcome]]] = deque()
        pool = ThreadPoolExecutor(2)
        self.t0=time.time()
        try:
            while not is_done():
                while len(under_way) < UNDER_WAY:
                    plan, start = self._next(), board.best
                    free = self._places.free(start.x, plan.window, plan.decisions, plan.reach)
                    keys = self._places.limits_in(plan.window, board.limits)
                    def job(*a):
                        t=time.thread_time();o=self._ground.attempt(*a);t=time.thread_time()-t
                        LOG.append((t,a[-2].log));return o,t,a[-2].log
                    under_way.append((plan, start, pool.submit(job, start, free, keys, max(self._gap, min(board.gap / 100, 1e-4)), deadline, Effort(stop), plan.dives)))
                plan, start, future = under_way.popleft()
                outcome,t,log=future.result()
                before=board.best.cost
                self._take(plan, start, outcome)
                if TRACE and (TRACE=='2' or before>board.best.cost): print(f"{time.time()-self.t0:5.1f} W{board.work:5.1f} {plan.window.first}-{plan.window.stop} n{len(plan.decisions)} {'S' if plan.shape else '-'} t{t:.2f} w{outcome.work:.2f} {outcome.is_exhausted:d} {log[:1]}x{len(log)} k{len(board.limits)} g{start.cost-outcome.point.cost if outcome.point else 0:.0f} {board.best.cost:.0f} {board.gap:.2e}",flush=True)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def _take(self, plan: _Plan, start: Point, outcome: Outcome) -> None:
        board, found = self._board, outcome.point
        if (shape := plan.shape) is not None:
            shape.work += outcome.work
            easy = outcome.work < WORK and len(plan.decisions) >= int(shape.count) / 1.5
            shape.count = max(shape.count * (1.25 if easy and outcome.is_exhausted else 1 if outcome.work < WORK else 0.8), 20)
        if found is not None:
            if board.best is start:
                board.offer(found)
            elif (both := self._ground.combined(board.best, start, found)) is not None and both.cost < min(board.best.cost, found.cost):
                board.offer(both)
            else:
                integer = self._ground.program.integer
                other = board.best
                board.offer(found)
                loser = other if board.best is found else found
                changed = np.flatnonzero(integer & (loser.x != start.x) & (loser.x != board.best.x))
                if len(changed) or not start.is_schedule:
                    window = self._places.window_of(changed) if len(changed) else plan.window
                    self._urgent.append(_Plan(window, changed, reach=plan.reach))
        board.record(work=outcome.work, limits=outcome.limits)
