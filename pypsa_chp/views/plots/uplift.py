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
from pypsa_chp.views.plots import style
from pypsa_chp.views.selection import (
    default_scheme,
    expected,
    has_values,
    in_scenario,
    position,
    scalar,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_participant(result: xr.Dataset, top: int, ax: Axes | None) -> Axes:
    """Draw `Plots.uplift`."""
    style.check_top(top)
    if "lost_opportunity_cost" not in result:
        raise PricingError("The result has no uplift: it was priced without a schedule.")
    lost = result["lost_opportunity_cost"].transpose("participant", "scheme").to_pandas()
    lost = lost.iloc[np.argsort(-lost.max(axis=1).fillna(0).to_numpy(), kind="stable")]
    names, rows = style.unit_labels(lost.index[:top]), list(lost.to_numpy()[:top])
    if len(lost) > top:
        names.append(f"{len(lost) - top:,} others")
        rows.append(lost.iloc[top:].sum().to_numpy())
    if has_values(result, "network_shortfall") and result["network_shortfall"].round(2).any():
        names.append("network shortfall")
        rows.append(result["network_shortfall"].to_numpy())
    ax = ax or style.new_axes("uplift")
    height = 0.8 / len(lost.columns)
    for k, scheme in enumerate(lost.columns):
        values = np.array(rows)[:, k]
        places = np.arange(len(rows)) - 0.4 + (k + 0.5) * height
        label = f"{style.as_label(scheme)}: {_money(np.nansum(values))}"
        finite = np.where(np.isfinite(values), values, 0)
        ax.barh(places, finite, height, color=style.colour_of(scheme), label=label)
        for place in places[np.isinf(values)]:
            ax.text(0, place, " unbounded", va="center", size=8, color=style.colour_of(scheme))
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.xaxis.set_major_formatter("{x:,.10g}")
    style.decorate(ax, "Uplift by participant", xlabel="lost opportunity cost", grid="x")
    return ax


def _participant(result: xr.Dataset, name: str | None) -> int:
    """Return the position of a participant, by default that with the most lost opportunity.

    `name` is a label such as "Generator/coal", or "coal" alone where that is unique.
    """
    labels = result.indexes["participant"]
    if name is None:
        return int(result["lost_opportunity_cost"].fillna(0).to_numpy().argmax())
    (found,) = find_participants(labels, [name])
    return position(result, "participant", name if found == ABSENT else labels[found])


def one_unit(
    result: xr.Dataset,
    name: str | None,
    scheme: str | None,
    scenario: Hashable | None,
    ax: Axes | None,
) -> Axes:
    """Draw `Plots.unit`."""
    if "best_dispatch" not in result:
        raise PricingError(
            "The result has no best responses: it was priced without a schedule, or by an earlier "
            "release."
        )
    scheme = scheme or default_scheme(result)
    result = in_scenario(result, scenario)
    result = result.isel(scheme=position(result, "scheme", scheme))
    result = result.isel(participant=_participant(result, name))
    ax = ax or style.new_axes("unit")
    edges, colour = np.arange(result.sizes["snapshot"] + 1), style.colour_of(scheme)
    dispatch, response = (expected(result, a).to_numpy() for a in ("dispatch", "best_dispatch"))
    label = f"schedule: profit {_money(scalar(result, 'profit'))}"
    ax.stairs(dispatch, edges, fill=True, color="#cfd6db", label=label)
    label = f"best response: profit {_money(scalar(result, 'max_profit'))}"
    ax.stairs(response, edges, baseline=None, color=colour, lw=2, label=label)
    ax.use_sticky_edges = False
    style.time_axis(ax, result, most=8)
    unit = style.unit_labels(pd.Index([result["participant"].item()]))[0]
    title = f"{unit} under {style.as_label(scheme)}: lost opportunity cost"
    style.decorate(ax, f"{title} {_money(scalar(result, 'lost_opportunity_cost'))}", ylabel="MW")
    entries = ax.get_legend_handles_labels()[0]
    if (bus := result["participant_bus"].item()) in result.indexes["bus"]:
        price, beside = expected(result, "marginal_price").sel(bus=bus).to_numpy(), ax.twinx()
        label = f"price at {style.as_label(bus)}"
        line = beside.stairs(price, edges, baseline=None, color="#1d2327", ls=":", label=label)
        entries.append(line)
        beside.set_ylabel("per MWh")
        beside.spines["top"].set_visible(False)
    below = (0.5, -0.17)
    ax.legend(handles=entries, frameon=False, loc="upper center", bbox_to_anchor=below, ncols=3)
    return ax


def _money(amount: float) -> str:
    """Format an amount in whole units of currency."""
    if np.isnan(amount):
        return "none paid"
    return "unbounded" if np.isinf(amount) else f"{amount:z,.0f}"
