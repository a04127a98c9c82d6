"""How kernels are compiled, and on how many threads work may run."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from typing import Any

import numba

from pypsa_chp.kernel_cache import CheckedCache

# Compiled code allocates nothing, so it can do without reference counting, which would take most
# of its running time and much of the compiling.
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

POLL_SECONDS = 0.02


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the code on disk if that is possible."""
    compiled = numba.njit(**OPTIONS)(function)
    # With NUMBA_DISABLE_JIT nothing is compiled, and there may be no folder to write to.
    if compiled is not function:
        with suppress(RuntimeError, OSError):
            compiled._cache = CheckedCache(compiled)  # noqa: SLF001 (what `cache=True` sets)
    return compiled


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_threads(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Do the work on each item, side by side. It must release the GIL for that to pay."""
    threads = min(len(items), cores())
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        # A new thread would start without the caller's context, which holds the time limit.
        contexts = [copy_context() for _ in items]
        return list(pool.map(lambda context, item: context.run(work, item), contexts, items))


def wait_for(future: Future[Any], unless: Callable[[], bool] = lambda: False) -> bool:
    """Wait for work in another thread, and heed Ctrl-C. Return whether it is done."""
    # A signal that reaches another thread does not end a wait without a timeout.
    while not (future.done() or unless()):
        wait([future], timeout=POLL_SECONDS)
    return future.done()
