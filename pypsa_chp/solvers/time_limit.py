"""The time limit of a search for prices, which holds for every solve that the search makes.

A search has dozens of kinds of solves, in the master, the oracles and the set of optimal prices.
None is told the limit. Each back end asks `seconds_left`, and raises `TimeLimitError` rather than
return an unfinished answer. The search catches that where it has a valid result to fall back on.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from pypsa_chp.errors import PricingError

# Without first prices there is no result at all, so each solve that they need gets at least this.
GRACE_SECONDS = 5.0
# The first iteration and an upper bound share this part of the limit beyond it, or these seconds.
OVERTIME_SHARE, LEAST_OVERTIME = 0.1, 1.0

_end: ContextVar[float] = ContextVar("end", default=math.inf)  # on the monotonic clock
_running: ContextVar[TimeLimit | None] = ContextVar("running", default=None)


class TimeLimitError(PricingError):
    """`time_limit` has passed. This reaches the user only if there are no prices to return."""


class TimeLimit:
    """The seconds of one search, which may be spent in several parts. None is no limit."""

    def __init__(self, seconds: float | None) -> None:
        self._left = math.inf if seconds is None else float(seconds)
        self.overtime = max(OVERTIME_SHARE * self._left, LEAST_OVERTIME)  # what is left of it

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count the block's time, and stop its solves when the seconds are spent."""
        token = _running.set(self)
        try:
            with _ending_in(self._left):
                try:
                    yield
                finally:
                    self._left = seconds_left()
        finally:
            _running.reset(token)


@contextmanager
def _ending_in(seconds: float) -> Iterator[None]:
    token = _end.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _end.reset(token)


def with_grace() -> AbstractContextManager[None]:
    """Let a block that first prices need go on beyond the limit, for `GRACE_SECONDS` from now."""
    return _ending_in(max(seconds_left(), GRACE_SECONDS))


@contextmanager
def with_overtime() -> Iterator[None]:
    """Let a block that makes a result better go on beyond the limit, while the overtime lasts."""
    limit = _running.get() or TimeLimit(None)
    with _ending_in(seconds_left() + limit.overtime):
        try:
            yield
        finally:
            limit.overtime = min(limit.overtime, seconds_left())


def without_time_limit() -> AbstractContextManager[None]:
    return _ending_in(math.inf)


def seconds_left() -> float:
    """Return the time that the present search has left; infinite outside of one."""
    return max(_end.get() - time.monotonic(), 0.0)


def out_of_time() -> TimeLimitError:
    return TimeLimitError("No prices were found within time_limit. Raise it, or pass None.")


def check_time() -> float:
    """Return the seconds left, or raise `TimeLimitError` if there are none."""
    if not (seconds := seconds_left()):
        raise out_of_time()
    return seconds
