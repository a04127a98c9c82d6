"""What ``price``, ``demo`` and ``report`` do."""

from __future__ import annotations

import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

import pypsa_chp
from pypsa_chp import examples
from pypsa_chp.cli import console, processes
from pypsa_chp.errors import PricingError
from pypsa_chp.io import pglib
from pypsa_chp.io.disk import atomic
from pypsa_chp.io.market import market_options
from pypsa_chp.io.network import read_network
from pypsa_chp.io.reserves_toml import read_reserves
from pypsa_chp.results.storage import open_result
from pypsa_chp.views.selection import check_result

if TYPE_CHECKING:
    import pypsa

# Flags that are keywords of `price` under the same name.
_KEYWORDS = (
    "method",
    "ramp_window",
    "schedule",
    "mip_gap",
    "schedule_time_limit",
    "tolerance",
    "time_limit",
    "solver_name",
    "ties",
)


def run(arguments: Namespace) -> None:
    """Check the outputs, get the result, then write and show it."""
    _check_outputs(arguments)
    n, prices_one_window = None, False
    try:
        with processes.interruptible():
            if arguments.command == "report":
                result = open_result(arguments.source)
                check_result(result)
            else:
                demo = arguments.command == "demo"
                n = examples.day_ahead(arguments.days) if demo else read_network(arguments.source)
                prices_one_window = arguments.horizon is None
                result = _price(n, arguments)
    except (Exception, KeyboardInterrupt) as error:
        if prices_one_window and (alone := _hull_prices_on(error)) is not None:
            _keep(arguments, alone, _title(arguments, n))
        raise
    # Files come first, so that a closed terminal or pipe cannot cost the result.
    title = _title(arguments, n)
    written, failures = _write(arguments, result, n, title)
    _show(arguments, result, title, written)
    if failures:
        raise PricingError(" ".join(failures))


def _hull_prices_on(error: BaseException) -> xr.Dataset | None:
    """Return the hull prices that `price` has left on an exception. Others have a `result` too."""
    result = getattr(error, "result", None)
    if not isinstance(result, xr.Dataset) or result.attrs.get("schedule_source") != "none":
        return None
    return result


def _keep(arguments: Namespace, alone: xr.Dataset, title: str) -> None:
    """Write the hull prices of a run that failed, and say what has become of them."""
    # The network has received nothing.
    outputs = Namespace(**vars(arguments) | {"network_out": None})
    written, failures = _write(outputs, alone, None, title)
    if written:
        text = (
            f"Only the hull prices are kept, in {', '.join(written)}: no schedule, LMPs or uplift."
        )
    elif failures:
        text = "The hull prices were found, but could not be written."
    else:
        text = "The hull prices were found, but not saved. That takes -o, --csv or --report."
    console.say("warning", text)
    for failure in failures:
        console.say("error", failure)
    with suppress(BrokenPipeError):  # the run's own failure is the one to report
        _show(arguments, alone, title, written)


def _show(arguments: Namespace, result: xr.Dataset, title: str, written: list[str]) -> None:
    if not arguments.quiet:
        console.show_result(result, title)
        if written:
            console.show(f"Wrote {', '.join(written)}.")


def _title(arguments: Namespace, n: pypsa.Network | None) -> str:
    return n.name if n is not None and "source" not in arguments else _name(arguments.source)


def _name(source: str) -> str:
    return source if pglib.is_instance_name(source) else Path(source).resolve().name


def _check_outputs(arguments: Namespace) -> None:
    """Refuse, before any solving, outputs that cannot be written or would replace something."""
    taken = {}
    if source := getattr(arguments, "source", None):
        taken[Path(source).expanduser().resolve()] = "the input"
    if reserves := getattr(arguments, "reserves", None):
        taken[Path(reserves).expanduser().resolve()] = "--reserves"
    for name, check in [
        ("output", atomic.check_file),
        ("network_out", atomic.check_file),
        ("report", atomic.check_file),
        ("csv", atomic.check_folder),
        ("checkpoint", atomic.check_folder),
    ]:
        if (path := getattr(arguments, name, None)) is None:
            continue
        flag, target = f"--{name.replace('_', '-')}", check(path)
        if target in taken:
            raise PricingError(f"{flag} and {taken[target]} are both {path}. Choose another path.")
        if name in ("output", "network_out") and target.suffix.lower() in (".html", ".csv"):
            raise PricingError(f"{flag} writes NetCDF, not {path}. See --report and --csv.")
        if name == "report" and target.suffix.lower() == ".nc":
            raise PricingError(f"The report is HTML, so it cannot be {path}.")
        taken[target] = flag


def _price(n: pypsa.Network, arguments: Namespace) -> xr.Dataset:
    options = _options(n, arguments)
    if arguments.horizon is None:
        with processes.sparing_hull_prices():
            return pypsa_chp.price(n, **options)
    with processes.executor(arguments.jobs, arguments.scheduler) as executor:
        return pypsa_chp.price_rolling(
            n,
            arguments.horizon,
            arguments.overlap or 0,
            commit_prices=bool(arguments.commit_prices),
            executor=executor,
            checkpoint=arguments.checkpoint,
            **options,
        )


def _options(n: pypsa.Network, arguments: Namespace) -> dict[str, Any]:
    given = vars(arguments)
    options = market_options(n, with_reserves=not (given.get("no_reserves") or arguments.reserves))
    options |= {name: given[name] for name in _KEYWORDS if given[name] is not None}
    if arguments.reserves is not None:
        options["reserves"] = read_reserves(arguments.reserves)
    if given.get("no_contingencies"):
        options.pop("contingencies", None)
    if arguments.schedule == "none":
        options["schedule"] = None
    if arguments.schemes is not None:
        options["schemes"] = tuple(name for names in arguments.schemes for name in names)
    if (words := arguments.ranges) is not None:
        options["ranges"] = list(zip(words[::2], words[1::2], strict=True)) or True
    if arguments.quiet:
        options["progress"] = False
    if given.get("multi_investment_periods"):
        options["multi_investment_periods"] = True
    if arguments.contingencies is not None:
        options["contingencies"] = _outages(n, arguments.contingencies)
    if (losses := arguments.transmission_losses) is not None:
        tangents = {"mode": "tangents", "segments": losses}
        options["transmission_losses"] = True if losses is True else tangents
    return options


def _outages(n: pypsa.Network, words: list[str]) -> bool | list[Any]:
    """Read branch names, which commas may separate unless they are part of one."""
    known: dict[str, Any] = {}
    for component in ("Transformer", "Line"):
        for name in n.c[component].static.index.unique("name"):
            known[name] = known[f"{component}/{name}"] = (component, name)
    if not words or (words == ["all"] and "all" not in known):
        return True
    names = [name for word in words for name in ([word] if word in known else word.split(","))]
    return [known.get(name, name) for name in names if name.strip()]


def _write(
    arguments: Namespace, result: xr.Dataset, n: pypsa.Network | None, title: str
) -> tuple[list[str], list[str]]:
    """Write each output even if another fails. Return the paths written and the failures."""
    writers: list[tuple[str | None, Callable[[str], None]]] = [
        (arguments.output, lambda path: _write_netcdf(result, path)),
        (arguments.network_out, lambda path: _write_netcdf(n, path)),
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


def _write_netcdf(content: Any, path: str) -> None:
    with atomic.new_file(path) as draft, processes.uninterrupted():
        try:
            if isinstance(content, xr.Dataset):
                content.to_netcdf(draft)
            else:
                content.export_to_netcdf(draft)
        except RuntimeError as error:
            raise PricingError(f"Cannot write {path}: {error}.") from error
