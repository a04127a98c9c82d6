"""The report's tables, as text that is ready for the page.

No table grows wider with the market, and none has more columns of numbers than five or the number
of schemes. What else would be columns becomes rows, among which the reader chooses from a list.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.tolerances import BINDING_PRICE
from pypsa_chp.views import tables, wording
from pypsa_chp.views.netting import Netting
from pypsa_chp.views.orders import PARADOXES, has_orders, order_table
from pypsa_chp.views.plots.style import least_full_bar
from pypsa_chp.views.selection import (
    expected,
    mean_over_time,
    selected_dims,
    snapshot_index,
    weighted_mean,
)
from pypsa_chp.views.summary import accounts_of, summary_by

# The size of one table, in cells. The first holds a year of hourly prices under every rule.
MOST_CELLS = 110_000  # beyond this its last rows are left out
MOST_CELLS_WITH_DETAIL = 80_000  # up to this, a table of prices gets more than the mean

_SIDE_PAYMENTS = (
    *("total_uplift", "lost_opportunity_cost", "network_shortfall", "local_lost_opportunity_cost"),
    *("make_whole", "unavoidable_loss", "share_with_uplift", "share_with_make_whole"),
)
_ACCOUNTS = ["revenue", "cost", "profit", "lost_opportunity_cost", "make_whole"]
_WIDEST_PAGE, _ANY_SCREEN = 76, 999  # rem
_SMALL_SCREEN = 36  # rem. Up to this width the page sets its tables in a smaller font.
_LONGEST_WORD = 12  # letters. A longer word of a heading is broken.
_MOST_COLUMNS = 5  # of numbers, in the comparison
EVERY_CHOICE = -1  # as `ReportTable.chosen`: the rows of all choices are shown


@dataclass(frozen=True)
class ReportTable:
    """A table of the page, in which each row has some labels and then numbers."""

    labels: list[str]  # the headings of the label columns
    headings: list[str]  # those of the numbers
    rows: list[tuple[list[str], list[str]]]
    count: int  # of rows, before any were left out
    choices: tuple[str, ...] = ()  # the values of the last label, if the reader picks among them
    chosen: int = EVERY_CHOICE  # the position of the choice that is shown at first
    bars: list[list[float]] | None = None  # behind the numbers, in per cent of their cells

    @cached_property
    def number_width(self) -> int:
        """The characters that a column of numbers needs. Headings can break between words."""
        words = [word for heading in self.headings for word in re.split("[ _-]", heading)]
        in_bold = min(max(map(len, words)) + 1, _LONGEST_WORD)
        return max([in_bold, *(len(text) for _, numbers in self.rows for text in numbers)])

    @property
    def least_screen_width(self) -> int:
        """The width in rem below which a row no longer fits on one line, even in a wide font."""

        def needed(label: float, digit: float, padding: float) -> int:
            numbers = len(self.headings) * (digit * self.number_width + padding)
            return math.ceil(
                3.5 + label * len(self.labels) + numbers
            )  # with margins and scroll bars

        small = needed(label=5.5, digit=0.48, padding=0.5)
        if (large := needed(label=6.5, digit=0.56, padding=1)) > _SMALL_SCREEN:
            return large if large < _WIDEST_PAGE else _ANY_SCREEN
        return small


def comparison(result: xr.Dataset, totals: pd.DataFrame) -> list[ReportTable]:
    """Return the summary `totals` with a column for each scheme, and bars for the side payments.

    Schemes that are too many for that become rows, in several tables with a few totals each.
    """
    texts, bars, least = {}, {}, least_full_bar(accounts_of(result))
    for name in map(str, totals):
        values, is_share = totals[name], name.startswith("share_")
        shown = values.where(np.isfinite(values), 0).round(3 if is_share else 2).clip(lower=0)
        full = 1.0 if is_share else max(shown.max(), least)
        has_bars = name in _SIDE_PAYMENTS and len(values) > 1
        texts[wording.heading(name)] = [wording.measure(name, a) for a in values]
        bars[wording.heading(name)] = (has_bars * 100 * shown / full).round(1)
    cells, lengths = pd.DataFrame(texts, totals.index), pd.DataFrame(bars)
    if len(totals) <= _MOST_COLUMNS:
        cells, lengths = cells.T, lengths.T
    blocks = []
    for first in range(0, cells.shape[1], _MOST_COLUMNS):
        names = list(cells.columns[first : first + _MOST_COLUMNS])
        rows = [([str(label)], list(row)) for label, row in cells[names].iterrows()]
        behind = lengths[names].to_numpy().tolist()
        blocks.append(ReportTable([""], list(map(str, names)), rows, len(rows), bars=behind))
    return blocks


def prices_by_snapshot(result: xr.Dataset) -> ReportTable:
    """Return each scheme's price by snapshot: the mean, and if they fit, those of single buses."""
    price, buses = expected(result, "marginal_price"), result.indexes["bus"]

    def groups() -> Iterator[dict[str, xr.DataArray]]:
        if len(buses) > 1:
            yield {"load-weighted mean": weighted_mean(price, expected(result, "load"), ["bus"])}
            lowest, highest = (price.reduce(pick.reduce, "bus") for pick in (np.fmin, np.fmax))
            yield {"lowest of all buses": lowest, "highest of all buses": highest}
        if len(buses) == 1 or len(buses) * _cells(result, "snapshot") <= MOST_CELLS_WITH_DETAIL:
            yield {f"bus {bus}": price.isel(bus=k) for k, bus in enumerate(buses)}
        if "reserve_price" in result:
            reserve = expected(result, "reserve_price")
            yield {f"reserve {a}": reserve.sel(reserve=a) for a in result.indexes["reserve"]}

    return _by_scheme(result, "snapshot", snapshot_labels(result), groups())


