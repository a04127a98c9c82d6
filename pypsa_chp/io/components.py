"""Thermal units with cost curves through points, and start-up costs by time off, for PyPSA."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array

Curve = tuple[Array, Array]  # the shares of p_nom at which slopes change, and the slopes


def start_up_columns(lags: Sequence[int], costs: Sequence[Any]) -> dict[str, Any]:
    """The first lag is the minimum down time, and so has no column."""
    columns = {"start_up_cost": costs[0]}
    for step, (lag, cost) in enumerate(zip(lags[1:], costs[1:], strict=True), start=2):
        columns |= {f"start_up_lag{step}": lag, f"start_up_cost{step}": cost}
    return columns


def add_thermal(
    n: pypsa.Network, units: Mapping[str, Mapping[str, Any]], curves: Mapping[str, Curve]
) -> None:
    """Add committable generators in their order. An attribute that is an array becomes a series."""
    if not units:
        return
    static, series = split_series(units)
    common: dict[str, Any] = {"carrier": "thermal", "committable": True}
    if not (straight := static.drop(list(curves))).empty:
        n.add("Generator", straight.index, **common, **straight)
    if curves:
        curved = static.loc[list(curves)].drop(columns="marginal_cost")
        n.add("Generator", curved.index, marginal_cost=_offers(curves), **common, **curved)
    generators = n.components.generators
    generators.static = generators.static.loc[static.index].rename_axis("name")
    set_series(n, "Generator", series)


def split_series(
    entries: Mapping[str, Mapping[str, Any]],
) -> tuple[pd.DataFrame, dict[str, dict[str, Array]]]:
    """Return a table of first values, and by attribute and name the arrays that vary."""
    rows, series = [], dict[str, dict[str, Array]]()
    for name, attributes in entries.items():
        rows.append(dict(attributes))
        for attribute, values in attributes.items():
            if isinstance(values, np.ndarray):
                rows[-1][attribute] = values[0]
                if not np.array_equal(values[1:], values[:-1], equal_nan=True):
                    series.setdefault(attribute, {})[name] = values
    return pd.DataFrame(rows, pd.Index(list(entries), name="name")), series


def set_series(n: pypsa.Network, component: str, series: Mapping[str, Mapping[str, Array]]) -> None:
    tables = n.c[component].dynamic
    for attribute, columns in series.items():
        known = [tables[attribute]] if attribute in tables and not tables[attribute].empty else []
        table = pd.concat([*known, pd.DataFrame(columns, n.snapshots)], axis=1)
        tables[attribute] = table.rename_axis(columns="name")


def _offers(curves: Mapping[str, Curve]) -> pd.DataFrame:
    """Return PyPSA's breakpoints. They start at zero, so the first segment extends down to it."""
    values = np.full(
        (max(len(slopes) for _, slopes in curves.values()) + 1, len(curves), 2), np.nan
    )
    for k, (shares, slopes) in enumerate(curves.values()):
        values[: len(slopes) + 1, k] = np.transpose([[0.0, *shares, 1.0], [0.0, *slopes]])
    labels = [list(curves), ["p_pu", "marginal_cost"]]
    columns = pd.MultiIndex.from_product(labels, names=["name", "attribute"])
    return pd.DataFrame(values.reshape(len(values), -1), columns=columns)
