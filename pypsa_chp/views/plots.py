"""The plots of a result. Matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.views.selection import (
    expected,
    has,
    mean_price,
    one_scenario,
    position,
    snapshot_index,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "lmp": "#E69F00",
    "chp": "#0072B2",
    "chp_qualified": "#56B4E9",
    "relaxed": "#009E73",
    "fast_start": "#CC79A7",
    "aic": "#D55E00",
}
_OTHER_COLOUR = "#555555"
_LONGEST_LABEL = 38

SIZES = {"prices": (9, 4), "uplift": (9, 6), "commitment": (10, 6.5), "convergence": (9, 3.5)}


class Plots:
    """The plots on ``result.chp.plot``. Each returns the matplotlib axes that it drew on."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def prices(
        self, bus: str | None = None, *, scenario: Hashable | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot each scheme's price over time.

        Parameters
        ----------
        bus
            The bus to show. By default the load-weighted mean over all buses, in a band
            from the lowest price to the highest.
        scenario
            The scenario of a stochastic result. By default the expected price.
        ax
            Axes to draw on, instead of a new figure.
        """
        result = self._result if scenario is None else one_scenario(self._result, scenario)
        price = expected(result, "marginal_price")
        if bus is not None:
            price = price.isel(bus=[position(result, "bus", bus)])
        several = price.sizes["bus"] > 1
        line = mean_price(price, expected(result, "load"), ["bus"])
        ax = ax or _new_axes("prices")
        edges = np.arange(result.sizes["snapshot"] + 1)
        # Each line is thinner than the one beneath it, so that equal prices hide nothing.
        widths = 1.3 + 0.7 * np.arange(result.sizes["scheme"])[::-1]
        widths *= 1.0 if result.sizes["snapshot"] < 500 else 0.3
        for scheme, width in zip(result.indexes["scheme"], widths, strict=True):
            colour = _colour(scheme)
            if several:
                buses = pd.DataFrame(price.sel(scheme=scheme).transpose("bus", ...).to_numpy())
                low, high = (np.r_[side, side.iloc[-1]] for side in (buses.min(), buses.max()))
                ax.fill_between(edges, low, high, step="post", color=colour, alpha=0.13, lw=0)
            values = line.sel(scheme=scheme).to_numpy()
            ax.stairs(values, edges, baseline=None, color=colour, lw=width, label=_label(scheme))
        what = "Expected price" if "scenario" in result.dims else "Price"
        if scenario is not None:
            what = f"Probability-weighted price in {_label(scenario)}"
        where = (
            ": load-weighted mean, and range over buses"
            if several
            else f" at {_label(price['bus'].item())}"
        )
        _time_axis(ax, result, most=8)
        _finish(ax, what + where, ylabel="per MWh")
        return ax

    def uplift(self, top: int = 12, *, ax: Axes | None = None) -> Axes:
        """Plot uplift by scheme and participant. A scheme's bars add up to its total uplift.

        Parameters
        ----------
        top
            How many participants to name, largest lost opportunity cost first. The rest
            share one bar, and the network's shortfall has its own.
        ax
            Axes to draw on, instead of a new figure.
        """
        result = self._result
        _check_top(top)
        if "lost_opportunity_cost" not in result:
            raise PricingError("The result has no uplift: it was priced without a schedule.")
        lost = result["lost_opportunity_cost"].transpose("participant", "scheme").to_pandas()
        lost = lost.iloc[np.argsort(-lost.max(axis=1).fillna(0).to_numpy(), kind="stable")]
        names, rows = _unit_labels(lost.index[:top]), list(lost.to_numpy()[:top])
        if len(lost) > top:
            names.append(f"{len(lost) - top:,} others")
            rows.append(lost.iloc[top:].sum().to_numpy())
        if has(result, "network_shortfall") and result["network_shortfall"].round(2).any():
            names.append("network shortfall")
            rows.append(result["network_shortfall"].to_numpy())
        ax = ax or _new_axes("uplift")
        height = 0.8 / len(lost.columns)
        for k, scheme in enumerate(lost.columns):
            values = np.array(rows)[:, k]
            places = np.arange(len(rows)) - 0.4 + (k + 0.5) * height
            total = np.nansum(values)
            label = f"{_label(scheme)}: " + ("unbounded" if np.isinf(total) else f"{total:z,.0f}")
            finite = np.where(np.isfinite(values), values, 0)
            ax.barh(places, finite, height, color=_colour(scheme), label=label)
            for place in places[np.isinf(values)]:
                ax.text(0, place, " unbounded", va="center", size=8, color=_colour(scheme))
        ax.set_yticks(range(len(names)), names)
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.xaxis.set_major_formatter("{x:,.10g}")
        _finish(ax, "Uplift by participant", xlabel="lost opportunity cost", grid="x")
        return ax

    def commitment(
        self, top: int = 30, *, scenario: Hashable | None = None, ax: Sequence[Axes] | None = None
    ) -> tuple[Axes, Axes]:
        """Plot the schedule's commitment beside the fractional one that sets the hull prices.

        Parameters
        ----------
        top
            How many units to show: those whose two commitments differ most.
        scenario
            The scenario of a stochastic result. By default the expected commitment.
        ax
            A pair of axes to draw on, instead of a new figure.
        """
        result = self._result if scenario is None else one_scenario(self._result, scenario)
        _check_top(top)
        titles = {"status": "Schedule", "hull_status": "Convex hull"}
        statuses = {
            name: expected(result, name).transpose("participant", "snapshot").to_numpy()
            for name in titles
            if has(result, name)
        }
        if not statuses:
            raise PricingError("The result has no commitment: no status and no hull_status.")
        if ax is not None and np.shape(np.asarray(ax, dtype=object)) != (2,):
            raise PricingError("The commitment plot needs a pair of axes as ax.")
        shown, count = _units_to_show(list(statuses.values()), top)
        left, right = _new_axes("commitment", columns=2) if ax is None else ax
        most = max(1.0, *(np.nanmax(status) for status in statuses.values()))
        for axes, (name, title) in zip((left, right), titles.items(), strict=True):
            if name in statuses:
                image = axes.imshow(
                    statuses[name][shown],
                    cmap="Blues",
                    vmin=0,
                    vmax=most,
                    aspect="auto",
                    interpolation="nearest",
                    extent=(0, result.sizes["snapshot"], len(shown) - 0.5, -0.5),
                )
            else:
                axes.text(0.5, 0.5, "not in this result", ha="center", transform=axes.transAxes)
            axes.set_ylim(len(shown) - 0.5, -0.5)
            axes.set_yticks([])
            axes.set_title(title, loc="left")
            _time_axis(axes, result, most=4)
        left.set_yticks(range(len(shown)), _unit_labels(result.indexes["participant"][shown]))
        left.tick_params(axis="y", labelsize=8, length=0)
        if count > len(shown):
            left.set_ylabel(f"{len(shown)} of {count:,} committable units")
        left.figure.colorbar(image, ax=[left, right], label="commitment", shrink=0.6)
        return left, right

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """Plot how far each bound of the exact search was from the final value, relatively.

        Parameters
        ----------
        ax
            Axes to draw on, instead of a new figure.
        """
        result = self._result
        if not has(result, "lower_bound"):
            raise PricingError(
                "The result has no bounds by iteration. They come from the scheme 'chp' with "
                "method='exact', in a single window."
            )
        lower, upper = result["lower_bound"].to_numpy(), result["upper_bound"].to_numpy()
        best = np.nanmax(lower)
        ax = ax or _new_axes("convergence")
        steps = result["iteration"].to_numpy()
        for label, bound, scheme in [("upper bound", upper, "lmp"), ("lower bound", lower, "chp")]:
            distance = (bound - best) / (abs(best) or 1.0)
            ax.plot(steps, distance, marker=".", color=_colour(scheme), label=label)
        ax.set_yscale("symlog", linthresh=1e-8)
        ax.set_yticks([-1, -1e-3, -1e-6, 0, 1e-6, 1e-3, 1])
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        title = f"Bounds on the hull value, relative to {best:,.2f}"
        _finish(ax, title, xlabel="iteration", ylabel="relative distance")
        return ax


def _new_axes(plot: str, columns: int = 1) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(1, columns, figsize=SIZES[plot], layout="constrained")[1]


def _check_top(top: int) -> None:
    if not isinstance(top, int | np.integer) or top < 1:
        raise PricingError(f"top must be a whole number of at least 1, not {top!r}.")


def _colour(scheme: str) -> str:
    return _COLOURS.get(scheme, _OTHER_COLOUR)


def _label(name: object) -> str:
    """Shorten a name, and keep matplotlib from reading what is between dollars as a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")