def prices_by_bus(result: xr.Dataset) -> ReportTable:
    """Return each scheme's price by bus: the mean over time, and if they fit, the extremes."""
    price = expected(result, "marginal_price")
    lowest, highest = (price.reduce(pick.reduce, "snapshot") for pick in (np.fmin, np.fmax))
    groups = [
        {"mean over time": mean_over_time(result, price)},
        {"lowest": lowest, "highest": highest},
    ]
    return _by_scheme(result, "bus", list(result.indexes["bus"]), groups)


def _cells(result: xr.Dataset, dim: str) -> int:
    """Count the cells of one choice in a table of prices: two labels, and a price by scheme."""
    return result.sizes[dim] * (2 + result.sizes["scheme"])


def _by_scheme(
    result: xr.Dataset, dim: str, names: list[str], groups: Iterable[dict[str, xr.DataArray]]
) -> ReportTable:
    """Return a table with a column for each scheme, and for each choice a row along `dim`.

    `groups` hold prices (scheme, dim) by choice. The first is always taken, and each later one if
    the whole of it fits.
    """
    prices: dict[str, xr.DataArray] = {}
    for group in groups:
        if not prices or len(prices | group) * _cells(result, dim) <= MOST_CELLS_WITH_DETAIL:
            prices |= group
    labels = pd.MultiIndex.from_product([list(prices), names], names=["price", dim]).swaplevel()
    values = np.concatenate([a.transpose(dim, "scheme").to_numpy() for a in prices.values()])
    table = _table(pd.DataFrame(values, labels, result.indexes["scheme"]))
    return replace(table, choices=tuple(prices), chosen=0)


def snapshot_labels(result: xr.Dataset) -> list[str]:
    """Return the snapshots as text: times to the minute, after their period if they have one."""

    def texts(index: pd.Index) -> list[str]:
        if isinstance(index, pd.DatetimeIndex) and not index.second.to_numpy().any():
            return list(index.strftime("%Y-%m-%d %H:%M%z"))
        return list(map(str, index))

    snapshots = snapshot_index(result)
    levels = [texts(snapshots.get_level_values(k)) for k in range(snapshots.nlevels)]
    return [", ".join(parts) for parts in zip(*levels, strict=True)]


def binding_limits(result: xr.Dataset) -> ReportTable | None:
    """Return a row for each limit, direction and scheme in which it binds; None if none does.

    The limit with the largest sum of prices over time comes first. With scenarios, the hours are
    expected ones, and the prices are those within a scenario.
    """
    # A result of an earlier release has the prices of branches only, without outage or direction.
    dim = "limit" if "limit_price" in result else "branch"
    probability = result.get("probability", xr.DataArray(1.0))
    hours, cases = result["weighting"] * probability, ["snapshot", *probability.dims]
    found = []
    for scheme in result.indexes["scheme"]:
        stored = result[f"{dim}_price"].sel(scheme=scheme)
        for sign in (1, -1):
            binds = sign * stored > BINDING_PRICE
            price = (abs(stored) / probability).where(binds, 0)
            columns = {
                "hours": (binds * hours).sum(cases).to_numpy(),
                "sum": (price * hours).sum(cases).to_numpy(),
                "highest price": price.max(cases).to_numpy(),
            }
            part = _limit_labels(result, dim, sign).assign(rule=scheme, **columns)
            found.append(part[part["hours"] > 0])
    table = pd.concat(found).set_index(["line", "direction", "after outage of", "rule"])
    if table.empty:
        return None
    table.insert(1, "mean price", table["sum"] / table["hours"])
    return _by_rule(result, table.drop(columns="sum"), rank=table["sum"])


