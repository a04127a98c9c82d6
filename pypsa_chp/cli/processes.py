"""The command's handling of Ctrl-C, and the worker processes of a rolled run."""

import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from pypsa_chp.errors import PricingError
from pypsa_chp.progress import announcing

_CONNECT_SECONDS = 10


def interruptible() -> AbstractContextManager[None]:
    """Let Ctrl-C end the process at once. No output file may be open meanwhile.

    Python handles a signal only between bytecodes, so never during a solver's call. The operating
    system's default action does not wait.
    """
    return _on_interrupt(signal.SIG_DFL)


@contextmanager
def raising_after_hull_prices() -> Iterator[None]:
    """Once the search for a schedule begins, let the first Ctrl-C raise `KeyboardInterrupt`.

    The hull prices are known by then, and `price` attaches them to the exception. A second Ctrl-C
    ends the process at once, as elsewhere within `interruptible`.
    """

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        raise KeyboardInterrupt

    with ExitStack() as stack:

        def begin(stage: str) -> None:
            if stage == "schedule":
                stack.enter_context(_on_interrupt(interrupt))

        with announcing(begin):
            yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C until the block ends, since xarray can deadlock if a write is interrupted."""
    received = []
    with _on_interrupt(lambda *_: received.append(True)):
        yield
    if received:
        raise KeyboardInterrupt


@contextmanager
def _on_interrupt(action: Any) -> Iterator[None]:
    """Handle SIGINT by `action` within the block.

    Nothing changes off the main thread, or if SIGINT is ignored or handled outside Python.
    """
    usual = signal.getsignal(signal.SIGINT)
    if usual in (signal.SIG_IGN, None) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, action)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@contextmanager
def executor(jobs: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield the executor for `price_rolling`: a Dask client, a process pool, or None."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client
    elif jobs is not None and jobs > 1:
        # After Ctrl-C, Python's resource tracker cleans up the pool and would warn that it did.
        os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
        # A forked worker would inherit the locks of the solvers' threads without the threads.
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise PricingError("--scheduler needs Dask. Run `pip install distributed`.") from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PricingError(f"Cannot reach a Dask scheduler at {address}: {error}") from error


def _start_worker() -> None:
    """Silence a worker's logs, and make it end on Ctrl-C or with its parent."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
