"""The errors and warnings that the package raises."""

import inspect
import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from traceback import walk_stack
from typing import Any

# The packages whose frames can stand between a user's call and a warning.
_LIBRARIES = frozenset({"pypsa_chp", "pypsa", "xarray", "contextlib", "functools"})

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)
_issued: ContextVar[list[str] | None] = ContextVar("issued", default=None)


class PricingError(Exception):
    """The network cannot be priced as asked. The message names the cause.

    Attributes
    ----------
    result : xarray.Dataset or None
        The hull prices, as with `schedule=None`, if `price` had found them before it failed.
    """

    result: Any = None


class InfeasibleError(PricingError):
    """No schedule meets the constraints."""


class UnboundedError(PricingError):
    """The cost can fall without end."""


class SolverError(PricingError):
    """A solver gave up for numerical reasons."""


class PricingWarning(UserWarning):
    """The result stands, with a caveat that the message names."""


def warn(message: str) -> None:
    """Issue a `PricingWarning` at the user's line, unless warnings are being collected."""
    collected = _collector.get()
    if collected is None:
        if (issued := _issued.get()) is not None:
            issued.append(message)
        warnings.warn(message, PricingWarning, stacklevel=_users_level())
    else:
        collected.append(message)


def _users_level() -> int:
    """Return the `stacklevel`, seen from `warn`, of the nearest code that is no library's."""
    frames = walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    return next((level for level, name in enumerate(packages) if name not in _LIBRARIES), 2)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings, so that a worker can return them with its result."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


@contextmanager
def noting_warnings() -> Iterator[None]:
    """Note the warnings that are issued in the block, after those of any block around it."""
    token = _issued.set(list(_issued.get() or ()))
    try:
        yield
    finally:
        _issued.reset(token)


def noted_warnings() -> str:
    """Return the texts that `noting_warnings` has so far, each once, as a JSON list."""
    return json.dumps(list(dict.fromkeys(_issued.get() or ())))


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