def _unit_labels(participants: pd.Index) -> list[str]:
    return [_label(name.removeprefix("Generator/")) for name in participants]


def _units_to_show(statuses: list[np.ndarray], top: int) -> tuple[np.ndarray, int]:
    """Pick the units that differ most, or else switch most, and order them by time on."""
    first = statuses[0]
    other = statuses[1] if len(statuses) > 1 else first.round()
    committable = np.flatnonzero(~np.isnan(first).all(axis=1))
    difference = np.nansum(abs(first - other), axis=1).round(4)[committable]
    switches = np.nansum(abs(np.diff(first, axis=1)), axis=1)[committable]
    chosen = committable[np.lexsort((-switches, -difference))[:top]]
    return chosen[np.lexsort((chosen, -np.nansum(first[chosen], axis=1)))], len(committable)


def _time_axis(ax: Axes, result: xr.Dataset, most: int) -> None:
    """Give each snapshot one unit of width, so that any kind of label works."""
    snapshots = snapshot_index(result)
    count = len(snapshots)
    rounded = (step for step in (1, 2, 3, 4, 6, 12) if step * most >= count)
    ticks = np.arange(0, count, next(rounded, 24 * -(-count // (24 * most))))
    shown = snapshots[ticks]
    if isinstance(shown, pd.DatetimeIndex):
        labels = _time_labels(shown)
    elif isinstance(shown, pd.MultiIndex):
        steps = shown.get_level_values(1)
        texts = steps.strftime("%m-%d %H:%M") if isinstance(steps, pd.DatetimeIndex) else steps
        labels = [
            f"{_label(t)}\n{p}" for p, t in zip(shown.get_level_values(0), texts, strict=True)
        ]
    else:
        labels = [_label(snapshot) for snapshot in shown]
    ax.set_xticks(ticks, labels, fontsize=9)
    ax.set_xlim(0, count)
    if not isinstance(shown, pd.DatetimeIndex):
        ax.set_xlabel("snapshot")


def _time_labels(times: pd.DatetimeIndex) -> list[str]:
    days = list(times.strftime("%Y-%m-%d"))
    return [
        f"{time:%H:%M}" + ("" if day == before else f"\n{day}")
        for time, day, before in zip(times, days, ["", *days], strict=False)
    ]


def _finish(ax: Axes, title: str, grid: Any = "y", **labels: str) -> None:
    ax.set_title(title, loc="left")
    ax.set(axisbelow=True, **labels)
    ax.grid(axis=grid, color="#dddddd", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
