"""One HTML page with a result's plots and tables, which needs no other file and no network."""

import json
from dataclasses import dataclass
from importlib import resources

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.io.disk import atomic
from pypsa_chp.io.disk.text import PathLike
from pypsa_chp.schemes import RULES
from pypsa_chp.views import tables, wording
from pypsa_chp.views.report_figures import figures
from pypsa_chp.views.summary import summary, summary_by

# Of one table: the cells in the page, and the rows visible at once. Browsers grow slow with more.
_MOST_CELLS, _ROWS_SHOWN = 250_000, 200

_SIDE_PAYMENTS = (
    *("total_uplift", "lost_opportunity_cost", "network_shortfall", "local_lost_opportunity_cost"),
    *("make_whole", "unavoidable_loss", "share_with_uplift", "share_with_make_whole"),
)


@dataclass(frozen=True)
class _ReportTable:
    """A sortable table of the page, in which each row has some labels and then numbers."""

    labels: list[str]  # the headings of the label columns
    groups: dict[str, list[str]]  # the headings of the numbers, under an upper row such as schemes
    rows: list[tuple[list[str], list[float]]]
    count: int  # of rows, before any were cut off


def write_report(
    result: xr.Dataset, path: PathLike, title: str, netting: str | int = "horizon"
) -> None:
    """Render the page and write it atomically."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["amount"] = wording.amount
    template = resources.files("pypsa_chp.views").joinpath("report.html").read_text("utf-8")
    rules = [RULES[scheme] for scheme in result.indexes["scheme"] if scheme in RULES]
    with atomic.new_file(path) as draft:
        page = environment.from_string(template).render(
            title=title,
            extent=wording.extent(result),
            findings=wording.findings(result),
            comparison=_comparison(result),
            caveats=[rule.caveat for rule in rules if rule.caveat],
            plots=figures(result),
            carriers=_carriers(result),
            reserves=_labelled(tables.reserves(result)) if "reserve_price" in result else None,
            rows_shown=_ROWS_SHOWN,
            settlement=_settlement(result),
            buses=_labelled(tables.bus_prices(result)),
            provenance=_provenance(result),
        )
        draft.write_text(page, encoding="utf-8", errors="replace")


def _comparison(result: xr.Dataset) -> list[pd.DataFrame]:
    """Return the summary as two tables: the side payments, and the other columns.

    Each cell is its text, and the length of its bar in per cent of the column's largest value.
    """
    table = summary(result)
    cells = {}
    for name, values in table.items():
        largest = values[np.isfinite(values)].max()
        has_bars = name in _SIDE_PAYMENTS and largest >= wording.HALF_CENT
        lengths = (100 * values / largest).clip(0, 100).fillna(0) if has_bars else values.isna() * 0
        texts = (wording.measure(str(name), value) for value in values)
        cells[name] = list(zip(texts, lengths.round(1), strict=True))
    shown = pd.DataFrame(cells, table.index)
    parts = shown.filter(_SIDE_PAYMENTS), shown.drop(columns=list(_SIDE_PAYMENTS), errors="ignore")
    return [part.rename(columns=wording.HEADINGS) for part in parts if part.size]


def _carriers(result: xr.Dataset) -> list[_ReportTable]:
    """Return profits and side payments by carrier: in one table, or with many schemes in three."""
    if "profit" not in result or "carrier" not in result.coords:
        return []
    split = summary_by(result, "carrier")[["profit", "lost_opportunity_cost", "make_whole"]]
    wide = split.unstack("scheme", sort=False).rename(columns=wording.HEADINGS, level=0)
    wide = wide.rename(index={"": "none"})
    if result.sizes["scheme"] <= 3:
        return [_labelled(wide)]
    return [_labelled(wide[[name]]) for name in wide.columns.unique(0)]


def _labelled(numbers: pd.DataFrame) -> _ReportTable:
    """Make a table whose labels are the index of `numbers`."""
    return _table(numbers.index.to_frame(), numbers)


def _settlement(result: xr.Dataset) -> _ReportTable:
    """Return a row for each participant, by falling lost opportunity cost, or else best profit."""
    long = tables.settlement(result)
    by_scheme = {scheme: long.xs(scheme) for scheme in result.indexes["scheme"]}
    first = next(iter(by_scheme.values()))
    settled = "cost" in long
    shown = ["profit", "lost_opportunity_cost", "make_whole"] if settled else ["max_profit"]
    parts = {"": first[["cost"]]} if settled else {}
    numbers = pd.concat(parts | {name: part[shown] for name, part in by_scheme.items()}, axis=1)
    rank = numbers.xs("lost_opportunity_cost" if settled else "max_profit", axis=1, level=1)
    order = rank.max(axis=1).sort_values(ascending=False, kind="stable").index
    return _table(first.loc[order, ["carrier", "bus"]].reset_index(), numbers.loc[order])


def _table(labels: pd.DataFrame, numbers: pd.DataFrame) -> _ReportTable:
    """Join labels to numbers with columns (group, name), and keep the rows that fit the page."""
    groups: dict[str, list[str]] = {}
    for group, name in numbers.columns:
        groups.setdefault(group, []).append(wording.HEADINGS.get(name, name))
    most = _MOST_CELLS // (labels.shape[1] + numbers.shape[1])
    texts, values = (part.head(most).to_numpy().tolist() for part in (labels, numbers))
    return _ReportTable(list(labels), groups, list(zip(texts, values, strict=True)), len(labels))


def _provenance(result: xr.Dataset) -> dict[str, object]:
    """Return the options of the call and the result's other attributes, such as versions."""
    attributes = {str(name): value for name, value in result.attrs.items()}
    try:
        options = dict(json.loads(attributes["options"]))
    except (KeyError, TypeError, ValueError):
        return attributes
    del attributes["options"]
    return options | attributes
