"""Compare the European rule with convex hull prices, over a month of Italy's day-ahead market.

    python examples/order_books.py FOLDER [--days 2025-04-01 ...] [--csv FILE]

FOLDER has the bids of GME, Italy's exchange, as tabulated by OpenEUPHEMIA (rebase.energy). Each day
is cleared under the rule, with the published exchanges abroad as fixed loads. `iberian_book` reads
a book of Madani and Van Vyve (arXiv:1508.07967) for the benchmark.
"""

import argparse
import logging
from pathlib import Path

import pandas as pd
import pypsa

import pypsa_chp

COLUMNS = {
    "period": "snapshot",
    "block_id": "order",
    "price_eur_per_mwh": "price",
    "quantity_mwh": "quantity",
}
TABLES = {
    "steps": "simple-bid-curves",
    "blocks": "block-orders",
    "capacities": "internal-transfer-capacities",
    "exchanges": "published-exchanges",
    "prices": "published-prices",
}


def read_italy(folder: Path) -> dict[str, dict[str, pd.DataFrame]]:
    """Return the tables of each day, with the names of columns that `order_book` takes."""
    days: dict[str, dict[str, pd.DataFrame]] = {}
    for name, file in TABLES.items():
        table = pd.read_csv(folder / f"{file}.csv.gz").rename(columns=COLUMNS)
        if "side" in table:
            table["side"] = table["side"].map({"demand": "buy", "supply": "sell"})
        for day, rows in table.groupby("delivery_day"):
            days.setdefault(str(day), {})[name] = rows
    return days


def italian_book(tables: dict[str, pd.DataFrame]) -> tuple[pypsa.Network, dict]:
    """Return one day's network and options."""
    forward = tables["capacities"].rename(columns={"forward_capacity_mwh": "capacity"})
    swapped = {"from_zone": "to_zone", "to_zone": "from_zone", "reverse_capacity_mwh": "capacity"}
    capacities = pd.concat([forward, tables["capacities"].rename(columns=swapped)])
    n, options = pypsa_chp.order_book(tables["steps"], tables.get("blocks"), capacities)
    exports = tables["exchanges"].pivot_table("exchange_mwh", "snapshot", "zone", "sum")
    n.add("Load", exports.columns, bus=exports.columns, p_set=exports.fillna(0))
    return n, options


def iberian_book(folder: Path) -> tuple[pypsa.Network, dict]:
    """Return the network and options of a folder such as daminst-1."""
    plain, hourly, headers, lines = (
        pd.read_csv(folder / f"{name}.csv")
        for name in ("hourly_quad", "mp_hourly", "mp_headers", "line_cap")
    )
    names = {"TI": "snapshot", "LI": "zone", "PI0": "price", "PI1": "price_end", "QI": "quantity"}
    plain = plain.rename(columns=names)
    names = {"TH": "snapshot", "LH": "zone", "PH": "price", "QH": "quantity", "MP": "order"}
    hourly = hourly.merge(headers[["MP", "FC"]])
    hourly = hourly.rename(columns=names | {"AR": "min_ratio", "FC": "fixed_cost"})
    steps = pd.concat([plain, hourly], ignore_index=True).query("quantity != 0")
    steps["side"] = (steps["quantity"] > 0).map({True: "buy", False: "sell"})
    names = {"t": "snapshot", "from": "from_zone", "too": "to_zone", "linecap": "capacity"}
    return pypsa_chp.order_book(
        steps.assign(quantity=steps["quantity"].abs()), capacities=lines.rename(columns=names)
    )


def compare(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    """Clear one day, and set the rule beside hull prices and beside the exchange's decisions."""
    n, options = italian_book(tables)
    result = pypsa_chp.price(n, clearing="european", schemes="european", progress=False, **options)
    totals = result.chp.summary().loc["european"]
    published = tables["blocks"].groupby("order")["published_status"].first() == "ACC"
    differing = (result["acceptance"].to_series() > 0.5) != published.sort_index()
    return {
        **totals[["welfare", "welfare_loss", "least_uplift", "paradoxically_rejected"]],
        "blocks": len(published),
        "unlike_exchange": differing.sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", nargs="+", help="by default all")
    parser.add_argument("--csv", type=Path, help="write the table here")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    days = read_italy(arguments.folder)
    if unknown := sorted(set(arguments.days or ()) - set(days)):
        parser.error(f"the folder has no day {unknown[0]}")
    table = pd.DataFrame({day: compare(days[day]) for day in arguments.days or days}).T
    table.loc["total"] = table.sum()
    print(table.to_string(float_format="{:,.2f}".format))
    if arguments.csv:
        table.to_csv(arguments.csv, index_label="day")


if __name__ == "__main__":
    main()
