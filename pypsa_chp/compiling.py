"""Numba's decorators for the package's kernels, and helpers for work on threads.

A `kernel` is a compiled function that Python calls. It may call functions that are marked `called`,
which are compiled separately, or `inlined`. All of them release the GIL, so plain threads can run
them in parallel. None may allocate arrays: the caller passes in the workspace.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from typing import Any

import numba

from pypsa_chp.kernel_cache import CheckedCache

# `_nrt` turns off Numba's runtime. Its reference counting would take most of the kernels' running
# time, and much of the time to compile them.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

# For the functions that only kernels call.
_INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
called = numba.njit(**_INNER)
inlined = numba.njit(forceinline=True, **_INNER)

POLL_SECONDS = 0.02  # how often `wait_for` wakes up


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the code on disk if that is possible."""
    compiled = numba.njit(**OPTIONS)(function)
    # With NUMBA_DISABLE_JIT nothing is compiled, and there may be no folder to write to.
    if compiled is not function:
        with suppress(RuntimeError, OSError):
            compiled._cache = CheckedCache(compiled)  # noqa: SLF001 (what `cache=True` sets)
    return compiled


def cores() -> int:
    """Return the number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_threads(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return `work(item)` for each item, in order, from a thread pool with a thread for each core.

    This is faster than a loop only if `work` releases the GIL.
    """
    return list(as_threads_finish(work, items))


def as_threads_finish(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Do as `in_threads`, but yield each result as soon as it and those before it are ready."""
    threads = min(len(items), cores())
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        # A new thread would start without the caller's context, which holds the time limit.
        contexts = [copy_context() for _ in items]
        yield from pool.map(lambda context, item: context.run(work, item), contexts, items)


def wait_for(future: Future[Any], unless: Callable[[], bool] = lambda: False) -> bool:
    """Wait until a future is done or `unless()` is true, and return whether it is done.

    Ctrl-C interrupts the wait.
    """
    # A signal that reaches another thread does not end a wait without a timeout.
    while not (future.done() or unless()):
        wait([future], timeout=POLL_SECONDS)
    return future.done()
