"""Take the results of parallel sub-MIPs in an order that does not depend on the machine.

That is the order in which they would finish on `THREADS` threads, if each took as long as its
deterministic work. In the order of submission, one long sub-MIP would leave the other thread idle.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass

from pypsa_chp.commitment.incumbent import IntegerPoint
from pypsa_chp.commitment.lns.selection import Neighbourhood
from pypsa_chp.commitment.lns.sub_mip import SubMip
from pypsa_chp.commitment.thread_pool import THREADS
from pypsa_chp.compiling import POLL_SECONDS


@dataclass
class Submitted:
    """A sub-MIP on the thread pool."""

    neighbourhood: Neighbourhood
    sub_mip: SubMip
    future: Future[IntegerPoint | None]
    begins: float  # on the clock of work

    @property
    def reached(self) -> float:
        """How far it has come on that clock. This only rises, and is final once it is done."""
        return self.begins + self.sub_mip.work


class WorkOrder:
    """The sub-MIPs that are `pending`. The first `THREADS` count as running, and the rest wait."""

    def __init__(self) -> None:
        self.pending: list[Submitted] = []
        self._now = 0.0

    def add(
        self, neighbourhood: Neighbourhood, sub_mip: SubMip, future: Future[IntegerPoint | None]
    ) -> None:
        self.pending.append(Submitted(neighbourhood, sub_mip, future, self._now))

    def take(self, is_late: Callable[[], bool]) -> Submitted | None:
        """Wait for the next to finish. Once it `is_late`, take any that is done, or else None."""
        while True:
            running = self.pending[:THREADS]
            # What is done is noted first, so that the work which is read afterwards is final.
            done = [i for i, job in enumerate(running) if job.future.done()]
            first = min(range(len(running)), key=lambda i: running[i].reached)
            if first in done:
                return self._finish(first)
            if is_late():
                return self._finish(done[0]) if done else None
            busy = [job.future for i, job in enumerate(running) if i not in done]
            wait(busy, POLL_SECONDS, FIRST_COMPLETED)

    def _finish(self, position: int) -> Submitted:
        finished = self.pending.pop(position)
        self._now = finished.reached
        for waiting in self.pending[THREADS - 1 :]:
            waiting.begins = self._now
        return finished
