"""The command's flags."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from pypsa_chp.errors import PricingError
from pypsa_chp.io import pglib
from pypsa_chp.options import CLEARINGS
from pypsa_chp.schemes import RULES
from pypsa_chp.views.netting import Netting, check_netting


class UsageError(Exception):
    """A flag is unknown, has a bad value, or needs another."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises `UsageError` instead of exiting."""

    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags. A keyword of `price` that is not given is None, and keeps its default."""
    parser = _Parser(prog="pypsa-chp", description="Convex hull prices for PyPSA networks.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('pypsa-chp')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        add = sub.add_argument
        add("-q", "--quiet", action="store_true", help="print only warnings and errors")
        add("-v", "--verbose", action="store_true", help="print logs and tracebacks")
        return sub

    price = command("price", "price a network and compare the schemes")
    network = price.add_argument(
        "source",
        metavar="NETWORK",
        help="PyPSA's NetCDF, HDF5, Excel workbook or CSV folder, JSON of pglib-uc or "
        "UnitCommitment.jl, a pglib-uc name such as rts_gmlc/2020-07-06, or an order book",
    )
    network.required = False  # a flag before it may have taken it, see `_take_back_network`
    demo = command("demo", "price the built-in three-zone market")
    demo.add_argument("--days", type=_at_least(1, int), default=1, help="its length (default 1)")
    for sub in (price, demo):
        _add_outputs(sub, solves=True)
        _add_pricing(sub)
        _add_grid(sub)
        _add_rolling(sub)
    _add_model(price)
    report = command("report", "show a saved result, or write its report and tables")
    report.add_argument("source", metavar="RESULT", help="a NetCDF file written by `price -o`")
    _add_outputs(report, solves=False)

    arguments = parser.parse_args(argv)
    given = vars(arguments)  # holds only the flags of the chosen command
    if arguments.command == "price" and arguments.source is None:
        arguments.source = _take_back_network(arguments)
        if arguments.source is None:
            price.error("the following arguments are required: NETWORK")
    if isinstance(tangents := given.get("transmission_losses"), str):
        try:
            arguments.transmission_losses = _at_least(1, int)(tangents)
        except argparse.ArgumentTypeError as error:
            commands.choices[arguments.command].error(f"argument --transmission-losses: {error}")
    if given.get("schemes") is not None:
        arguments.schemes = [name for word in arguments.schemes for name in _names(word)]
    if arguments.netting != "horizon" and given.get("schedule") == "none":
        raise UsageError("--netting needs a schedule to settle, unlike --schedule none.")
    for name in ("overlap", "commit_prices", "jobs", "scheduler", "checkpoint"):
        if given.get(name) is not None and arguments.horizon is None:
            raise UsageError(f"--{name.replace('_', '-')} needs --horizon.")
    if len(given.get("ranges") or ()) % 2:
        raise UsageError("--ranges takes a snapshot and a bus for each price.")
    return arguments


def _take_back_network(arguments: argparse.Namespace) -> str | None:
    """Remove the network from the flag that has taken it for its last value, and return it.

    argparse gives a flag with a varying number of values all the words up to the next flag.
    """
    schemes, ranges = arguments.schemes or [], arguments.ranges or []
    tangents = arguments.transmission_losses
    spare = {}  # by flag, a last word that it cannot use, or can do without
    if len(schemes) > 1 and not set(_names(schemes[-1])) <= set(RULES):
        spare["schemes"] = schemes[-1]
    if len(ranges) % 2:
        spare["ranges"] = ranges[-1]
    if isinstance(tangents, str) and not tangents.isdecimal():
        spare["transmission_losses"] = tangents
    if arguments.contingencies:
        spare["contingencies"] = arguments.contingencies[-1]
    if not spare:
        return None
    flag = next((flag for flag, word in spare.items() if _exists(word)), next(iter(spare)))
    if flag == "transmission_losses":
        arguments.transmission_losses = True
    else:
        getattr(arguments, flag).pop()
    return spare[flag]


def _exists(source: str) -> bool:
    return os.path.lexists(source) or pglib.is_instance_name(source)


def _netting(text: str) -> Netting:
    """Read the value of --netting."""
    try:
        return check_netting(int(text) if text.isdecimal() else text)
    except PricingError as error:
        raise argparse.ArgumentTypeError(str(error).removesuffix(".")) from error


def _at_least(least: float, kind: type) -> Callable[[str], float]:
    """Return an argparse type for numbers of this `kind`, int or float, from `least` upwards."""

    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not value >= least:
            what = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"expected {what} of at least {least}, not {text!r}")
        return value

    return convert


def _names(text: str) -> list[str]:
    """Split a comma-separated list."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _add_outputs(parser: argparse.ArgumentParser, solves: bool) -> None:
    add = parser.add_argument_group("outputs").add_argument
    if solves:
        add("-o", "--output", metavar="FILE", help="the result: NetCDF, or a workbook if .xlsx")
        add(
            "--network-out",
            metavar="FILE",
            help="the network with its schedule and prices: NetCDF, or by its name .xlsx or .h5",
        )
    flags = ["--report"] if solves else ["-o", "--report"]
    add(*flags, metavar="FILE.html", help="a report that works offline, or a workbook if .xlsx")
    add("--csv", metavar="DIR", help="the result, as CSV tables")
    add(
        "--netting",
        type=_netting,
        default="horizon",
        metavar="PERIOD",
        help="net the losses behind make-whole payments over the horizon (default), each day, "
        "each cycle, or this many snapshots",
    )


