"""`order_book`: an exchange's tables as a PyPSA network."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.io.books import checks
from pypsa_chp.io.books.table import BookTable
from pypsa_chp.network.data import orders
from pypsa_chp.network.data.file_marks import mark_tables
from pypsa_chp.network.model.order_rows import order_rules


def order_book(
    steps: pd.DataFrame, blocks: pd.DataFrame | None = None, capacities: pd.DataFrame | None = None
) -> tuple[pypsa.Network, dict[str, Any]]:
    """Build the network of an exchange's order book. Its `schedule_cost` is minus the welfare.

    Zones become buses, and the sorted labels become the snapshots. A `side` is "buy" or "sell", and
    quantities are positive, in MW. Minimum-income conditions and load gradients are not supported.

    Parameters
    ----------
    steps
        The columns `snapshot`, `zone`, `side`, `price` and `quantity`. With `price_end` the price
        runs linearly to that. Steps with one label in `order` are a conditional order: if it is
        accepted, each is taken to at least its `min_ratio`, and its `fixed_cost` is paid once.
    blocks
        The column `order` and those of `steps`, with a row for each snapshot. A block is taken at
        one ratio: 0, or from its `min_ratio` (1) up to 1, and at most that of its `parent`. Of
        the blocks in an `exclusive_group` at most one is accepted.
    capacities
        The columns `snapshot`, `from_zone`, `to_zone` and `capacity`. What is not listed is 0.

    Returns
    -------
    n : pypsa.Network
        The offers are its generators, and the capacities its links. Loads, plants and lines may be
        added.
    options : dict
        Keywords for `price`, `evaluate`, `price_rolling` and `n.optimize`.

    Examples
    --------
    >>> columns = ["snapshot", "zone", "side", "price", "quantity"]
    >>> steps = pd.DataFrame([(1, "A", "buy", 60, 35), (1, "A", "sell", 50, 80)], columns=columns)
    >>> n, options = pypsa_chp.order_book(steps)
    >>> float(pypsa_chp.price(n, **options).schedule_cost)
    -350.0
    """
    tables = {}
    for name, frame in {"steps": steps, "blocks": blocks, "capacities": capacities}.items():
        if not isinstance(frame, pd.DataFrame | None):
            raise PricingError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}.")
        if frame is not None:
            tables[name] = BookTable(frame, name)
    return book_network(tables), {"extra_functionality": order_rules}


def book_network(tables: dict[str, BookTable]) -> pypsa.Network:
    """Return the network of the tables "steps", "blocks" and "capacities", which may be lacking."""
    tables = {name: table for name, table in tables.items() if len(table.frame)}
    no_steps = BookTable(pd.DataFrame(columns=checks.OFFER_COLUMNS), "steps")
    parts = [checks.checked_steps(tables.get("steps", no_steps))]
    if "blocks" in tables:
        parts.append(checks.checked_blocks(tables["blocks"], parts[0]))
    if not (parts := [part for part in parts if len(part)]):
        raise PricingError("The order book has neither steps nor blocks.")
    offers = pd.concat(parts, ignore_index=True)
    links = checks.checked_capacities(tables["capacities"]) if "capacities" in tables else None

    n = pypsa.Network()
    n.set_snapshots(_snapshots([*parts, *([] if links is None else [links])]))
    ends = [] if links is None else [*links["from_zone"], *links["to_zone"]]
    n.add("Carrier", "AC")
    n.add("Bus", sorted({*offers["zone"], *ends}))
    _add_offers(n, offers)
    if links is not None:
        _warn_of_idle_capacities(links, offers)
        _add_links(n, links)
    mark_tables(n)
    return n


def _snapshots(tables: list[pd.DataFrame]) -> pd.Index:
    labels = {label for table in tables for label in table["snapshot"].drop_duplicates()}
    try:
        return pd.Index(sorted(labels))
    except TypeError:
        examples = {type(label): repr(label) for label in labels}
        raise PricingError(
            f"The snapshots cannot be sorted, since their labels are of several kinds: "
            f"{listing(sorted(examples.values()))}."
        ) from None


def _add_offers(n: pypsa.Network, offers: pd.DataFrame) -> None:
    """Add the offers as generators, each of which holds one offer in every snapshot that it can.

    The k-th generator of an order, or of the plain steps, has the k-th in merit of a zone and side.
    """
    key = ["kind", "order", "zone", "side"]
    side = np.where(offers["side"] == "sell", 1.0, -1.0)
    offers = offers.assign(merit=side * offers["price"], signed=side * offers["quantity"])
    offers = offers.sort_values([*key, "merit", "price_end", "quantity", "min_ratio"])
    offers["rank"] = offers.groupby([*key, "snapshot"]).cumcount() + 1
    grouped = offers.groupby([*key, "rank"])
    units, unit = grouped.first().reset_index(), grouped.ngroup().to_numpy()
    size, is_step = grouped["quantity"].max().to_numpy(), units["kind"] == orders.STEP
    in_order = units["order"] + " #" + (units.groupby("order").cumcount() + 1).astype(str)
    of_step = units["zone"] + " " + units["side"] + " " + units["rank"].astype(str)
    names = pd.Index(np.where(is_step, of_step, in_order), name="name")
    place = n.snapshots.get_indexer(offers["snapshot"]), unit

    def series(values: Array, chosen: Array | slice = slice(None)) -> pd.DataFrame:
        table = np.zeros((len(n.snapshots), len(units)))
        table[place] = values
        return pd.DataFrame(table[:, chosen], n.snapshots, names[chosen])

    def prefixed(word: Any, labels: pd.Series, otherwise: str = "") -> Array:
        return np.where(labels == "", otherwise, word + "/" + labels).astype(object)

    carriers, is_sold = units["side"] + " " + units["kind"], (units["side"] == "sell").to_numpy()
    n.add("Carrier", carriers.unique())
    columns: dict[str, Any] = {
        "bus": units["zone"].to_numpy(dtype=object),
        "carrier": carriers.to_numpy(dtype=object),
        "p_nom": size,
        "p_max_pu": 0.0,
        orders.ORDER: prefixed(units["kind"], units["order"], orders.STEP),
        orders.PARENT: prefixed(orders.BLOCK, units["parent"]),
        orders.GROUP: prefixed("group", units["group"]),
        orders.MIN_RATIO: units["min_ratio"].to_numpy(dtype=float),
        orders.FIXED_COST: units["fixed_cost"].to_numpy(dtype=float),
    }
    n.add("Generator", names, **columns)
    share = offers["signed"].to_numpy() / size[unit]
    tables = n.c["Generator"].dynamic
    tables["p_max_pu"], tables["p_min_pu"] = series(share, is_sold), series(share, ~is_sold)
    tables["marginal_cost"] = series(offers["price"].to_numpy())
    # The marginal cost of p is marginal_cost + 2 * quadratic * p, which is price_end at the end.
    quadratic = ((offers["price_end"] - offers["price"]) / (2 * offers["signed"])).to_numpy()
    if quadratic.any():
        tables["marginal_cost_quadratic"] = series(quadratic, np.bincount(unit, quadratic) > 0)
    if (varies := grouped["min_ratio"].nunique().to_numpy() > 1).any():
        tables[orders.MIN_RATIO] = series(offers["min_ratio"].to_numpy(), varies)


def _add_links(n: pypsa.Network, capacities: pd.DataFrame) -> None:
    """Add one link for each pair of zones, which carries power both ways."""
    start, end = (capacities[a].to_numpy(dtype=object) for a in ("from_zone", "to_zone"))
    is_forward = start < end
    ends = np.where(is_forward, start, end), np.where(is_forward, end, start)
    link, pairs = pd.MultiIndex.from_arrays(ends).factorize(sort=True)
    limits = np.zeros((2, len(n.snapshots), len(pairs)))  # backward, then forward
    snapshot = n.snapshots.get_indexer(capacities["snapshot"])
    limits[1 * is_forward, snapshot, link] = capacities["capacity"]
    size = np.maximum(limits.max(axis=(0, 1)), 1.0)
    names = pd.Index([f"{bus0} -> {bus1}" for bus0, bus1 in pairs], name="name")
    if names.has_duplicates:
        raise PricingError("The name of a zone may not contain ' -> '.")
    backward, forward = (pd.DataFrame(limit / size, n.snapshots, names) for limit in limits)
    bus0, bus1 = (list(buses) for buses in zip(*pairs, strict=True))
    n.add("Link", names, bus0=bus0, bus1=bus1, p_nom=size, p_min_pu=-backward, p_max_pu=forward)


def _warn_of_idle_capacities(capacities: pd.DataFrame, offers: pd.DataFrame) -> None:
    """Warn of capacities that no offer can use, since their labels may be misspelt."""
    if len(empty := np.setdiff1d(capacities["snapshot"], offers["snapshot"])):
        warn(f"The capacities have the snapshot {listing(empty)}, in which there is no offer.")
    pairs = {frozenset(pair) for pair in capacities[["from_zone", "to_zone"]].to_numpy()}
    neighbours = pd.Series([zone for pair in pairs for zone in pair]).value_counts()
    if dead_ends := sorted(set(neighbours.index[neighbours == 1]) - set(offers["zone"])):
        warn(f"The capacities have the zone {listing(map(repr, dead_ends))}, which has no offer.")
