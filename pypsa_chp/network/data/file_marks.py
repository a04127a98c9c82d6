"""Notice when a copy of a network has lost part of the file that it was read from.

PyPSA's `copy(snapshots=...)`, slicing, `merge` and spatial clustering keep the static tables, but
drop cost curves. Some also drop `n.meta`, or series that PyPSA does not define. What is left is a
valid network of another market. So the readers note in static columns what else must be there.
"""

from __future__ import annotations

import numpy as np
import pypsa

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.network import versions
from pypsa_chp.network.window import Window

HAS_CURVE = "has_cost_curve"  # 1 for a generator whose marginal cost is piecewise
HAS_SERIES = "has_series_"  # before an attribute's name: 1 where that attribute has a series
MARKET_FILE = "market_file"  # of a bus: the file whose reserves, outages or rules `n.meta` holds

_COMPONENTS = ("Generator", "StorageUnit", "Line")


def mark_tables(n: pypsa.Network) -> None:
    """Note which components have a cost curve, or a series that PyPSA does not define."""
    window = Window(n, n.snapshots)
    if (is_curved := window.has_curve("Generator", "marginal_cost")).any():
        window.set_static("Generator", HAS_CURVE, is_curved.astype(float))
    for component in _COMPONENTS:
        c = n.c[component]
        for attribute, table in c.dynamic.items():
            if not table.empty and not c.defaults["varying"].get(attribute, False):
                has_series = window.names(component).isin(table.columns)
                window.set_static(component, HAS_SERIES + attribute, has_series.astype(float))


def mark_meta(n: pypsa.Network, key: str) -> None:
    """Note in the buses' table that `n.meta[key]` is part of the market, for `check_meta`."""
    n.meta[key][MARKET_FILE] = n.c["Bus"].static[MARKET_FILE] = f"{key}:{n.name}"


def check_tables(window: Window) -> None:
    """Refuse a network that lacks a cost curve or a series that its reader gave it."""
    _check_curves(window)
    for component in _COMPONENTS:
        c = window.n.c[component]
        for attribute in c.static.columns:
            is_marked = window.flagged(component, f"{HAS_SERIES}{attribute}")
            if not is_marked.any():
                continue
            table, names = c.dynamic.get(attribute), window.names(component)
            present = [] if table is None else table.columns.get_level_values(-1)
            is_lost = is_marked & window.flagged(component, "active") & ~names.isin(present)
            if is_lost.any():
                raise PricingError(
                    f"{component} {listing(map(repr, names[is_lost]))}: the series of {attribute} "
                    "from the file is gone. PyPSA's merge can drop such series. Copy it from the "
                    f"original's {c.list_name}_t['{attribute}'], or set {HAS_SERIES}{attribute} "
                    "to 0 to price the static value."
                )


def _check_curves(window: Window) -> None:
    """Refuse a generator that lost its cost curve and has no other cost; warn if it has one."""
    is_lost = window.flagged("Generator", HAS_CURVE) & window.flagged("Generator", "active")
    is_lost &= ~window.has_curve("Generator", "marginal_cost")
    if not is_lost.any():
        return
    names = window.names("Generator")
    versions.require_curves(f"The file of Generator {listing(map(repr, names[is_lost]))}")
    costs = [window.whole.series("Generator", f"marginal_cost{a}") for a in ("", "_quadratic")]
    advice = (
        "PyPSA drops curves in copy(snapshots=...), slicing, merge and clustering. Price some "
        "snapshots with price(n, snapshots), copy the original's "
        f"c.generators.piecewise['marginal_cost'], or set {HAS_CURVE} to 0 if this is meant."
    )
    if (is_free := is_lost & ~np.any(costs, axis=(0, 1, 3))).any():
        raise PricingError(
            f"Generator {listing(map(repr, names[is_free]))}: the cost curve from the file is "
            f"gone, which leaves a marginal_cost of 0. {advice}"
        )
    warn(
        f"Generator {listing(map(repr, names[is_lost]))}: the cost curve from the file is gone, so "
        f"marginal_cost is the whole offer. {advice}"
    )


def check_meta(n: pypsa.Network) -> None:
    """Refuse a network whose `n.meta` lacks the market of a file that its buses came from."""
    buses = n.c["Bus"].static
    if MARKET_FILE not in buses:
        return
    described = [part.get(MARKET_FILE) for part in n.meta.values() if isinstance(part, dict)]
    lost = [file for file in buses[MARKET_FILE].dropna().unique() if file and file not in described]
    if lost:
        raise PricingError(
            f"The reserves, outages or further rules of {listing(lost)} are gone from n.meta. "
            "PyPSA drops it in slicing and clustering, and keeps only the first network's in "
            "merge. Copy the original's meta before saving, or drop the buses' column "
            f"{MARKET_FILE} to price the network without them."
        )
