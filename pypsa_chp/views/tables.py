"""A result as tables, and those tables as CSV files."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from pypsa_chp.io.disk import atomic
from pypsa_chp.io.disk.text import PathLike
from pypsa_chp.views.netting import Netting
from pypsa_chp.views.orders import has_orders, order_table
from pypsa_chp.views.selection import expected, mean_over_time, selected_dims, snapshot_index
from pypsa_chp.views.summary import ACCOUNTS, accounts_of, summary

# The variables that get a table of their own, by the dimension that becomes its columns.
_OPERATION = ("dispatch", "status", "best_dispatch", "best_status", "hull_dispatch", "hull_status")
_SERIES = {
    "bus": ("marginal_price", "price_lower", "price_upper", "load"),
    "participant": (*_OPERATION, "reserve_dispatch", "snapshot_cost", "snapshot_revenue"),
    "window": ("window_uplift",),
    "branch": ("branch_price", "flow", "overload"),
    "limit": ("limit_price",),
    "constraint": ("constraint_price",),
    "reserve": ("reserve_price", "reserve_shortage"),
}

# A formula may also begin after what another locale's spreadsheet takes for a separator.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@])')


def settlement(result: xr.Dataset, netting: Netting = "horizon") -> pd.DataFrame:
    """Return one row per scheme and participant."""
    result = accounts_of(result, netting)
    names = [name for name in ACCOUNTS if name in result]
    table = result[names].to_dataframe(["scheme", "participant"])
    labels = [name for name in ("component", "carrier", "participant_bus") if name in table]
    return table[labels + names].rename(columns={"participant_bus": "bus"})


def reserves(result: xr.Dataset) -> pd.DataFrame:
    """Return one row per product: the mean MW held and short, and each scheme's mean price."""
    columns = {}
    if "reserve_dispatch" in result:
        columns["mean MW", "held"] = expected(result, "reserve_dispatch").sum("participant")
    if "reserve_shortage" in result:
        columns["mean MW", "short"] = expected(result, "reserve_shortage")
    for scheme in result.indexes["scheme"]:
        columns["mean price", scheme] = expected(result, "reserve_price").sel(scheme=scheme)
    return pd.DataFrame({key: mean_over_time(result, a).to_series() for key, a in columns.items()})


def series(result: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and the table of each variable that gets a file or a sheet of its own."""
    if selected_dims(result):  # a window's uplift is that of the whole market
        result = result.drop_vars("window_uplift", errors="ignore")
    if has_orders(result):
        yield "orders", order_table(result)
    for across, names in _SERIES.items():
        for name in names:
            if name in result and result[name].size:
                yield name, _wide(result, name, across)


def write_csv(result: xr.Dataset, folder: PathLike, netting: Netting = "horizon") -> None:
    """Write every table, and remove those of an earlier result that this one lacks."""
    stale = {name for names in _SERIES.values() for name in names} | {"orders"}
    with atomic.new_files(folder) as drafts:
        _write_table(summary(result, netting), drafts / "summary.csv")
        _write_table(settlement(result, netting), drafts / "settlement.csv")
        for name, table in series(result):
            _write_table(table, drafts / f"{name}.csv")
            stale.remove(name)
    for path in filter(_is_our_table, (Path(folder, f"{a}.csv").expanduser() for a in stale)):
        path.unlink()


def _wide(result: xr.Dataset, name: str, across: str) -> pd.DataFrame:
    """Return a variable as a table, with `across` as columns and its other dimensions as rows."""
    order = ("scheme", "scenario", "reserve", "snapshot")
    down = [dim for dim in order if dim in result[name].dims and dim != across]
    rows = pd.MultiIndex.from_product([result.indexes[dim] for dim in down]).to_frame(index=False)
    if "snapshot" in down and isinstance(snapshots := snapshot_index(result), pd.MultiIndex):
        where = result.indexes["snapshot"].get_indexer(rows.pop("snapshot"))
        rows = rows.join(snapshots[where].to_frame(index=False))
    values = result[name].transpose(*down, across).to_numpy().reshape(len(rows), -1)
    return pd.DataFrame(values, pd.MultiIndex.from_frame(rows), result.indexes[across])


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV that a spreadsheet opens with the right encoding and runs none of."""
    flat = table.reset_index(allow_duplicates=True)
    for column, dtype in enumerate(flat.dtypes):
        if dtype.kind in "OUT":
            flat.isetitem(column, flat.iloc[:, column].map(_escape_formula))
    flat.columns = pd.Index([_escape_formula(label) for label in flat.columns])
    # Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
    flat.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def _is_our_table(path: Path) -> bool:
    """Tell a table that `_write_table` wrote from a file of the user's with the same name."""
    if not path.is_file():
        return False
    with path.open(encoding="utf-8", errors="replace") as file:
        start = file.read(16)
    return re.match('\ufeff"(scheme|scenario|reserve|snapshot|period)",', start) is not None