def _limit_labels(result: xr.Dataset, dim: str, sign: int) -> pd.DataFrame:
    """Return each limit's branch and outage, and the direction in which a price of `sign` binds."""
    has_limits = dim == "limit"
    branches = result["limit_branch" if has_limits else "branch"].to_numpy()
    direction = pd.Series("", result.indexes["branch"])
    if "bus0" in result.coords:
        start, end = (result[port].to_series().astype(str) for port in ("bus0", "bus1")[::sign])
        direction = start + (" → " if has_limits else " ↔ ") + end
    return pd.DataFrame(
        {
            "line": branches,
            "direction": direction.reindex(branches, fill_value="").to_numpy(),
            "after outage of": result["limit_outage"].to_numpy() if has_limits else "",
        }
    )


def reserves(result: xr.Dataset) -> ReportTable:
    """Return a row for each product and scheme: the mean MW held and short, and the mean price."""
    wide = tables.reserves(result)
    table = wide["mean price"].stack().rename_axis(["product", "rule"]).to_frame("mean price")
    for name in wide.get("mean MW", ()):
        table[f"mean MW {name}"] = wide["mean MW", name].reindex(table.index, level="product")
    return _by_rule(result, table, rank=table["mean price"])


def carriers(result: xr.Dataset, netting: Netting) -> ReportTable | None:
    """Return the accounts by carrier and scheme, the largest revenue first, if there are any."""
    if "profit" not in result or "carrier" not in result.coords:
        return None
    table = summary_by(result, "carrier", netting)[_ACCOUNTS].rename(index={"": "none"}).swaplevel()
    table = table.rename_axis(["carrier", "rule"]).rename(columns=wording.heading)
    return _by_rule(result, table, rank=table["revenue"].abs())


def windows(result: xr.Dataset) -> ReportTable | None:
    """Return a rolled run's uplift by window and scheme. A selection has no share in it."""
    if "window_uplift" not in result or selected_dims(result):
        return None
    first = result.indexes["snapshot"].get_indexer(result.indexes["window"])
    # The snapshots may have been given other labels since, such as local times.
    labels = np.where(
        first >= 0, np.array(snapshot_labels(result))[first], result.indexes["window"].astype(str)
    )
    uplift = result["window_uplift"].transpose("window", "scheme").to_numpy()
    return _table(
        pd.DataFrame(uplift, pd.Index(labels, name="window from"), result.indexes["scheme"])
    )


def settlement(result: xr.Dataset, netting: Netting) -> ReportTable:
    """Return a row for each participant and scheme, the largest side payment first.

    Without a schedule there is only the best profit, which then decides the order.
    """
    table = tables.settlement(result, netting).reset_index().rename(columns={"scheme": "rule"})
    table = table.set_index(["participant", "carrier", "bus", "rule"])
    shown = _ACCOUNTS if "cost" in table else ["max_profit"]
    rank = table[shown[-2:]].max(axis=1)
    return _by_rule(result, table[shown].rename(columns=wording.heading), rank)


def orders(result: xr.Dataset) -> ReportTable | None:
    """Return a row for each order and scheme, the largest paradox first."""
    if not has_orders(result):
        return None
    table = order_table(result).reset_index().rename(columns={"scheme": "rule"})
    table["outcome"] = np.where(table["acceptance"] > 0, "accepted", "rejected")
    for name in PARADOXES:
        table.loc[table[name], "outcome"] = wording.heading(name)
    table = table.set_index(["order", "outcome", "rule"])
    rank = table["surplus"].abs() * table[list(PARADOXES)].any(axis=1)
    return _by_rule(result, table[["acceptance", "surplus"]], rank)


def _by_rule(result: xr.Dataset, numbers: pd.DataFrame, rank: pd.Series) -> ReportTable:
    """Return a table whose last label is the scheme.

    Rows that share their other labels stay together, in falling order of their largest `rank`.
    """
    item = numbers.index.droplevel("rule").factorize()[0]
    largest = (
        pd.Series(rank.fillna(0).round(2).to_numpy()).groupby(item).transform("max").to_numpy()
    )
    table = _table(numbers.iloc[np.lexsort((item, -largest))])
    return replace(table, choices=tuple(map(str, result.indexes["scheme"])))


def _table(numbers: pd.DataFrame) -> ReportTable:
    """Turn the rows that fit the page into text. The index gives the labels, unless all empty."""
    kept = numbers.head(MOST_CELLS // (numbers.index.nlevels + numbers.shape[1]))
    labels = kept.index.to_frame().fillna("").astype(str)
    labels = labels.loc[:, (labels != "").any() | labels.empty]
    texts = [list(map(wording.amount, row)) for row in kept.to_numpy().tolist()]
    rows = list(zip(labels.to_numpy().tolist(), texts, strict=True))
    return ReportTable(list(labels), list(map(str, numbers)), rows, len(numbers))
