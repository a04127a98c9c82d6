"""Give a file of PyPSA 0.x the meaning that it had there.

A file leaves out default values, and PyPSA 1 has changed some. It also turns attributes into
constraints that 0.x ignored. Read as it stands, such a file can be another market.
"""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.errors import listing, warn
from pypsa_chp.network.components import CYCLIC

OLDEST_MINOR = 30  # the differences below are known to hold from PyPSA 0.30 on

_RAMPED = ("Generator", "Link")
_SWITCHING_RAMPS = {
    "ramp_limit_up": "ramp_limit_start_up",
    "ramp_limit_down": "ramp_limit_shut_down",
}


def restore_meaning(
    path: Path, n: pypsa.Network, version: object, given: Collection[tuple[str, str]]
) -> None:
    """Edit a network that was just read, if the PyPSA of this `version` is a 0.x.

    `given` has the file's static columns, each with the name of its table, such as "stores".
    """
    if not (minor := re.match(r"0\.(\d+)", str(version))):
        return
    if int(minor[1]) < OLDEST_MINOR:
        warn(
            f"{path} is from PyPSA {version}, and is priced as the installed PyPSA reads it. That "
            "may enforce set points and ramp limits which the earlier one ignored."
        )
        return
    if cleared := [*_clear_set_points(n), *_clear_unused_ramps(n)]:
        warn(
            f"{path}: PyPSA {version} ignored {listing(cleared, 10)}, which a later one would "
            "enforce. These values are cleared."
        )
    for component, cyclic in CYCLIC.items():
        c, attribute = n.c[component], f"{cyclic}_per_period"
        if n.has_periods and (c.list_name, attribute) not in given:
            c.static[attribute] = True
    for component in _RAMPED:
        _restore_initial_state(path, component, n.c[component].static)


def _clear_set_points(n: pypsa.Network) -> Iterator[str]:
    """Keep `p_set` only where it bound the optimisation: as a series of a generator or a link."""
    for component in (*_RAMPED, *CYCLIC):
        c = n.c[component]
        if c.static["p_set"].notna().any():
            c.static["p_set"] = np.nan
            yield f"the static p_set of {c.list_name}"
        if component in CYCLIC and not c.dynamic["p_set"].empty:
            c.dynamic["p_set"] = c.dynamic["p_set"].iloc[:, :0]
            yield f"the series of p_set of {c.list_name}"


def _clear_unused_ramps(n: pypsa.Network) -> Iterator[str]:
    """Keep a start-up or shut-down ramp only beside a committable's static ramp limit."""
    for component in _RAMPED:
        c = n.c[component]
        committable = c.static["committable"]
        for running, switching in _SWITCHING_RAMPS.items():
            is_unused = ~committable | c.static[running].isna()
            if (c.static.loc[is_unused, switching].fillna(1.0) != 1).any():
                yield f"the {switching} of {c.list_name} without commitment or {running}"
            c.static.loc[is_unused, switching] = np.nan
            if len(varying := c.dynamic[running].columns.intersection(c.static.index[committable])):
                c.dynamic[running] = c.dynamic[running].drop(columns=varying)
                yield f"the series of {running} of committable {c.list_name}"


def _restore_initial_state(path: Path, component: str, static: pd.DataFrame) -> None:
    """Let `up_time_before` decide the initial status, and warn of a first ramp that is new."""
    static.loc[~static["committable"], "up_time_before"] = 1
    is_on, has_rested = (
        static["up_time_before"] > 0,
        static["down_time_before"] >= static["min_down_time"],
    )
    static.loc[is_on & has_rested, "down_time_before"] = 0
    down, start, stop = (
        static[f"ramp_limit_{a}"].fillna(1.0) for a in ("down", "start_up", "shut_down")
    )
    is_limited = (start < 1) | (stop - down > static["p_min_pu"])
    if len(names := static.index[~is_on & is_limited]):
        warn(
            f"{path}: {component} {listing(map(repr, names))} is initially off. Unlike in PyPSA "
            "0.x, its ramp limits also bind a start in the first snapshot, so the cost can be "
            "higher than there."
        )
