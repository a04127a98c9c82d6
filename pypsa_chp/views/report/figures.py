"""Draw the report's figures, from the same plots as `result.chp.plot`.

Each panel is an image of its own, narrow enough to be read on a phone. The page sets them side by
side where there is room, and shows each one's title as a caption.
"""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.views import wording
from pypsa_chp.views.netting import Netting, describe
from pypsa_chp.views.plots import Plots
from pypsa_chp.views.plots.hull import commitment_height
from pypsa_chp.views.plots.prices import CUT_OFF, MOST_BANDS
from pypsa_chp.views.plots.style import MANY_SNAPSHOTS
from pypsa_chp.views.selection import default_scheme
from pypsa_chp.views.summary import accounts_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 5  # inches, of every panel
_LEGEND_LETTERS = 72  # so many fit into that width, with eight for each entry's symbol

_STYLE = {
    "svg.fonttype": "none",  # text stays text, so the browser draws scripts that matplotlib lacks
    "svg.hashsalt": "report",
    "font.size": 9,
}


@dataclass(frozen=True)
class Panel:
    """One image of the report, or the reason why there is none."""

    caption: str
    svg: str = ""  # in base64


# The axes of each panel with its caption. The axes are None if there is nothing to draw.
Panels = Iterable[tuple["Axes | None", str]]


def sections(result: xr.Dataset, netting: Netting) -> dict[str, list[Panel]]:
    """Return the panels of each section, in matplotlib's default style whatever the user's is."""
    import matplotlib.style

    is_long = result.sizes["snapshot"] >= MANY_SNAPSHOTS
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        prices, scale = _prices(result)
        panels = {
            "prices": prices,
            "map": _maps(result),
            "curves": _curves(result),
            "uplift": _side_payments(result, netting),
            "unit": _unit(result, scale),
            "commitment": _commitment(result),
            "convergence": _convergence(result),
        }
        return {name: _rendered(section, is_long) for name, section in panels.items()}


def _rendered(panels: Panels, is_long: bool) -> list[Panel]:
    """Draw a section's panels. If the result lacks what one needs, the reason takes its place."""
    done = []
    try:
        for ax, caption in panels:
            done.append(Panel(caption.replace(r"\$", "$"), _svg(ax, is_long) if ax else ""))
    except PricingError as error:
        done.append(Panel(str(error)))
    return done


