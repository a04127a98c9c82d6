"""Uplift by participant, and one participant's schedule against its best response."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import ABSENT
from pypsa_chp.errors import PricingError
from pypsa_chp.market.participants import find_participants
from pypsa_chp.views.netting import Netting, describe
from pypsa_chp.views.plots import style
from pypsa_chp.views.selection import (
    default_scheme,
    expected,
    has_values,
    in_scenario,
    position,
    scalar,
    selected_dims,
)
from pypsa_chp.views.summary import accounts_of
from pypsa_chp.views.wording import HALF_CENT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_participant(result: xr.Dataset, top: int, netting: Netting | None, ax: Axes | None) -> Axes:
    """Draw `Plots.uplift`."""
    style.check_top(top)
    if "lost_opportunity_cost" not in result:
        raise PricingError("The result has no uplift: it was priced without a schedule.")
    accounts, selected = _accounts(result, netting), selected_dims(result)
    name, title, xlabel = "lost_opportunity_cost", "Uplift by participant", "lost opportunity cost"
    if netting is not None:
        name, title, xlabel = "make_whole", "Make-whole by participant", describe(netting)
    title += " in the selection" if selected else ""
    ax = ax or style.new_axes("uplift")
    if selected & {"snapshot", "scenario"} and not has_values(accounts, name):
        note = "not known for a part of the snapshots or scenarios"
        ax.text(0.5, 0.5, note, ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    else:
        amounts = accounts[name].transpose("participant", "scheme").to_pandas()
        bars = _largest(pd.DataFrame(amounts), top)
        shortfall = accounts["network_shortfall"].to_numpy()
        if netting is None and (abs(shortfall) >= HALF_CENT).any():
            bars = pd.concat([bars, pd.DataFrame([shortfall], ["network shortfall"], bars.columns)])
        _draw_bars(ax, bars, style.least_full_bar(accounts))
    style.decorate(ax, title, xlabel=xlabel, grid="x")
    return ax


def _accounts(result: xr.Dataset, netting: Netting | None) -> xr.Dataset:
    return accounts_of(result, "horizon" if netting is None else netting)


def _largest(amounts: pd.DataFrame, top: int) -> pd.DataFrame:
    """Return the `top` rows with the largest amounts by label, and then the sum of the rest."""
    amounts = amounts.iloc[np.argsort(-amounts.max(axis=1).fillna(0).round(2), kind="stable")]
    bars = amounts.iloc[:top].set_axis(style.unit_labels(amounts.index[:top]))
    if rest := len(amounts) - len(bars):
        label = f"{rest:,} other" + "s" * (rest > 1)
        bars = pd.concat([bars, amounts.iloc[top:].sum().to_frame(label).T])
    return bars


def _draw_bars(ax: Axes, bars: pd.DataFrame, least_full_bar: float) -> None:
    """Draw a group of bars for each row, with a scheme in each column and its sum in the legend."""
    height = 0.8 / len(bars.columns)
    for k, scheme in enumerate(bars.columns):
        values, colour = bars[scheme].to_numpy(), style.colour_of(scheme)
        places = np.arange(len(bars)) - 0.4 + (k + 0.5) * height
        label = f"{style.as_label(scheme)}: {_money(np.nansum(values))}"
        lengths = np.where(np.isfinite(values) & (abs(values) >= HALF_CENT), values, 0)
        ax.barh(places, lengths, height, color=colour, label=label)
        for place in places[np.isinf(values)]:
            ax.text(0, place, " unbounded", va="center", size=8, color=colour)
    ax.set_yticks(range(len(bars)), list(bars.index))
    ax.set_ylim(max(len(bars), 1) - 0.5, -0.5)
    left, right = ax.get_xlim()
    ax.set_xlim(left if ax.dataLim.xmin < 0 else 0, max(right, least_full_bar))
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter("{x:z,.10g}")


def _participant(result: xr.Dataset, name: str | None) -> int:
    """Return the position of a participant, by default that with the most lost opportunity.

    `name` is a label such as "Generator/coal", or "coal" alone where that is unique.
    """
    labels = result.indexes["participant"]
    if name is None:
        lost = result["lost_opportunity_cost"].fillna(0)
        is_at_selected_bus = result["participant_bus"].isin(result["bus"])
        return int(lost.where(is_at_selected_bus, -np.inf).to_numpy().argmax())
    (found,) = find_participants(labels, [name])
    return position(result, "participant", name if found == ABSENT else labels[found])


def one_unit(
    result: xr.Dataset,
    name: str | None,
    scheme: str | None,
    scenario: Hashable | None,
    netting: Netting | None,
    ax: Axes | None,
) -> Axes:
    """Draw `Plots.unit`."""
    if "best_dispatch" not in result:
        raise PricingError(
            "The result has no best responses: it was priced without a schedule, or by an earlier "
            "release."
        )
    scheme = scheme or default_scheme(result)
    chosen = {"scheme": position(result, "scheme", scheme)}
    chosen["participant"] = _participant(result.isel(chosen), name)
    # Without its bus, a participant keeps its money even if that bus is not selected.
    money = _accounts(result.drop_vars("participant_bus"), netting).isel(chosen)
    result = in_scenario(result, scenario).isel(chosen)

    def stated(words: str, variable: str) -> str:
        amount = scalar(money, variable)
        return "" if np.isnan(amount) else f": {words} {_money(amount)}"

    ax = ax or style.new_axes("unit")
    edges, colour = np.arange(result.sizes["snapshot"] + 1), style.colour_of(scheme)
    width = style.line_scale(result)
    dispatch, response = (expected(result, a).to_numpy() for a in ("dispatch", "best_dispatch"))
    label = "schedule" + stated("profit", "profit")
    ax.stairs(dispatch, edges, fill=True, color="#cfd6db", label=label)
    label = "best response" + stated("profit", "max_profit")
    ax.stairs(response, edges, baseline=None, color=colour, lw=2 * width, label=label)
    ax.use_sticky_edges = False
    style.hide_noise(ax)
    style.time_axis(ax, result)
    unit = style.unit_labels(pd.Index([result["participant"].item()]))[0]
    title = f"{unit} under {style.as_label(scheme)}"
    if netting is None:
        title += stated("lost opportunity cost", "lost_opportunity_cost")
    elif payment := stated("make-whole", "make_whole"):
        title += f"{payment}, {describe(netting)}"
    style.decorate(ax, title, ylabel="MW")
    entries = ax.get_legend_handles_labels()[0]
    if (bus := result["participant_bus"].item()) in result.indexes["bus"]:
        price, beside = expected(result, "marginal_price").sel(bus=bus).to_numpy(), ax.twinx()
        label = f"price at {style.as_label(bus)}"
        line = beside.stairs(
            price, edges, baseline=None, color="#1d2327", ls=":", lw=width, label=label
        )
        entries.append(line)
        style.hide_noise(beside)
        beside.set_ylabel("per MWh")
        beside.spines["top"].set_visible(False)
    below = (0.5, -0.17)
    ax.legend(handles=entries, frameon=False, loc="upper center", bbox_to_anchor=below, ncols=3)
    return ax


def _money(amount: float) -> str:
    """Format an amount in whole units of currency, or a small one in cents."""
    if np.isinf(amount):
        return "unbounded"
    return f"{amount:z,.{2 if HALF_CENT <= abs(amount) < 10 else 0}f}"
