"""Draw the report's figures, from the same plots as `result.chp.plot`."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.views.plots import Plots
from pypsa_chp.views.plots.hull import commitment_height
from pypsa_chp.views.plots.prices import MOST_BANDS
from pypsa_chp.views.plots.style import SIZES, as_label
from pypsa_chp.views.selection import default_scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[[xr.Dataset, "Figure"], object]

WIDTH = 11  # inches, of a figure with panels side by side


def figures(result: xr.Dataset) -> dict[str, dict[str, str]]:
    """Return, by figure, {"svg": its image in base64} or {"missing": why the result has none}."""
    drawings: dict[str, Drawing] = {
        "prices": _prices,
        "map": _maps,
        "uplift": _uplift,
        "unit": lambda result, figure: Plots(result).unit(ax=figure.subplots()),
        "commitment": _commitment,
        "convergence": lambda result, figure: Plots(result).convergence(ax=figure.subplots()),
    }
    return {name: _rendered(result, name, draw) for name, draw in drawings.items()}


def _rendered(result: xr.Dataset, name: str, draw: Drawing) -> dict[str, str]:
    """Draw one figure in matplotlib's default style, whatever style the user has set."""
    import matplotlib.style
    from matplotlib.figure import Figure

    # Text stays text, so that the browser's fonts draw the scripts that matplotlib's lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": name}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=SIZES[name], layout="constrained")
        try:
            draw(result, figure)
        except PricingError as error:
            return {"missing": str(error)}
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return {"svg": base64.b64encode(image.getvalue()).decode("ascii")}


def _panels(figure: Figure, count: int, height: float) -> list[Any]:
    """Resize the figure and add `count` axes in two columns, each `height` inches tall."""
    rows = -(-count // 2)
    figure.set_size_inches(WIDTH, rows * height)
    return [figure.add_subplot(rows, 2, k + 1) for k in range(count)]


def _prices(result: xr.Dataset, figure: Figure) -> None:
    """Draw prices over time and duration curves. Many schemes get a panel each."""
    if result.sizes["scheme"] <= MOST_BANDS:
        figure.set_figheight(7)
        over_time, in_order = figure.subplots(2, height_ratios=[4, 3])
        Plots(result).prices(ax=over_time)
        Plots(result).duration(ax=in_order)
        return
    default = default_scheme(result)
    others = result.indexes["scheme"].drop(default)
    *panels, last = _panels(figure, len(others) + 1, 2.7)
    for scheme, ax in zip(others, panels, strict=True):
        Plots(result.sel(scheme=[default, scheme])).prices(ax=ax)
        title = ax.get_title("left")
        ax.get_legend().remove()
        cut = " (range cut off)" * title.endswith("(cut off)")
        ax.set_title(f"{as_label(scheme)}, on top of {as_label(default)}{cut}", loc="left")
        ax.set_xticks(ax.get_xticks()[::2], [a.get_text() for a in ax.get_xticklabels()[::2]])
    Plots(result).duration(ax=last)
    last.set_title("Duration curves", loc="left")
    last.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1.1), fontsize=8)
    figure.suptitle(title.removesuffix(" (cut off)"), x=0.01, ha="left")


def _maps(result: xr.Dataset, figure: Figure) -> None:
    """Draw the default scheme's nodal prices, and their difference from LMP or another scheme."""
    default = default_scheme(result)
    others = result.indexes["scheme"].drop(default)
    minus = "lmp" if "lmp" in others else next(iter(others), None)
    if minus is None:
        Plots(result).map(ax=figure.subplots())
        return
    for other, ax in zip((None, minus), _panels(figure, 2, 5.5), strict=True):
        Plots(result).map(minus=other, ax=ax)


def _uplift(result: xr.Dataset, figure: Figure) -> None:
    """Draw the uplift. Many schemes get a panel each, as it can differ by orders of magnitude."""
    schemes = result.indexes["scheme"]
    if len(schemes) <= MOST_BANDS:
        Plots(result).uplift(ax=figure.subplots())
        return
    for scheme, ax in zip(schemes, _panels(figure, len(schemes), 2.2), strict=True):
        Plots(result.sel(scheme=[scheme])).uplift(top=4, ax=ax)
        ax.get_legend().remove()
        ax.set_title(ax.containers[0].get_label(), loc="left")
        ax.locator_params(axis="x", nbins=4)
        ax.set_xlabel("")


def _commitment(result: xr.Dataset, figure: Figure) -> None:
    left, _ = Plots(result).commitment(ax=figure.subplots(1, 2))
    figure.set_figheight(commitment_height(len(left.get_yticks())))
