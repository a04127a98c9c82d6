"""Check the command's output paths, write the result to them, and print it."""

import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from pypsa_chp.cli import console, processes
from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import atomic


def check_paths(arguments: Namespace) -> None:
    """Refuse outputs that cannot be written, or would replace an input or each other."""
    given = vars(arguments)
    inputs = {"the input": given.get("source"), "--reserves": given.get("reserves")}
    taken = {Path(path).expanduser().resolve(): role for role, path in inputs.items() if path}
    for name in ("output", "network_out", "report", "csv", "checkpoint"):
        if (path := given.get(name)) is None:
            continue
        check = atomic.check_folder if name in ("csv", "checkpoint") else atomic.check_file
        flag, target = f"--{name.replace('_', '-')}", check(path)
        if target in taken:
            raise PricingError(f"{flag} and {taken[target]} are both {path}. Choose another path.")
        if name in ("output", "network_out") and target.suffix.lower() in (".html", ".csv"):
            raise PricingError(f"{flag} writes NetCDF, not {path}. See --report and --csv.")
        if name == "report" and target.suffix.lower() == ".nc":
            raise PricingError(f"The report is HTML, so it cannot be {path}.")
        taken[target] = flag


def deliver(arguments: Namespace, result: xr.Dataset, n: Any, title: str) -> None:
    """Write and print a result, and raise if any output failed. `n` is its network, or None."""
    # Files come first, so that a closed terminal or pipe cannot lose the result.
    written, failures = _write(arguments, result, n, title)
    _show(arguments, result, title, written)
    if failures:
        raise PricingError(" ".join(failures))


def rescue_hull_prices(arguments: Namespace, error: BaseException, title: str) -> None:
    """Write and print the hull prices that a failed `price` has attached to its exception."""
    result = getattr(error, "result", None)  # other libraries' exceptions may have one too
    if not isinstance(result, xr.Dataset) or result.attrs.get("schedule_source") != "none":
        return
    # A failed run has assigned nothing to the network, so that is not written.
    written, failures = _write(arguments, result, None, title)
    if written:
        paths = ", ".join(written)
        text = f"Only the hull prices are kept, in {paths}: no schedule, LMPs or uplift."
    elif failures:
        text = "The hull prices were found, but could not be written."
    else:
        text = "The hull prices were found, but not saved. That takes -o, --csv or --report."
    console.say("warning", text)
    for failure in failures:
        console.say("error", failure)
    with suppress(BrokenPipeError):  # the run's own failure is the one to report
        _show(arguments, result, title, written)


def _show(arguments: Namespace, result: xr.Dataset, title: str, written: list[str]) -> None:
    if not arguments.quiet:
        console.show_result(result, title)
        if written:
            console.show(f"Wrote {', '.join(written)}.")


def _write(
    arguments: Namespace, result: xr.Dataset, n: Any, title: str
) -> tuple[list[str], list[str]]:
    """Write each output even if another fails. Return the paths written and the error messages."""
    network_out = None if n is None else arguments.network_out
    writers: list[tuple[str | None, Callable[[str], None]]] = [
        (vars(arguments).get("output"), lambda path: _write_netcdf(result.to_netcdf, path)),
        (network_out, lambda path: _write_netcdf(n.export_to_netcdf, path)),
        (arguments.csv, result.chp.to_csv),
        (arguments.report, lambda path: result.chp.to_html(path, title=f"Prices: {title}")),
    ]
    written, failures = [], []
    for path, write in writers:
        if path is not None:
            try:
                write(path)
                written.append(path)
            except PricingError as error:
                failures.append(str(error))
            except Exception as error:
                if arguments.verbose:
                    traceback.print_exc()
                failures.append(f"Cannot write {path}: {type(error).__name__}: {error}.")
    return written, failures


def _write_netcdf(export: Callable[[Path], object], path: str) -> None:
    with atomic.new_file(path) as draft, processes.uninterrupted():
        try:
            export(draft)
        except RuntimeError as error:
            raise PricingError(f"Cannot write {path}: {error}.") from error