def _svg(ax: Axes, is_long: bool) -> str:
    """Return the figure around `ax` in base64, without that title and with the legend below."""
    figure = ax.figure.figure  # the axes may lie in a subfigure
    if legend := ax.get_legend():
        texts = [text.get_text().replace("\n", " ") for text in legend.get_texts()]
        columns = max(1, _LEGEND_LETTERS // (8 + max(map(len, texts))))
        handles = [handle for handle in legend.legend_handles if handle]
        figure.legend(handles, texts, loc="outside lower center", ncols=columns, frameon=False)
        legend.remove()
    if is_long:  # as a vector, a year's curve takes half a megabyte
        for axes in figure.axes:
            for artist in (*axes.patches, *axes.collections):
                artist.set_rasterized(True)
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return base64.b64encode(image.getvalue()).decode("ascii")


def _panel(height: float, plot: Callable[..., Axes], **keywords: object) -> tuple[Axes, str]:
    """Draw a plot on a new figure, `height` inches tall. Take its title off, and return both."""
    from matplotlib.figure import Figure

    ax = plot(ax=Figure((WIDTH, height), layout="constrained").subplots(), **keywords)
    title = ax.get_title("left")
    ax.set_title("", loc="left")
    return ax, title


def _prices(result: xr.Dataset) -> tuple[Panels, tuple[float, float]]:
    """Draw prices over time and duration curves. Many schemes get a panel each.

    Return the panels, and the ends of the scale of prices that they share.
    """
    default, schemes = default_scheme(result), result.indexes["scheme"]
    parts = [result]
    if len(schemes) > MOST_BANDS:
        parts = [result.sel(scheme=[default, scheme]) for scheme in schemes.drop(default)]
    panels = [_panel(3.2, Plots(part).prices) for part in parts]
    panels.append(_panel(3.2 + 0.2 * (len(schemes) // 4), Plots(result).duration))
    limits = [ax.get_ylim() for ax, _ in panels]
    low, high = float(np.min(limits)), float(np.max(limits))
    for k, (ax, title) in enumerate(panels):
        ax.set_ylim(low, high)
        is_cut = ax.dataLim.ymin < low or ax.dataLim.ymax > high
        panels[k] = ax, title.removesuffix(CUT_OFF) + CUT_OFF * bool(is_cut)
    return panels, (low, high)


def _maps(result: xr.Dataset) -> Panels:
    """Draw the default scheme's nodal prices, and their difference from LMP or another scheme."""
    others = result.indexes["scheme"].drop(default_scheme(result))
    yield _panel(5, Plots(result).map)
    if len(others):
        yield _panel(5, Plots(result).map, minus="lmp" if "lmp" in others else others[0])


def _curves(result: xr.Dataset) -> Panels:
    """Draw an order book's curves where they matter most: the busiest zone in its dearest hour."""
    if "offer_dispatch" in result:
        volume = abs(result["offer_dispatch"]).sum("snapshot").to_series()
        by_bus = volume.groupby(result["offer_bus"].to_numpy()).sum()
        bus = by_bus.reindex(result.indexes["bus"], fill_value=0).idxmax()
        price = result["marginal_price"].sel(scheme=default_scheme(result), bus=bus).to_series()
        yield _panel(3.8, Plots(result).curves, bus=bus, snapshot=price.fillna(0).idxmax())


def _side_payments(result: xr.Dataset, netting: Netting) -> Panels:
    """Draw uplift beside make-whole.

    Many schemes get a pair of panels each, as their payments can differ by orders of magnitude.
    """
    schemes = result.indexes["scheme"]
    parts, top, height = [result], 8, 3.8
    if len(schemes) > MOST_BANDS:
        parts, top, height = [result.sel(scheme=[scheme]) for scheme in schemes], 4, 2.1
    for part in parts:
        under = ", ".join(map(str, part.indexes["scheme"]))
        for own_netting in (None, netting):
            ax, title = _panel(height, Plots(part).uplift, top=top, netting=own_netting)
            title += "" if own_netting is None else f", {describe(netting)}"
            if not ax.containers:
                yield None, f"{title}: {ax.texts[0].get_text()}."
            # Beside bars, the only texts stand for those that are unbounded.
            elif ax.texts or any(bar.get_bbox().width for bars in ax.containers for bar in bars):
                yield ax, title
            else:
                yield None, f"{title}: none under {under}."


def _unit(result: xr.Dataset, price_scale: tuple[float, float]) -> Panels:
    """Draw the participant that forgoes most, with its price on the report's scale if it fits."""
    if "best_dispatch" not in result:
        return
    lost = accounts_of(result)["lost_opportunity_cost"].sel(scheme=default_scheme(result))
    if (lost >= wording.HALF_CENT).any():
        ax, title = _panel(3.4, Plots(result).unit)
        low, high = price_scale
        for price in ax.figure.axes[1:]:
            if low <= price.dataLim.ymin and price.dataLim.ymax <= high:
                price.set_ylim(low, high)
            else:
                title += " (prices on a scale of their own)"
        yield ax, title


def _commitment(result: xr.Dataset) -> Panels:
    from matplotlib.figure import Figure

    figure = Figure((WIDTH, WIDTH), layout="constrained")
    left, right = Plots(result).commitment(top=20, ax=figure.subplots(1, 2))
    figure.set_figheight(commitment_height(len(left.get_yticks())))
    note = right.get_title("right")
    right.set_title("", loc="right")
    yield left, f"Commitment: {note}"


def _convergence(result: xr.Dataset) -> Panels:
    yield _panel(3.4, Plots(result).convergence)
