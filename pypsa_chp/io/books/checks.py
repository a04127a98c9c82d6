"""Check the tables of an order book, and bring its offers into one table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.io.books.table import BookTable
from pypsa_chp.network.data.orders import BLOCK, CONDITIONAL, STEP

OFFER_COLUMNS = ("snapshot", "zone", "side", "price", "quantity")
CAPACITY_COLUMNS = ("snapshot", "from_zone", "to_zone", "capacity")

_OF_STEPS, _OF_BLOCKS = ("price_end", "fixed_cost"), ("parent", "exclusive_group")
_OUT_OF_SCOPE = dict.fromkeys(
    ("minimum_income", "min_income", "variable_cost", "load_gradient", "gradient"),
    "cannot be honoured: minimum-income conditions and load gradients are not supported",
)


def checked_steps(table: BookTable) -> pd.DataFrame:
    """Return the steps as offers: a row each, with a value in every column that an offer has."""
    barred = dict.fromkeys(_OF_BLOCKS, "applies to blocks only") | _OUT_OF_SCOPE
    table.check_columns(OFFER_COLUMNS, ("order", "min_ratio", *_OF_STEPS), barred)
    offers = _offers(table, table.labels("order"), default_ratio=0.0)
    end = table.numbers("price_end", np.nan)
    offers["price_end"] = np.where(np.isnan(end), offers["price"], end)
    rise = offers["price_end"] - offers["price"]
    is_sold, is_plain = offers["side"] == "sell", offers["order"] == ""
    table.refuse(is_sold & (rise < 0), "price_end", "is below the price of this offer to sell")
    table.refuse(~is_sold & (rise > 0), "price_end", "is above the price of this bid to buy")
    cost = table.numbers("fixed_cost", np.nan)
    table.refuse(cost < 0, "fixed_cost", "is negative")
    for column, values in (("min_ratio", offers["min_ratio"]), ("fixed_cost", cost)):
        table.refuse(is_plain & (values > 0), column, "needs a label in the column 'order'")
    offers["fixed_cost"] = _by_order(table, offers, "fixed_cost", cost, 0.0)
    return offers.assign(kind=np.where(is_plain, STEP, CONDITIONAL), parent="", group="")


def checked_blocks(table: BookTable, steps: pd.DataFrame) -> pd.DataFrame:
    """Return the blocks as offers, given those of `checked_steps`."""
    barred = dict.fromkeys(_OF_STEPS, "applies to steps only") | _OUT_OF_SCOPE
    table.check_columns(("order", *OFFER_COLUMNS), ("min_ratio", *_OF_BLOCKS), barred)
    offers = _offers(table, table.labels("order", required=True), default_ratio=np.nan)
    order = offers["order"]
    table.refuse(order.isin(steps["order"]), "order", "is also the label of a conditional order")
    table.refuse(offers.duplicated(["order", "snapshot"]), "snapshot", "is repeated in its block")
    offers["min_ratio"] = _by_order(table, offers, "min_ratio", offers["min_ratio"], 1.0)
    for name, column in (("parent", "parent"), ("group", "exclusive_group")):
        labels = table.labels(column)
        offers[name] = _by_order(table, offers, column, np.where(labels == "", np.nan, labels), "")
    parent = offers["parent"]
    table.refuse((parent != "") & ~parent.isin(order), "parent", "is unknown: no block has it")
    table.refuse(_is_own_ancestor(order, parent), "parent", "closes a cycle of parents")
    return offers.assign(kind=BLOCK, price_end=offers["price"], fixed_cost=0.0)


def checked_capacities(table: BookTable) -> pd.DataFrame:
    """Return the capacities, with their zones as text."""
    table.check_columns(CAPACITY_COLUMNS, (), {})
    zones = {end: table.labels(end, required=True) for end in ("from_zone", "to_zone")}
    rows = pd.DataFrame({"snapshot": table.snapshots(), **zones})
    table.refuse(rows["from_zone"] == rows["to_zone"], "to_zone", "is also its from_zone")
    table.refuse(rows.duplicated(), "snapshot", "is repeated for this direction")
    rows["capacity"] = table.numbers("capacity")
    table.refuse(rows["capacity"] < 0, "capacity", "is negative")
    return rows


def _offers(table: BookTable, order: Array, default_ratio: float) -> pd.DataFrame:
    """Read the columns that steps and blocks share."""
    offers = pd.DataFrame(
        {
            "snapshot": table.snapshots(),
            "order": order,
            "zone": table.labels("zone", required=True),
            "side": [side.lower() for side in table.labels("side")],
            "price": table.numbers("price"),
            "quantity": table.numbers("quantity"),
            "min_ratio": table.numbers("min_ratio", default_ratio),
        }
    )
    table.refuse(~offers["side"].isin(["buy", "sell"]), "side", "must be 'buy' or 'sell'")
    table.refuse(offers["quantity"] <= 0, "quantity", "is not positive; `side` gives the direction")
    table.refuse(offers["min_ratio"] > 1, "min_ratio", "is above 1")
    table.refuse(offers["min_ratio"] < 0, "min_ratio", "is negative")
    return offers


def _by_order(
    table: BookTable, offers: pd.DataFrame, column: str, values: Array, default: object
) -> Array:
    """Spread a value that holds for a whole order to all its rows. Some may leave it empty."""
    given = pd.Series(np.asarray(values))
    first = given.groupby(offers["order"].to_numpy()).transform("first")
    table.refuse(
        given.notna() & (given != first), column, "differs from an earlier row of its order"
    )
    return np.where(first.isna(), np.array(default), first)


def _is_own_ancestor(order: pd.Series, parent: pd.Series) -> Array:
    """Flag the rows of the blocks that lie on a cycle of parents."""
    block, labels = pd.factorize(order)
    ancestor = np.full(len(labels) + 1, ABSENT)
    ancestor[block] = labels.get_indexer(parent)
    # After more steps than there are blocks, only those on a cycle can still be reached.
    for _ in range(len(labels).bit_length()):
        ancestor = ancestor[ancestor]
    return np.isin(block, ancestor)
