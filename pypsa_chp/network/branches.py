"""The lines and transformers of a network, and the outages among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.grid.topology import islands
from pypsa_chp.network.components import BRANCHES
from pypsa_chp.network.window import Window


def branch_ends(window: Window) -> pd.DataFrame:
    """Return the bus positions of each line and transformer that is ever active."""
    buses, ends = window.names("Bus"), {}
    for component in BRANCHES:
        names = window.names(component)
        table = pd.DataFrame(
            {
                port: buses.get_indexer(window.static(component, port)[0])
                for port in ("bus0", "bus1")
            },
            index=names,
        )
        ends[component] = table[window.active(component).any(axis=(0, 2))] if len(names) else table
    return pd.concat(ends)


def areas(window: Window, ends: pd.DataFrame) -> Array:
    """Number the groups of buses that these branches join."""
    return islands(len(window.names("Bus")), ends.to_numpy(dtype=np.int64))


def outages_of(window: Window, contingencies: Sequence[Any] | None) -> pd.MultiIndex | None:
    """Return the contingencies as (component, name) pairs; None if there are none."""
    if contingencies is None:
        return None
    if isinstance(contingencies, str):
        contingencies = [contingencies]
    if not pd.api.types.is_list_like(contingencies):
        raise PricingError("`contingencies` must list line names or (component, name) pairs.")
    pairs = [item if isinstance(item, tuple) else ("Line", item) for item in contingencies]
    if not pairs:
        return None
    ends = branch_ends(window)
    if unknown := [pair for pair in pairs if pair not in set(ends.index)]:
        raise PricingError(f"contingencies: no active branch is called {listing(unknown)}.")
    whole = areas(window, ends).max()
    if bridges := [pair for pair in pairs if areas(window, ends.drop([pair])).max() > whole]:
        raise PricingError(
            f"contingencies: the outage of {listing(bridges)} splits the network, so no flow can "
            "replace it. Leave it out."
        )
    return pd.MultiIndex.from_tuples(pairs).unique()
