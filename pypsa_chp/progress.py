"""A progress line that names the stage and its gap."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
from tqdm import tqdm

_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)
_line: ContextVar[tqdm | None] = ContextVar("line", default=None)  # of the stage that is shown
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)

BAR_AFTER_SECONDS = 0.5
T = TypeVar("T")


@contextmanager
def timing() -> Iterator[dict[str, float]]:
    """Collect the seconds spent in each stage, by name, not counting the stages within it."""
    seconds: dict[str, float] = {}
    token = _seconds.set(seconds)
    try:
        yield seconds
    finally:
        _seconds.reset(token)


@contextmanager
def announcing(listener: Callable[[str], None]) -> Iterator[None]:
    """Tell the listener the name of each stage that begins."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def wanted(progress: bool | None) -> bool:
    """Tell whether to show progress. By default it is shown in a terminal or a notebook."""
    if progress is not None:
        return progress
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _in_notebook() -> bool:
    """Tell whether this process is a Jupyter kernel. Scripts may import ipykernel as well."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def stage(name: str, progress: bool | None) -> Iterator[Callable[..., None]]:
    """Show a stage for as long as the block runs. Yields a function of the gap and the cost."""
    if (listener := _listener.get()) is not None:
        listener(name)
    seconds = _seconds.get()
    began = time.perf_counter() - sum((seconds or {}).values())
    layout = "{desc} [{elapsed}{postfix}]"
    with tqdm(desc=name, bar_format=layout, leave=False, disable=not wanted(progress)) as line:

        def report(gap: float, cost: float = np.inf) -> None:
            text = f"gap {gap:.1e}" if np.isfinite(gap) else "no gap yet"
            line.set_postfix_str(f"cost {cost:,.0f}, {text}" if np.isfinite(cost) else text, False)
            line.update()

        token = _line.set(None if line.disable else line)
        try:
            yield report
        finally:
            _line.reset(token)
    if seconds is not None:
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - sum(seconds.values()) - began


def note(text: str) -> None:
    """Show a text beside the present stage, for work that has no gap to report."""
    if (line := _line.get()) is not None:
        line.set_postfix_str(text, False)
        line.update()


def counting(items: Iterable[T], name: str, count: int | None = None) -> Iterable[T]:
    """Go through the items, with a bar below the stage that is shown if they take a while."""
    if _line.get() is None:
        return items
    return tqdm(items, desc=name, total=count, leave=False, delay=BAR_AFTER_SECONDS)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Mute the routine messages of PyPSA and linopy about a model that the user never sees."""
    loggers = [logging.getLogger(name) for name in ("linopy", "pypsa.optimization")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
