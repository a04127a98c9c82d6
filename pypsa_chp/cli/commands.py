"""Run ``price``, ``demo`` or ``report``: turn the flags into a call of the library."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

import pypsa_chp
from pypsa_chp import examples
from pypsa_chp.cli import outputs, processes
from pypsa_chp.io import pglib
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
    "clearing",
    "mip_gap",
    "schedule_effort",
    "schedule_time_limit",
    "tolerance",
    "time_limit",
    "solver_name",
    "ties",
)


def run(arguments: Namespace) -> None:
    """Check the output paths before any solve, get the result, then write and print it."""
    outputs.check_paths(arguments)
    if arguments.command == "report":
        with processes.interruptible():
            result = open_result(arguments.source)
            check_result(result)
            outputs.check_nettable(result, arguments.netting)
        outputs.deliver(arguments, result, None, _title(arguments.source))
        return
    with processes.interruptible():
        is_demo = arguments.command == "demo"
        n = examples.day_ahead(arguments.days) if is_demo else read_network(arguments.source)
    outputs.check_network(arguments, n)
    title = n.name if is_demo else _title(arguments.source)
    try:
        with processes.interruptible():
            result = _price(n, arguments)
    except (Exception, KeyboardInterrupt) as error:
        if arguments.horizon is None:  # a rolled run's error has the prices of one window at most
            outputs.rescue_hull_prices(arguments, error, title)
        raise
    outputs.deliver(arguments, result, n, title)


def _title(source: str) -> str:
    """Return the heading for an input: a pglib-uc name, or the name of the file or folder."""
    return source if pglib.is_instance_name(source) else Path(source).resolve().name


def _price(n: pypsa.Network, arguments: Namespace) -> xr.Dataset:
    options = _options(n, arguments)
    if arguments.horizon is None:
        with processes.raising_after_hull_prices():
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
    """Return the keywords of `price`: those of the network's file, overridden by the flags."""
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
        options["schemes"] = tuple(arguments.schemes)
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
    """Turn the words of --contingencies into True, for all branches, or a list of branches.

    A word may list several names with commas, unless it is itself the name of a branch.
    """
    known: dict[str, Any] = {}
    for component in ("Transformer", "Line"):
        for name in n.c[component].static.index.unique("name"):
            known[name] = known[f"{component}/{name}"] = (component, name)
    if not words or (words == ["all"] and "all" not in known):
        return True
    names = [name for word in words for name in ([word] if word in known else word.split(","))]
    return [known.get(name, name) for name in names if name.strip()]
