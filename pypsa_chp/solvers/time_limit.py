"""Wall-clock limits: a `Deadline` for the solves that are given it, a `TimeLimit` for all solves.

A search for prices makes dozens of kinds of solves, in the master, the oracles and the set of
optimal prices. Its `TimeLimit` is passed to none of them. It stands in a context variable, where
each back end reads it by `check_time`, and raises `TimeLimitError` rather than return an unfinished
answer. The search catches that where it has a valid result to fall back on.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from pypsa_chp.errors import PricingError

# Without first prices there is no result at all, so each solve that they need gets at least this.
GRACE_SECONDS = 5.0
# The overtime, which the first iteration and an upper bound share, is this part of the time limit,
# and at least so many seconds.
OVERTIME_SHARE, LEAST_OVERTIME = 0.1, 1.0


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock, at which a solve returns what it has with status "limit"."""

    at: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        """Return the moment so many seconds from now. None is never."""
        return cls(math.inf if seconds is None else time.monotonic() + seconds)

    @property
    def left(self) -> float:
        """The seconds until then, and zero afterwards."""
        return max(self.at - time.monotonic(), 0.0)


NEVER = Deadline()

_end: ContextVar[Deadline] = ContextVar("end", default=NEVER)
_running: ContextVar[TimeLimit | None] = ContextVar("running", default=None)


class TimeLimitError(PricingError):
    """`time_limit` has passed. This reaches the user only if there are no prices to return."""


class TimeLimit:
    """The seconds of one search for prices, to be spent in one or more `running` blocks.

    None is no limit.
    """

    def __init__(self, seconds: float | None) -> None:
        self._left = math.inf if seconds is None else float(seconds)
        self.overtime = max(OVERTIME_SHARE * self._left, LEAST_OVERTIME)  # what is left of it

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count the block's time, and stop its solves when the seconds are spent."""
        with _setting(_running, self), _setting(_end, Deadline.after(self._left)):
            try:
                yield
            finally:
                self._left = seconds_left()


@contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def with_grace() -> AbstractContextManager[None]:
    """Give a block at least `GRACE_SECONDS`, even beyond the limit, since first prices need it."""
    return _setting(_end, Deadline.after(max(seconds_left(), GRACE_SECONDS)))


@contextmanager
def with_overtime() -> Iterator[None]:
    """Let a block that improves a result go on beyond the limit, while the overtime lasts."""
    limit = _running.get() or TimeLimit(None)
    with _setting(_end, Deadline.after(seconds_left() + limit.overtime)):
        try:
            yield
        finally:
            limit.overtime = min(limit.overtime, seconds_left())


def without_time_limit() -> AbstractContextManager[None]:
    """Let the solves in a block run to their end. Their time still counts against the limit."""
    return _setting(_end, NEVER)


def seconds_left() -> float:
    """Return what is left of the running time limit; infinite if none is running."""
    return _end.get().left


def out_of_time() -> TimeLimitError:
    return TimeLimitError("No prices were found within time_limit. Raise it, or pass None.")


def check_time() -> float:
    """Return the seconds left, or raise `TimeLimitError` if there are none."""
    if not (seconds := seconds_left()):
        raise out_of_time()
    return seconds
