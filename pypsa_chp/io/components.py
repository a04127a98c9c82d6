"""Fill a network from what a reader has parsed: components, series, and the rest of the market."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import listing
from pypsa_chp.network import versions
from pypsa_chp.network.data.file_marks import mark_meta, mark_tables
from pypsa_chp.network.model.file_rules import has_file_rules

# PyPSA's attributes of one component. Each is a scalar, or an array over the snapshots.
Attributes = dict[str, Any]
# A piecewise linear cost: its inner breakpoints per unit of p_nom, (segment - 1,), and the marginal
# costs per MWh, (segment,).
CostCurve = tuple[Array, Array]


def start_up_columns(lags: Sequence[int], costs: Sequence[float]) -> Attributes:
    """Return start-up categories, given hottest first, as PyPSA's columns.

    A lag is the number of snapshots off from which a category applies. The first lag has no
    column, since the hottest category applies from the minimum down time on.
    """
    columns = {"start_up_cost": costs[0]}
    for step, (lag, cost) in enumerate(zip(lags[1:], costs[1:], strict=True), start=2):
        columns |= {f"start_up_lag{step}": lag, f"start_up_cost{step}": cost}
    return columns


def add_components(
    n: pypsa.Network, component: str, entries: Mapping[str, Attributes], **common: Any
) -> None:
    """Add components of one type, given by name. All of them get the `common` attributes."""
    if entries:
        static = _static_table(entries)
        n.add(component, static.index, **common, **static)
        _add_series(n, component, entries)


def add_thermal_units(
    n: pypsa.Network, units: Mapping[str, Attributes], curves: Mapping[str, CostCurve]
) -> None:
    """Add the network's first generators, as committables and in the order given.

    For a unit in `curves`, the curve takes the place of its `marginal_cost`.
    """
    if not units:
        return
    static = _static_table(units)
    common: dict[str, Any] = {"carrier": "thermal", "committable": True}
    if not (linear := static.drop(list(curves))).empty:
        n.add("Generator", linear.index, **common, **linear)
    if curves:
        versions.require_curves(f"The cost of Generator {listing(map(repr, curves))}")
        curved = static.loc[list(curves)].drop(columns="marginal_cost")
        n.add("Generator", curved.index, marginal_cost=_breakpoints(curves), **common, **curved)
    generators = n.components.generators
    generators.static = generators.static.loc[static.index].rename_axis("name")
    _add_series(n, "Generator", units)


def store_market(n: pypsa.Network, key: str, market: dict[str, Any]) -> None:
    """Keep what the network cannot hold in `n.meta[key]`. A reader calls this last.

    The network also gets the marks by which `file_marks` detects a copy that has lost data.
    """
    n.meta[key] = market
    mark_tables(n)
    if any(market.values()) or has_file_rules(n):
        mark_meta(n, key)


def _static_table(entries: Mapping[str, Attributes]) -> pd.DataFrame:
    """Return a table of components by attributes, with the first value of each array."""
    rows = [
        {key: value[0] if isinstance(value, np.ndarray) else value for key, value in entry.items()}
        for entry in entries.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(entries), name="name"))


def _add_series(n: pypsa.Network, component: str, entries: Mapping[str, Attributes]) -> None:
    """Append the arrays that vary in time to the component's tables of series."""
    series: dict[str, dict[str, Array]] = {}
    for name, attributes in entries.items():
        for attribute, a in attributes.items():
            if isinstance(a, np.ndarray) and not np.array_equal(a[1:], a[:-1], equal_nan=True):
                series.setdefault(attribute, {})[name] = a
    tables = n.c[component].dynamic
    for attribute, columns in series.items():
        known = [tables[attribute]] if attribute in tables and not tables[attribute].empty else []
        table = pd.concat([*known, pd.DataFrame(columns, n.snapshots)], axis=1)
        tables[attribute] = table.rename_axis(columns="name")


def _breakpoints(curves: Mapping[str, CostCurve]) -> pd.DataFrame:
    """Return the curves as PyPSA's table of breakpoints by (name, attribute), padded with NaN.

    PyPSA's curves start at zero output, so the first segment is extended down to it.
    """
    most_segments = max(len(slopes) for _, slopes in curves.values())
    values = np.full((most_segments + 1, len(curves), 2), np.nan)
    for k, (shares, slopes) in enumerate(curves.values()):
        values[: len(slopes) + 1, k] = np.transpose([[0.0, *shares, 1.0], [0.0, *slopes]])
    labels = [list(curves), ["p_pu", "marginal_cost"]]
    columns = pd.MultiIndex.from_product(labels, names=["name", "attribute"])
    return pd.DataFrame(values.reshape(len(values), -1), columns=columns)
