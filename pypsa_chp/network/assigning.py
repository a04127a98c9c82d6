"""Write the prices of a finished result onto a network, which need not be the one priced."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.network.data.solution import stored_values
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import STORED


def assign_prices(n: Any, prices: pd.DataFrame, dispatch: pd.DataFrame | None) -> list[str]:
    """Set `n.buses_t.marginal_price` for some snapshots and buses, and keep the rest of it.

    Both tables are laid out as PyPSA's series, `dispatch` by participant. Return the generators
    whose stored output differs from it.
    """
    if not isinstance(n, pypsa.Network):
        raise PricingError(
            f"The prices can be assigned to a pypsa.Network, not {type(n).__name__}."
        )
    rows = _positions(n.snapshots, prices.index, "snapshots")
    window = Window(n, n.snapshots[rows], multi_period=False)
    buses = window.index("Bus")
    columns = _positions(
        buses, prices.columns, "buses" + " by scenario" * (prices.columns.nlevels > 1)
    )
    differing = [] if dispatch is None else _differing_generators(window, dispatch)
    # PyPSA's own tables hold zeros for the snapshots that were never solved.
    table = (
        n.c["Bus"]
        .dynamic["marginal_price"]
        .reindex(index=n.snapshots, columns=buses, fill_value=0.0)
    )
    values = table.to_numpy(float, copy=True)
    values[np.ix_(rows, columns)] = prices.to_numpy()
    n.c["Bus"].dynamic["marginal_price"] = pd.DataFrame(values, n.snapshots.copy(), buses)
    return differing


def _as_text(index: pd.Index) -> pd.Index:
    """Return labels in a form that a stored result and its network share."""
    return pd.Index([str(tuple(map(str, a))) if isinstance(a, tuple) else str(a) for a in index])


def _positions(present: pd.Index, wanted: pd.Index, what: str) -> Array:
    found = _as_text(present).get_indexer(_as_text(wanted))
    if ABSENT in found:
        raise PricingError(
            f"The result has {what} that the network lacks: {listing(wanted[found == ABSENT], 4)}."
        )
    return found


def _differing_generators(window: Window, dispatch: pd.DataFrame) -> list[str]:
    stored = window.frame("Generator", stored_values(window, "Generator", "p"))
    labelled = stored.rename(columns=lambda name: f"Generator/{name}", level=-1)
    shared = labelled.columns.intersection(dispatch.columns)
    ours, theirs = dispatch[shared].to_numpy(), labelled[shared].to_numpy()
    is_same = np.isclose(ours, theirs, rtol=STORED, atol=STORED).all(axis=0)
    return list(shared[~is_same].unique(-1))
