"""The hull solution's commitment beside the schedule's, and the bounds of column generation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.views.plots import style
from pypsa_chp.views.selection import expected, has_values, in_scenario, scalar

if TYPE_CHECKING:
    from matplotlib.axes import Axes


DIFFERENT = 0.01  # two commitments of a unit differ if their gaps add up to this over time


def commitment(
    result: xr.Dataset, top: int, scenario: Hashable | None, ax: Sequence[Axes] | None
) -> tuple[Axes, Axes]:
    """Draw `Plots.commitment`."""
    result = in_scenario(result, scenario)
    style.check_top(top)
    titles = {"status": "Schedule", "hull_status": "Convex hull"}
    statuses = {
        name: expected(result, name).transpose("participant", "snapshot").to_numpy()
        for name in titles
        if has_values(result, name)
    }
    if not statuses:
        raise PricingError("The result has no commitment: no status and no hull_status.")
    if ax is not None and np.shape(np.asarray(ax, dtype=object)) != (2,):
        raise PricingError("The commitment plot needs a pair of axes as ax.")
    shown, note = _units_to_show(list(statuses.values()), top)
    left, right = style.new_axes("commitment", columns=2) if ax is None else ax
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
        style.time_axis(axes, result)
    left.set_yticks(range(len(shown)), style.unit_labels(result.indexes["participant"][shown]))
    left.tick_params(axis="y", labelsize=8, length=0)
    right.set_title(note, loc="right", fontsize=9)
    if ax is None:
        left.figure.set_figheight(commitment_height(len(shown)))  # type: ignore[union-attr]
    left.figure.colorbar(image, ax=[left, right], label="commitment", shrink=0.6)
    return left, right


def commitment_height(rows: int) -> float:
    """Return the height of the commitment plot, in inches, for this many units."""
    return 1.7 + 0.16 * rows


def _units_to_show(statuses: list[Array], top: int) -> tuple[Array, str]:
    """Return the positions of up to `top` units to draw, and a note on that choice.

    `statuses` are one or two arrays (participant, snapshot); a single one is compared with its
    rounding. The units that differ most are chosen or, if none differs, those that switch most.
    They are ordered by falling time on.
    """
    first = statuses[0]
    other = statuses[1] if len(statuses) > 1 else first.round()
    committable = np.flatnonzero(~np.isnan(first).all(axis=1))
    difference = np.nansum(abs(first - other), axis=1).round(4)[committable]
    switches = np.nansum(abs(np.diff(first, axis=1)), axis=1)[committable]
    differing = np.count_nonzero(difference >= DIFFERENT)
    chosen = committable[np.lexsort((-switches, -difference))[: min(top, differing or top)]]
    note = f"{differing:,} of {len(committable):,} committable units "
    note += "differ" if len(statuses) > 1 else "are fractional"
    if len(chosen) != differing:
        note += f"; {len(chosen):,} shown"
    return chosen[np.lexsort((chosen, -np.nansum(first[chosen], axis=1)))], note


def convergence(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw `Plots.convergence`."""
    if not has_values(result, "lower_bound"):
        raise PricingError(
            "The result has no bounds by iteration. They come from the scheme 'chp' with "
            "method='exact', in a single window."
        )
    lower, upper = result["lower_bound"].to_numpy(), result["upper_bound"].to_numpy()
    best = np.nanmax(lower)
    ax = ax or style.new_axes("convergence")
    steps = result["iteration"].to_numpy()

    def distance(bound: Array | float) -> Any:
        return (bound - best) / max(abs(best), 1.0)

    # The upper bound often comes with the last iteration, and would hide behind the lower.
    ring: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "mew": 1.5}
    above, below = style.colour_of("lmp"), style.colour_of("chp")
    ax.plot(steps, distance(upper), color=above, label="upper bound", **ring)
    ax.plot(steps, distance(lower), marker=".", color=below, label="lower bound")
    if np.isfinite(cost := scalar(result, "schedule_cost")):
        label = "upper bound from\nthe schedule's cost"
        left, right = steps[0] - 0.3, steps[-1] + 0.3
        ax.hlines(distance(cost), left, right, color=above, ls="dashed", label=label)
    ax.set_yscale("symlog", linthresh=1e-8)
    ax.set_yticks([-1, -1e-3, -1e-6, 0, 1e-6, 1e-3, 1])
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    title = f"Bounds on the hull value, relative to {best:z,.2f}"
    style.decorate(ax, title, xlabel="iteration", ylabel="relative distance")
    return ax
