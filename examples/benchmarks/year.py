"""Price a year of daily markets, and report how the workers' memory develops.

python examples/benchmarks/year.py [--days 365] [--jobs 1]
"""

import argparse
import multiprocessing
import time
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

import pypsa_chp


def peak_megabytes() -> float:
    """Return this process's peak memory. Unlike `getrusage`, it is not inherited (Linux only)."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def measured(function, payload):
    return function(payload), peak_megabytes()


class MeasuringPool(ProcessPoolExecutor):
    """Notes the worker's peak memory after each window."""

    def __init__(self, jobs):
        super().__init__(jobs, multiprocessing.get_context("spawn"))
        self.peaks = []

    def submit(self, function, payload):
        outer = Future()

        def finish(inner):
            if inner.exception():
                outer.set_exception(inner.exception())
            else:
                self.peaks.append(inner.result()[1])
                outer.set_result(inner.result()[0])

        super().submit(measured, function, payload).add_done_callback(finish)
        return outer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--mip-gap", type=float, default=1e-2)
    arguments = parser.parse_args()
    n = pypsa_chp.examples.day_ahead(arguments.days)
    start = time.perf_counter()
    with MeasuringPool(arguments.jobs) as pool:
        result = pypsa_chp.price_rolling(n, 24, executor=pool, mip_gap=arguments.mip_gap)
    print(f"{arguments.days} days in {time.perf_counter() - start:.0f} s")
    for day in sorted({min(day, arguments.days) for day in (1, 7, 30, 90, 180, arguments.days)}):
        print(f"worker's peak memory after day {day}: {max(pool.peaks[:day]):.0f} MB")
    print(f"main process's peak memory: {peak_megabytes():.0f} MB")
    print(f"worst certificate gap: {result.certificate_gap.item():.1e}")
    print(result.chp.summary().to_string())


if __name__ == "__main__":
    main()
