"""The prices whose ranges are asked for, as (snapshot, bus) pairs."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.market import Market
from pypsa_chp.network.window import Window

MOST_RANGES = 5000  # of `ranges=True`; each may take two LPs and the oracles' answers

Places = Literal[True] | list[tuple[Any, Any]]


def as_places(given: Any) -> Places | None:
    """Read the option `ranges`."""
    if given is None or isinstance(given, bool | np.bool_):
        return True if given else None
    is_pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], str)
    pairs = [given] if is_pair else list(given) if pd.api.types.is_list_like(given) else [given]
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise PricingError(f"ranges must be True or (snapshot, bus) pairs, unlike {pair!r}.")
    return [(snapshot, bus) for snapshot, bus in pairs]


def located(window: Window, places: Places) -> Places:
    """Return the places under the network's own labels, or refuse them."""
    snapshots, buses = window.snapshots, window.names("Bus")
    if places is not True:
        return [(_label(snapshots, "snapshot", t), _label(buses, "bus", bus)) for t, bus in places]
    if (count := len(snapshots) * len(buses) * len(window.probability)) > MOST_RANGES:
        raise PricingError(
            f"ranges=True would cover {count:,} prices, and takes at most {MOST_RANGES:,}. List "
            f"some, as in ranges=[({str(snapshots[0])!r}, {buses[0]!r})]."
        )
    return True


def _label(index: pd.Index, what: str, given: Any) -> Any:
    """Find one label, which may also be given as its text."""
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        is_date = isinstance(index, pd.DatetimeIndex) and isinstance(given, str)
        if isinstance(
            place := index.get_loc(pd.Timestamp(given) if is_date else given), int | np.integer
        ):
            return index[place]
    for label in index:
        if str(label) == str(given):
            return label
    raise PricingError(
        f"ranges: {given!r} is no {what} that is priced. These are {listing(index, 4)}."
    )


def asked_rows(market: Market, places: Places) -> Array:
    """Return the balances of places that have been located."""
    rows, snapshots = market.layout.rows, market.layout.window.snapshots
    nodal = rows[rows["kind"] == "bus"]
    if places is not True:
        wanted = [(snapshots.get_loc(snapshot), bus) for snapshot, bus in places]
        nodal = nodal[pd.MultiIndex.from_frame(nodal[["snapshot", "label"]]).isin(wanted)]
    return nodal.index.to_numpy()
