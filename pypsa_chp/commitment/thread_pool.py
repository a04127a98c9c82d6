"""The threads on which a search for a schedule solves its MILPs."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

from pypsa_chp.solvers.work_limit import WorkLimit

LANES = 2
T = TypeVar("T")


class Lanes:
    """Leaving the block calls off whatever still runs, and does not wait for it."""

    def __init__(self) -> None:
        self._pool, self._stop = ThreadPoolExecutor(LANES), threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def work_limit(self, budget: float = math.inf) -> WorkLimit:
        return WorkLimit(self._stop, budget)

    def submit(self, work: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._pool.submit(work, *arguments)
