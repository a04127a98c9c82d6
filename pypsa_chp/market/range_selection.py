"""The nodal prices whose ranges the option `ranges` asks for."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.snapshots import within_date
from pypsa_chp.network.window import Window

MOST_RANGES = 5000  # prices under `ranges=True`; each may take two LPs and calls of the oracles

RangeSelection = Literal[True] | list[tuple[Any, Any]]  # all prices, or (snapshot, bus) pairs


def as_range_selection(given: Any) -> RangeSelection | None:
    """Check the form of the option `ranges`, which may be a single pair. None asks for nothing."""
    if given is None or isinstance(given, bool | np.bool_):
        return True if given else None
    is_pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], str)
    pairs = [given] if is_pair else list(given) if pd.api.types.is_list_like(given) else [given]
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise PricingError(f"ranges must be True or (snapshot, bus) pairs, unlike {pair!r}.")
    return [(snapshot, bus) for snapshot, bus in pairs]


def checked_range_selection(window: Window, selection: RangeSelection) -> RangeSelection:
    """Return the pairs under the network's own labels. Refuse unknown ones, or too many prices."""
    snapshots, buses = window.snapshots, window.names("Bus")
    if selection is not True:
        return [(t, _label(buses, "bus", b)) for at, b in selection for t in _times(snapshots, at)]
    if (count := len(snapshots) * len(buses) * len(window.probability)) > MOST_RANGES:
        raise PricingError(
            f"ranges=True would cover {count:,} prices, and takes at most {MOST_RANGES:,}. List "
            f"some, as in ranges=[({str(snapshots[0])!r}, {buses[0]!r})]."
        )
    return True


def _times(snapshots: pd.Index, given: Any) -> list[Any]:
    """Find one snapshot, or all those of a date."""
    day = within_date(snapshots, given)
    if day is None or not len(day):
        return [_label(snapshots, "snapshot", given)]
    return list(snapshots[day])


def _label(index: pd.Index, what: str, given: Any) -> Any:
    """Find one label, which may also be given as its text."""
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        is_date = isinstance(index, pd.DatetimeIndex) and isinstance(given, str)
        position = index.get_loc(pd.Timestamp(given) if is_date else given)
        if isinstance(position, int | np.integer):
            return index[position]
    for label in index:
        if str(label) == str(given):
            return label
    known = listing(index, 4)
    raise PricingError(f"ranges: {given!r} is no {what} that is priced. These are {known}.")


def selected_balances(market: Market, selection: RangeSelection) -> Array:
    """Return the rows of the selected nodal balances. The pairs must have the network's labels."""
    nodal, snapshots = market.layout.rows_of_kind("bus"), market.layout.window.snapshots
    if selection is not True:
        wanted = [(snapshots.get_loc(snapshot), bus) for snapshot, bus in selection]
        nodal = nodal[pd.MultiIndex.from_frame(nodal[["snapshot", "label"]]).isin(wanted)]
    return nodal.index.to_numpy()
