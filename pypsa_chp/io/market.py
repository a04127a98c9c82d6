"""`read_market`: a file's network, and the keywords of `price` for the rest of its market."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk.text import PathLike
from pypsa_chp.io.network import JSON_FORMATS, read_network
from pypsa_chp.market.reserves.product import Reserve
from pypsa_chp.network.data.file_marks import check_meta
from pypsa_chp.network.data.orders import has_book
from pypsa_chp.network.model.file_rules import file_rules, has_file_rules
from pypsa_chp.network.model.order_rows import order_rules
from pypsa_chp.network.window import Window


def read_market(path: PathLike) -> tuple[pypsa.Network, dict[str, Any]]:
    """Read a network and its market from a file, with the meaning that its format publishes.

    Parameters
    ----------
    path
        PyPSA's NetCDF file, HDF5 file, Excel workbook or CSV folder; JSON of pglib-uc or
        UnitCommitment.jl, gzipped or not; a pglib-uc name such as ``"rts_gmlc/2020-07-06"``; or a
        folder or workbook with the tables of `order_book`.

    Returns
    -------
    n : pypsa.Network
        Saved and read again by this function, it gives the same options.
    options : dict
        Keywords with which `price`, `evaluate` and `price_rolling` apply the file's reserves,
        outages and further constraints.

    Examples
    --------
    >>> n, options = pypsa_chp.read_market("rts_gmlc/2020-01-27")
    >>> result = pypsa_chp.price(n, n.snapshots[:12], **options)
    """
    n = read_network(path)
    return n, market_options(n)


def market_options(n: pypsa.Network, *, with_reserves: bool = True) -> dict[str, Any]:
    """Return the keywords of `price` for what a JSON reader has stored on the network."""
    options: dict[str, Any] = {}
    try:
        check_meta(n)
        stored = [module.stored_market(n) for module in JSON_FORMATS]
        if with_reserves:
            products = [product for market in stored for product in market.get("reserves", [])]
            options["reserves"] = [_reserve(n, **product) for product in products]
        options["contingencies"] = [line for market in stored for line in market.get("outages", [])]
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise PricingError(f"The market in n.meta is damaged: {error}.") from error
    if any(module.KEY in n.meta for module in JSON_FORMATS) and has_file_rules(n):
        options["extra_functionality"] = file_rules
    elif has_book(Window(n, n.snapshots)):
        options["extra_functionality"] = order_rules
    return {name: value for name, value in options.items() if value}


def _reserve(
    n: pypsa.Network,
    name: str,
    requirement: list[float],
    providers: list[str] | None = None,
    shortage_cost: list[float | None] | None = None,
    barred: dict[str, list[int]] | None = None,
) -> Reserve:
    """Build a reserve product from its entry in `n.meta`, whose keys are these parameters.

    `requirement` is in MW and `shortage_cost` per MWh, both by snapshot; a cost of None forbids a
    shortage. `barred` lists, by provider, the positions of the snapshots in which it holds none.
    """
    if len(requirement) != len(n.snapshots):
        raise PricingError(
            f"The reserve requirement in n.meta has {len(requirement)} values for "
            f"{len(n.snapshots)} snapshots. Correct it, or pass --no-reserves."
        )
    fields: dict[str, Any] = {"providers": providers, "within_ramp": True}
    if (cost := pd.Series(shortage_cost, n.snapshots, dtype=float).fillna(np.inf)).min() < np.inf:
        fields["shortage_cost"] = float(cost.iloc[0]) if cost.nunique() == 1 else cost
    if barred:
        fields["maximum"] = most = pd.DataFrame(np.inf, n.snapshots, list(barred))
        for k, positions in enumerate(barred.values()):
            most.iloc[positions, k] = 0.0
    return Reserve(name, pd.Series(requirement, n.snapshots, dtype=float), **fields)
