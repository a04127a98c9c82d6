"""The threads on which a search for a schedule solves its MILPs."""

from __future__ import annotations

import math
import threading
from concurrent.futures import ThreadPoolExecutor

from pypsa_chp.solvers.work_limit import WorkLimit

THREADS = 2  # the same on every machine, because the course of the search depends on it


class SolverThreads(ThreadPoolExecutor):
    """A thread pool that stops its solves on leaving its `with` block, and does not await them."""

    def __init__(self) -> None:
        super().__init__(THREADS)
        self._stop = threading.Event()

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self.shutdown(wait=False, cancel_futures=True)

    def work_limit(self, budget: float = math.inf) -> WorkLimit:
        """Return a deterministic work limit, through which the pool can also stop the solve."""
        return WorkLimit(self._stop, budget)
