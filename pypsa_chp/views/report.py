"""One HTML page with a result's plots and tables, which needs no other file and no network."""

import base64
import io
import json
import warnings
from dataclasses import dataclass
from importlib import resources

import jinja2
import pandas as pd
import xarray as xr

from pypsa_chp.disk import atomic
from pypsa_chp.disk.text import PathLike
from pypsa_chp.errors import PricingError
from pypsa_chp.views import tables, wording
from pypsa_chp.views.plots import SIZES, Plots

# Browsers grow slow with longer tables. The CSV files hold every row.
_MOST_ROWS = 5000


@dataclass(frozen=True)
class _Table:
    """Rows of labels followed by numbers, whose headings are grouped by scheme."""

    labels: list[str]
    groups: dict[str, list[str]]
    rows: list[tuple[list[str], list[float]]]
    count: int


def write_report(result: xr.Dataset, path: PathLike, title: str) -> None:
    """Render the page and write it atomically."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["amount"] = wording.amount
    template = resources.files("pypsa_chp.views").joinpath("report.html").read_text("utf-8")
    with atomic.new_file(path) as draft:
        page = environment.from_string(template).render(
            title=title,
            extent=wording.extent(result),
            findings=wording.findings(result),
            summary=tables.summary(result).rename(columns=wording.HEADINGS),
            plots={name: _plot(result, name) for name in SIZES},
            settlement=_settlement(result),
            buses=_table(pd.DataFrame({"bus": result.indexes["bus"]}), tables.bus_prices(result)),
            provenance=_provenance(result),
        )
        draft.write_text(page, encoding="utf-8", errors="replace")


def _plot(result: xr.Dataset, name: str) -> dict[str, str]:
    """Return a plot as SVG in base64, or the reason why the result has none."""
    import matplotlib.style
    from matplotlib.figure import Figure

    # Text stays text, so that the browser's fonts draw the scripts that matplotlib's lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": name}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=SIZES[name], layout="constrained")
        try:
            getattr(Plots(result), name)(ax=figure.subplots(1, 2 if name == "commitment" else 1))
        except PricingError as error:
            return {"missing": str(error)}
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return {"svg": base64.b64encode(image.getvalue()).decode("ascii")}


def _settlement(result: xr.Dataset) -> _Table:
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


def _table(labels: pd.DataFrame, numbers: pd.DataFrame) -> _Table:
    groups: dict[str, list[str]] = {}
    for group, name in numbers.columns:
        groups.setdefault(group, []).append(wording.HEADINGS.get(name, name))
    texts, values = (part.head(_MOST_ROWS).to_numpy().tolist() for part in (labels, numbers))
    return _Table(list(labels), groups, list(zip(texts, values, strict=True)), len(labels))


def _provenance(result: xr.Dataset) -> dict[str, object]:
    attributes = {str(name): value for name, value in result.attrs.items()}
    try:
        options = dict(json.loads(attributes["options"]))
    except (KeyError, TypeError, ValueError):
        return attributes
    del attributes["options"]
    return options | attributes
