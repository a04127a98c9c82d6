"""What the plots share: colours, labels and axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.schemes import RULES
from pypsa_chp.schemes.rule import GREY
from pypsa_chp.tolerances import CONSISTENCY
from pypsa_chp.views.selection import snapshot_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LONGEST_LABEL = 38
_DATE_WIDTH = 0.85  # inches that a date on an axis needs
MANY_SNAPSHOTS = 500  # from here on lines are thinner, and the report rasterises them
LEAST_SPAN = 0.1  # of an axis of prices or MW. A solver's noise is too small to show on it.

# Width and height of each plot, in inches.
SIZES = {
    "prices": (9, 4),
    "duration": (9, 4),
    "curves": (9, 4),
    "map": (7, 6),
    "uplift": (9, 6),
    "unit": (9, 4),
    "commitment": (10, 6.5),
    "convergence": (9, 3.5),
}


def new_axes(plot: str, columns: int = 1) -> Any:
    """Open a figure of the plot's size. Return its axes, in an array if there are several."""
    import matplotlib.pyplot as plt

    return plt.subplots(1, columns, figsize=SIZES[plot], layout="constrained")[1]


def check_top(top: int) -> None:
    if not isinstance(top, int | np.integer) or top < 1:
        raise PricingError(f"top must be a whole number of at least 1, not {top!r}.")


def line_scale(result: xr.Dataset) -> float:
    """Return the factor on the width of lines over time, which many snapshots would blur."""
    return 1.0 if result.sizes["snapshot"] < MANY_SNAPSHOTS else 0.3


def least_full_bar(result: xr.Dataset) -> float:
    """Return the least amount of money that may be drawn at full length.

    Rounding errors grow with the costs. On this scale they stay below a hundredth of the length.
    """
    costs = result.get("cost", xr.DataArray(0.0))
    if "offer" in result.dims:  # in an order book, the bids at the price cap would dwarf any uplift
        costs = costs.clip(min=0)
    return max(1.0, 100 * CONSISTENCY * float(abs(costs).sum()))


def hide_noise(ax: Axes) -> None:
    """Widen the y axis to `LEAST_SPAN` if it is narrower, and write its ticks out in full."""
    low, high = ax.get_ylim()
    if (missing := LEAST_SPAN - (high - low)) > 0:
        ax.set_ylim(low - missing / 2, high + missing / 2)
    ax.yaxis.set_major_formatter("{x:z,.10g}")


def colour_of(scheme: str) -> str:
    return RULES[scheme].colour if scheme in RULES else GREY


def as_label(name: object) -> str:
    """Shorten a name, and keep matplotlib from reading what is between dollars as a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")


def unit_labels(participants: pd.Index) -> list[str]:
    """Return the participants' labels for a plot, without the common prefix "Generator/"."""
    return [as_label(name.removeprefix("Generator/")) for name in participants]


def time_axis(ax: Axes, result: xr.Dataset) -> None:
    """Label the x axis with as many snapshots as fit. Snapshot k spans the interval from k to k+1.

    Positions, unlike times, suit any kind of snapshot. Ticks are a divisor or a multiple of 24
    snapshots apart.
    """
    snapshots = snapshot_index(result)
    count = len(snapshots)
    most = max(2, int(ax.bbox.width / ax.figure.dpi / _DATE_WIDTH))
    rounded = (step for step in (1, 2, 3, 4, 6, 12) if step * most >= count)
    ticks = np.arange(0, count, next(rounded, 24 * -(-count // (24 * most))))
    shown = snapshots[ticks]
    if isinstance(shown, pd.DatetimeIndex):
        labels = _time_labels(shown)
    elif isinstance(shown, pd.MultiIndex):
        periods, steps = shown.get_level_values(0), shown.get_level_values(1)
        texts = steps.strftime("%m-%d %H:%M") if isinstance(steps, pd.DatetimeIndex) else steps
        labels = [f"{as_label(t)}\n{period}" for period, t in zip(periods, texts, strict=True)]
    else:
        labels = [as_label(snapshot) for snapshot in shown]
    ax.set_xticks(ticks, labels, fontsize=9)
    ax.set_xlim(0, count)
    if not isinstance(shown, pd.DatetimeIndex):
        ax.set_xlabel("snapshot")


def _time_labels(times: pd.DatetimeIndex) -> list[str]:
    """Return each time of day, with the date beneath it wherever the date changes."""
    days = list(times.strftime("%Y-%m-%d"))
    return [
        f"{time:%H:%M}" + ("" if day == before else f"\n{day}")
        for time, day, before in zip(times, days, ["", *days], strict=False)
    ]


def decorate(ax: Axes, title: str, grid: Any = "y", **labels: str) -> None:
    """Add the title, the axis labels, grid lines for one axis, and a legend on the right."""
    ax.set_title(title, loc="left")
    ax.set(axisbelow=True, **labels)
    ax.grid(axis=grid, color="#dddddd", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
