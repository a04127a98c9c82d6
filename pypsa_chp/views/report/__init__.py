"""One HTML page with a result's plots and tables, which needs no other file and no network.

Takes a result, or a selection from one, and fills the Jinja template `page.html`, which also holds
the styles and the script that sorts and filters.

Modules, in reading order:

- `tables`: the tables, as text
- `figures`: the plots, as SVG images
- `terms`: what each rule and term means
"""

import json
from collections import Counter
from importlib import resources

import jinja2
import xarray as xr

from pypsa_chp.io.disk import atomic
from pypsa_chp.io.disk.text import PathLike
from pypsa_chp.views import wording
from pypsa_chp.views.netting import Netting, describe
from pypsa_chp.views.report import tables
from pypsa_chp.views.report.figures import sections
from pypsa_chp.views.report.terms import rule_meanings, term_meanings
from pypsa_chp.views.summary import accounts_of, summary

_ROWS_SHOWN = 200  # of one table at once. Browsers grow slow with more.


def write_report(
    result: xr.Dataset, path: PathLike, title: str, netting: Netting = "horizon"
) -> None:
    """Render the page and write it atomically. Every make-whole payment follows `netting`."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__name__).joinpath("page.html").read_text("utf-8")
    totals = summary(result, netting=netting)
    snapshots = tables.snapshot_labels(result)
    has_grid = "branch_price" in result
    with atomic.new_file(path) as draft:
        page = environment.from_string(template).render(
            title=title,
            extent=wording.extent(accounts_of(result)),
            span=(snapshots[0], snapshots[-1]),
            has_scenarios="scenario" in result.dims,
            netting=describe(netting) if "make_whole" in result else None,
            warnings=_warnings(result),
            comparison=tables.comparison(result, totals),
            findings=wording.findings(result, netting),
            rules=rule_meanings(result),
            plots=sections(result, netting),
            snapshots=tables.prices_by_snapshot(result),
            buses=tables.prices_by_bus(result),
            has_grid=has_grid,
            limits=tables.binding_limits(result) if has_grid else None,
            without_limits=_without_limit_prices(result) if has_grid else [],
            reserves=tables.reserves(result) if "reserve_price" in result else None,
            carriers=tables.carriers(result, netting),
            settlement=tables.settlement(result, netting),
            has_book="offer_dispatch" in result,
            orders=tables.orders(result),
            windows=tables.windows(result),
            terms=term_meanings({*totals, *result.data_vars}),
            provenance=_provenance(result),
            rows_shown=_ROWS_SHOWN,
        )
        draft.write_text(page, encoding="utf-8", errors="replace")


def _warnings(result: xr.Dataset) -> list[str] | None:
    """Return each of the run's warnings once, or None if the result has no record of them."""
    if "warnings" not in result.attrs:
        return None
    try:
        texts = json.loads(result.attrs["warnings"])
    except (TypeError, ValueError):  # edited by hand, and still worth showing
        texts = result.attrs["warnings"]
    counts = Counter(map(str, texts if isinstance(texts, list) else [texts]))
    return [text + f" ({count:,} times)" * (count > 1) for text, count in counts.items()]


def _without_limit_prices(result: xr.Dataset) -> list[str]:
    """Return the schemes for which it is not known which limits bind."""
    prices = result["branch_price"]
    return [name for name in result.indexes["scheme"] if prices.sel(scheme=name).isnull().all()]


def _provenance(result: xr.Dataset) -> dict[str, object]:
    """Return the options of the call and the result's other attributes, such as versions."""
    attributes = {
        str(a): value for a, value in result.attrs.items() if a not in ("warnings", "sizes")
    }
    try:
        options = dict(json.loads(attributes["options"]))
    except (KeyError, TypeError, ValueError):
        return attributes
    del attributes["options"]
    return options | attributes
