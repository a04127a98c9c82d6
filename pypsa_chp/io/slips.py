"""Warn of what a file leaves out, where PyPSA's default then changes the market.

PyPSA fills a gap with the attribute's default as it reads, so the gap cannot be seen later. That is
harmless for the start-up cost of a wind farm, but it makes a gas plant without an offer free.
"""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd
import pypsa

from pypsa_chp.errors import listing, warn
from pypsa_chp.network import versions

_OF_COMMITTABLES = r"(start_up|shut_down|stand_by)_cost|min_(up|down)_time"
_IF_COMMITTABLE = re.compile(rf"{_OF_COMMITTABLES}|p_min_pu|up_time_before")
# The attributes whose default is no safe guess, once a table has a column for them.
WATCHED = re.compile(
    rf"{_IF_COMMITTABLE.pattern}|[pse]_nom|(marginal|capital)_cost|committable|v_nom|x|p_set"
    r"|constant|sense|efficiency(_store|_dispatch)?|max_hours"
)
_WEIGHTINGS = ["objective", "stores", "generators"]


def needing_value(n: pypsa.Network, list_name: str, attribute: str) -> pd.Index:
    """Return the names for which the static value of a `WATCHED` attribute enters the market."""
    c = n.components[list_name]
    if not WATCHED.fullmatch(attribute) or pd.isna(c.defaults["default"].get(attribute)):
        return pd.Index([])
    static = c.static
    names = static.index.get_level_values("name")
    is_used = pd.Series(static.get("active", True), static.index, dtype=bool, copy=True)
    is_extendable = static.filter(regex=r"^[pse]_nom_extendable$").any(axis=1)
    if _IF_COMMITTABLE.fullmatch(attribute):
        is_used &= static.get("committable", False)
    elif re.fullmatch("[pse]_nom", attribute):
        is_used &= ~is_extendable
    elif attribute == "capital_cost":
        is_used &= is_extendable & static["overnight_cost"].isna()
    elif attribute == "v_nom":
        is_used &= names.isin(n.components["lines"].static[["bus0", "bus1"]].to_numpy().ravel())
    elif attribute == "x":
        is_used &= list_name in ("lines", "transformers") and static["type"] == ""
    elif (list_name, attribute) == ("generators", "efficiency"):
        is_used &= (n.components["global_constraints"].static["type"] == "primary_energy").any()
    # A series or a curve takes the place of the value.
    for tables in (c.dynamic, versions.curves(c)):
        is_used &= ~names.isin(_columns(tables, attribute))
    return names[is_used].unique()


def _columns(tables: Mapping[str, pd.DataFrame], attribute: str) -> pd.Index:
    """Return the names that have a column in an attribute's table of series or of curves."""
    table = tables.get(attribute)
    return pd.Index([]) if table is None or table.empty else table.columns.unique("name")


def warn_of_nan(path: Path, n: pypsa.Network, gaps: Mapping[tuple[str, str], pd.Index]) -> None:
    """Warn of the NaN in a binary file that matter. `gaps` has the names by table and attribute."""
    for (list_name, attribute), names in gaps.items():
        if len(names) and len(found := names.intersection(needing_value(n, list_name, attribute))):
            c = n.components[list_name]
            warn(
                f"{path}: {attribute} is NaN for {c.name} {listing(map(repr, found))}, and is read "
                f"as {shown(c.defaults.at[attribute, 'default'])}."
            )


def shown(default: object) -> str:
    """Return a default as a user would write it."""
    return f"{default:g}" if isinstance(default, float) else str(default)


def warn_of_idle_loads(path: Path, n: pypsa.Network, given: Collection[tuple[str, str]]) -> None:
    """Warn of loads that have no `p_set` at all. `given` has the file's (table, attribute)."""
    if ("loads", "p_set") not in given and len(names := needing_value(n, "loads", "p_set")):
        warn(
            f"{path}: Load {listing(map(repr, names))} has neither a p_set nor a column in the "
            "series loads-p_set, and is read as 0 MW."
        )


def warn_of_omissions(path: Path, n: pypsa.Network, given: Collection[tuple[str, str]]) -> None:
    """Warn of columns that tables edited by hand lack. `given` has their (table, attribute)."""
    for list_name, attribute in (
        ("generators", "p_max_pu"),
        ("generators", "marginal_cost"),
        ("storage_units", "inflow"),
    ):
        if (list_name, attribute) not in given:
            _warn_of_missing_series(path, n, list_name, attribute)
    for list_name in ("generators", "links", "processes"):
        idle = [a for table, a in given if table == list_name and re.fullmatch(_OF_COMMITTABLES, a)]
        static = n.components[list_name].static
        if (list_name, "committable") not in given and static[idle].to_numpy().any():
            warn(
                f"{path}: the table {list_name} has no column 'committable', so "
                f"{listing(sorted(idle))} will have no effect."
            )


def _warn_of_missing_series(path: Path, n: pypsa.Network, list_name: str, attribute: str) -> None:
    """Warn of those that lack a series which at least half of their carrier's components have."""
    c = n.components[list_name]
    static = c.static[c.static["active"]]
    peers = [static["carrier"]]
    if attribute == "marginal_cost":
        # Wind and sun need no offer, and a curve is one.
        offerless = _columns(c.dynamic, "p_max_pu").union(_columns(versions.curves(c), attribute))
        peers.append(static.index.isin(offerless.difference(_columns(c.dynamic, attribute))))
    elif attribute == "p_max_pu":
        # Thermal units have a series only for an outage.
        is_thermal = static["committable"] | static.index.isin(_columns(c.dynamic, "marginal_cost"))
        static = static[~is_thermal]
        peers = [static["carrier"], static["marginal_cost"].where(static["carrier"] == "", 0)]
    has_series = pd.Series(static.index.isin(_columns(c.dynamic, attribute)), static.index)
    is_usual = has_series.groupby(peers).transform("mean") >= 0.5
    if len(names := static.index[is_usual & ~has_series]):
        warn(
            f"{path}: {c.name} {listing(map(repr, names))} has no column in the series "
            f"{list_name}-{attribute}, unlike others of its carrier, so its {attribute} is "
            f"{shown(c.defaults.at[attribute, 'default'])} throughout."
        )


def complete_weightings(path: Path, n: pypsa.Network) -> None:
    """Give a weight of 1 to the snapshot weightings that a file lacks, which PyPSA leaves out."""
    given = n.snapshot_weightings
    if missing := [name for name in _WEIGHTINGS if name not in given]:
        if (given != 1).to_numpy().any():
            warn(
                f"{path}: the snapshots have no weighting {listing(map(repr, missing))}. It is "
                f"read as 1 hour, unlike {listing(map(repr, given.columns))}."
            )
        n.snapshot_weightings = given.reindex(columns=_WEIGHTINGS, fill_value=1.0)
