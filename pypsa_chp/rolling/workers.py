"""Run jobs here or on an executor, redoing those whose worker was lost."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any

from pypsa_chp.errors import PricingError
from pypsa_chp.rolling.checkpoint import Checkpoint
from pypsa_chp.rolling.job import Job, Outcome, run_job

logger = logging.getLogger("pypsa_chp")

ATTEMPTS = 3
IN_FLIGHT = 64  # windows handed out at once, which bounds what a long run holds in memory


@dataclass
class _Ticket:
    """A packed job, with the executor that has it and how often it was handed out."""

    key: int
    payload: bytes
    executor: Any = None
    attempts: int = 0


class Workers:
    """Runs jobs on an executor, unless a checkpoint has them. Use it as a context manager."""

    def __init__(self, executor: Any, checkpoint: Checkpoint | None) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise PricingError("executor must be a concurrent.futures executor or a Dask client.")
        self._executor = executor
        self._checkpoint = checkpoint
        self._own_pools: list[ProcessPoolExecutor] = []
        self._pending: dict[Future[Outcome], _Ticket] = {}

    def __enter__(self) -> Workers:
        return self

    def _cancel(self) -> None:
        for future in self._pending:
            future.cancel()
        self._pending.clear()

    def __exit__(self, *_: object) -> None:
        self._cancel()
        for pool in self._own_pools:
            pool.shutdown(wait=False, cancel_futures=True)

    def run(
        self, stage: str | None, keys: Iterable[int], prepare: Callable[[int], Job]
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield the outcomes of independent windows, as they finish.

        Those of a named `stage` are kept in the checkpoint, and taken from it.
        """
        missing = []
        for key in keys:
            folder = self._checkpoint
            if stage and folder and (outcome := folder.load(stage, key, prepare)):
                yield key, outcome
            else:
                missing.append(key)
        self._cancel()  # what an earlier stage left, if it stopped at its first answer
        for key, outcome in self._compute(iter(missing), prepare):
            if stage and self._checkpoint:
                self._checkpoint.save(stage, key, outcome)
            yield key, outcome

    def _compute(
        self, keys: Iterator[int], prepare: Callable[[int], Job]
    ) -> Iterator[tuple[int, Outcome]]:
        if self._executor is None:
            yield from ((key, run_job(prepare(key))) for key in keys)
            return
        while True:
            for key in islice(keys, IN_FLIGHT - len(self._pending)):
                self._submit(_Ticket(key, prepare(key).packed()))
                if any(future.done() for future in self._pending):
                    break  # record what has finished before handing out more
            if not self._pending:
                return
            done, _ = wait(self._pending, return_when=FIRST_COMPLETED)
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                ticket = self._pending.pop(future)
                try:
                    outcome = future.result()
                except PricingError:
                    raise
                except Exception as error:
                    self._retry(ticket, error)
                else:
                    yield ticket.key, outcome

    def _submit(self, ticket: _Ticket) -> None:
        ticket.executor = self._executor
        ticket.attempts += 1
        try:
            self._pending[self._executor.submit(run_job, ticket.payload)] = ticket
        except RuntimeError as error:
            self._retry(ticket, error)

    def _retry(self, ticket: _Ticket, error: Exception) -> None:
        if ticket.attempts >= ATTEMPTS:
            raise PricingError(
                f"Window {ticket.key + 1} failed {ATTEMPTS} times, last with {error!r}."
            ) from error
        logger.warning("Redoing window %d after %r.", ticket.key + 1, error)
        broken = isinstance(error, BrokenExecutor) and ticket.executor is self._executor
        if broken and isinstance(self._executor, ProcessPoolExecutor):
            # One killed process makes a pool unusable for good, so carry on with a like one.
            size, context = (
                getattr(self._executor, a, None) for a in ("_max_workers", "_mp_context")
            )
            self._executor = ProcessPoolExecutor(size, context)
            self._own_pools.append(self._executor)
        self._submit(ticket)