def _add_pricing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("pricing").add_argument
    number = _at_least(0, float)
    add(
        "--schemes",
        nargs="+",
        metavar="NAME",
        help=f"any of {', '.join(RULES)} (default lmp,chp)",
    )
    add("--method", choices=["exact", "primal"], help="how to find hull prices (default exact)")
    add("--ramp-window", type=int, choices=[1, 2, 3], help="for --method primal (default 3)")
    add(
        "--schedule",
        choices=["auto", "solve", "stored", "none"],
        help="which schedule to settle; none gives hull prices only (default auto)",
    )
    add("--clearing", choices=CLEARINGS, help="how to choose the schedule (default least_cost)")
    add("--mip-gap", type=number, metavar="GAP", help="to prove (default 1e-4, or until a stall)")
    add("--schedule-effort", type=number, metavar="FACTOR", help="before a stall (default 1)")
    add("--schedule-time-limit", type=number, metavar="SECONDS", help="(default 300)")
    add("--tolerance", type=number, metavar="GAP", help="of the certificate (default 1e-7)")
    add("--time-limit", type=number, metavar="SECONDS", help="for the prices (default none)")
    add("--ties", choices=["any", "even"], help="which of many optimal prices (default any)")
    add(
        "--ranges",
        nargs="*",
        metavar="SNAPSHOT BUS",
        help="find the least and greatest optimal price at these places; with none, at all",
    )
    add("--reserves", metavar="FILE.toml", help="buy these reserves, and not the network file's")
    add("--solver", dest="solver_name", metavar="NAME", help="as solver_name in n.optimize")


def _add_grid(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("grid").add_argument
    add(
        "--contingencies",
        nargs="*",
        metavar="BRANCH",
        help="withstand the outage of these lines, or of branches named as Transformer/NAME; "
        "with no name, or `all`, of every branch that does not split the network",
    )
    add(
        "--transmission-losses",
        nargs="?",
        const=True,
        metavar="TANGENTS",
        help="count losses as n.optimize does: by secants, or by this many tangents",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--no-reserves", action="store_true", help="leave out the network file's reserves")
    add("--no-contingencies", action="store_true", help="leave out the network file's outages")
    add("--multi-investment-periods", action="store_true", help="as in n.optimize")


def _add_rolling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("rolling horizon")
    add = group.add_argument
    add("--horizon", type=_at_least(1, int), metavar="N", help="snapshots in each window")
    add("--overlap", type=_at_least(0, int), metavar="N", help="shared with the next (default 0)")
    add(
        "--commit-prices",
        action="store_true",
        default=None,
        help="price each window given the prices realised before it",
    )
    add("--checkpoint", metavar="DIR", help="keep finished windows here, and resume from them")
    workers = group.add_mutually_exclusive_group().add_argument
    workers("--jobs", type=_at_least(1, int), metavar="N", help="price windows in N processes")
    workers("--scheduler", metavar="ADDRESS", help="price windows on this Dask cluster")
