"""Check the command's output paths, write the result to them, and print it."""

import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from pypsa_chp.cli import console, processes
from pypsa_chp.cli.result_workbook import write_result
from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import atomic, hdf5
from pypsa_chp.io.spreadsheets import workbook
from pypsa_chp.views.netting import Netting, calendar_days, make_whole

_WORKBOOK = ".xlsx"
_OTHER_SPREADSHEETS = (".xls", ".xlsm", ".xlsb", ".ods")
_HDF5 = (".h5", ".hdf5")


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
        _check_suffix(flag, path)
        taken[target] = flag


def _suffix(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _check_suffix(flag: str, path: str) -> None:
    """Refuse a name that promises another format than the flag writes."""
    suffix = _suffix(path)
    if suffix in _OTHER_SPREADSHEETS:
        raise PricingError(f"{flag} cannot write {path}. Name a workbook {_WORKBOOK}.")
    if flag in ("--csv", "--checkpoint") and suffix == _WORKBOOK:
        raise PricingError(f"{flag} writes a folder, not {path}. -o writes a workbook.")
    if flag in ("--output", "--network-out") and suffix in (".html", ".csv"):
        raise PricingError(
            f"{flag} writes NetCDF or a workbook, not {path}. See --report and --csv."
        )
    if flag == "--report" and suffix == ".nc":
        raise PricingError(f"The report is HTML, so it cannot be {path}.")
    if flag == "--network-out" and suffix in _HDF5:
        hdf5.require_pytables(path)


def check_network(arguments: Namespace, n: Any) -> None:
    """Refuse, before any solve, the outputs that this network cannot give."""
    if arguments.netting == "day":
        calendar_days(n.snapshots)
    path = arguments.network_out
    if _suffix(path) in (_WORKBOOK, *_HDF5) and n.has_scenarios:
        raise PricingError(f"Cannot write {path}: PyPSA keeps scenarios only in NetCDF.")
    if _suffix(path) == _WORKBOOK:
        workbook.check_exportable(n, path)


def check_nettable(result: xr.Dataset, netting: Netting) -> None:
    """Refuse a netting that the result cannot give."""
    if netting != "horizon":
        make_whole(result, netting)


def deliver(arguments: Namespace, result: xr.Dataset, n: Any, title: str) -> None:
    """Write and print a result, and raise if any output failed. `n` is its network, or None."""
    netting, refusals = arguments.netting, []
    try:
        check_nettable(result, netting)
    except PricingError as error:
        netting, refusals = "horizon", [f"{error} The outputs are netted over the horizon instead."]
    # Files come first, so that a closed terminal or pipe cannot lose the result.
    written, failures = _write(arguments, result, n, title, netting)
    _show(arguments, result, title, netting, written)
    if refusals or failures:
        raise PricingError(" ".join(refusals + failures))


def rescue_hull_prices(arguments: Namespace, error: BaseException, title: str) -> None:
    """Write and print the hull prices that a failed `price` has attached to its exception."""
    result = getattr(error, "result", None)  # other libraries' exceptions may have one too
    if not isinstance(result, xr.Dataset) or result.attrs.get("schedule_source") != "none":
        return
    # A failed run has assigned nothing to the network, so that is not written.
    written, failures = _write(arguments, result, None, title, "horizon")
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
        _show(arguments, result, title, "horizon", written)


def _show(
    arguments: Namespace, result: xr.Dataset, title: str, netting: Netting, written: list[str]
) -> None:
    if not arguments.quiet:
        console.show_result(result, title, netting)
        if written:
            console.show(f"Wrote {', '.join(written)}.")


def _write(
    arguments: Namespace, result: xr.Dataset, n: Any, title: str, netting: Netting
) -> tuple[list[str], list[str]]:
    """Write each output even if another fails. Return the paths written and the error messages."""
    output = vars(arguments).get("output")
    network_out = None if n is None else arguments.network_out
    to_workbook = partial(_write_file, partial(write_result, result, title, netting))
    to_netcdf = partial(_write_file, result.to_netcdf)
    to_html = partial(result.chp.to_html, title=f"Prices: {title}", netting=netting)
    writers: list[tuple[str | None, Callable[[str], None]]] = [
        (output, to_workbook if _suffix(output) == _WORKBOOK else to_netcdf),
        (network_out, partial(_write_network, n)),
        (arguments.csv, partial(result.chp.to_csv, netting=netting)),
        (arguments.report, to_workbook if _suffix(arguments.report) == _WORKBOOK else to_html),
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


def _write_network(n: Any, path: str) -> None:
    if _suffix(path) == _WORKBOOK:
        _write_file(partial(workbook.write_workbook, n), path)
    else:
        _write_file(n.export_to_hdf5 if _suffix(path) in _HDF5 else n.export_to_netcdf, path)


def _write_file(export: Callable[[Path], object], path: str) -> None:
    # A large workbook takes minutes, and unlike the HDF5 library its writer can be interrupted.
    guard = nullcontext() if _suffix(path) == _WORKBOOK else processes.uninterrupted()
    with atomic.new_file(path) as draft, guard:
        try:
            export(draft)
        except RuntimeError as error:
            raise PricingError(f"Cannot write {path}: {error}.") from error
