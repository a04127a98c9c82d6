"""Read the solution that is stored on a network, and compute what it costs.

PyPSA's tables are ambiguous in two ways. Snapshots that were never solved hold zeros, and a file
leaves out the columns and tables that hold nothing but the default value.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.network import private
from pypsa_chp.network.components import CAPACITIES, COMMITTABLE, LEVELS, PARTICIPANTS
from pypsa_chp.network.data.orders import ACCEPTED
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import CONSISTENCY, STORED

# The series that make up a schedule and its state, as PyPSA names its variables. Flows, reserves
# and anyone else's variables follow from these at least cost.
LEVEL_SERIES = tuple(f"{component}-{level}" for component, level in LEVELS.items())
SERIES = (
    *(f"{c}-{a}" for c in COMMITTABLE for a in ("p", "status", "maintenance_start")),
    "StorageUnit-p_dispatch",
    "StorageUnit-p_store",
    "Store-p",
    ACCEPTED,
    *LEVEL_SERIES,
)
# The variables for extendable capacities, such as "Generator-p_nom".
SIZES = tuple(f"{component}-{capacity}" for component, capacity in CAPACITIES.items())

Decisions = Mapping[str, Array]  # by PyPSA's variable, each over (scenario, name, snapshot)


def has_solution(window: Window) -> bool:
    n = window.n
    return n.is_solved or any(not n.c[c].dynamic["p"].empty for c in PARTICIPANTS)


def has_statuses(window: Window, component: str) -> bool:
    """Tell whether statuses are stored. Files leave their table out if every one is 1."""
    tables = window.n.c[component].dynamic
    return not (tables["status"].empty and tables["start_up"].empty)


def stored_values(window: Window, component: str, attribute: str) -> Array:
    """Return the stored values of one of PyPSA's variables, over (scenario, name, snapshot).

    A capacity such as "p_nom" is read from `p_nom_opt`, and its last axis has the length 1.
    """
    c = window.n.c[component]
    if attribute.endswith("_nom"):
        return window.static(component, f"{attribute}_opt").astype(float)[..., None]
    if component == "Link" and attribute == "p" and c.dynamic["p"].empty:
        attribute = "p0"
    return stored_series(
        window, component, attribute, float(c.defaults["default"].get(attribute, 0))
    )


def stored_series(window: Window, component: str, attribute: str, missing: float) -> Array:
    """Return an output series, with `missing` for the names that its table lacks.

    Files leave out the columns that hold nothing but the default. PyPSA restores them on import,
    but as NaN where another scenario has the column.
    """
    values = window.series(component, attribute, default=missing)
    c = window.n.c[component]
    if window.has_scenarios and not (table := c.dynamic[attribute]).empty:
        blank = window.index(component).isin(table.columns[table.isna().all()])
        values[blank.reshape(values.shape[:2])] = c.defaults.loc[attribute, "default"]
    return values


def statuses_before(window: Window, component: str, most: int) -> Array:
    """Return the stored statuses 1, 2, ... snapshots before the window, over (scenario, name, lag).

    There are fewer than `most` lags near the network's first snapshot, and none without a table.
    """
    first = int(window.positions[0])
    count = 0 if window.n.c[component].dynamic["status"].empty else min(first, most)
    return window.series(component, "status", first - 1 - np.arange(count))


def stored_decisions(window: Window, variables: Collection[str]) -> dict[str, Array]:
    """Return `stored_values` for each of these variables, named as in "Generator-p"."""
    return {variable: stored_values(window, *variable.split("-")) for variable in variables}


def stored_snapshots(window: Window) -> Array:
    """Flag, among all the network's snapshots, those that have results.

    PyPSA fills the others with zeros, so any value but zero proves a result. In a snapshot without
    load zeros can be a result too, and count as one if a chain of such snapshots leads to a proven
    result. In a network without any load, all from the first proven result to the last count.
    """
    n = window.n
    stored = np.zeros(len(n.snapshots), dtype=bool)
    for component in (*PARTICIPANTS, "Load"):
        for attribute in ("p", "p0", "status", *LEVELS.values()):
            table = n.c[component].dynamic.get(attribute)
            if table is not None and not table.empty:
                stored |= np.nan_to_num(table.reindex(n.snapshots).to_numpy(float)).any(axis=1)
    whole = window.whole
    no_load = ~(whole.series("Load", "p_set") * whole.active("Load") != 0).any(axis=(0, 1))
    if no_load.all():
        return np.maximum.accumulate(stored) & np.maximum.accumulate(stored[::-1])[::-1]
    stretch = np.cumsum(~(stored | no_load))  # the same number all along a chain
    return (stored | no_load) & np.isin(stretch, stretch[stored])


def stored_cost(window: Window) -> float | None:
    """Return the cost of the network's last solve, or None if it has had none."""
    return private.objective(window.n)


def operating_costs(window: Window) -> Array:
    """Return the stored solution's weighted, expected cost by snapshot, at the present offers."""
    total = np.zeros(len(window.snapshots))
    for component in window.present(PARTICIPANTS):
        hourly, switching = _costs(window, component)
        cost = np.where(window.active(component), hourly * window.weighting + switching, 0.0)
        total += window.probability @ np.nan_to_num(cost).sum(axis=1)
    return total


def _costs(window: Window, component: str) -> tuple[Array, Array | float]:
    """Return the costs per hour and those of starts and stops, over (scenario, name, snapshot)."""

    def paid(cost: str, quantity: str) -> Array:
        return window.series(component, cost) * stored_values(window, component, quantity)

    output = "p_dispatch" if component == "StorageUnit" else "p"
    power = stored_values(window, component, output)
    curved = window.has_curve(component, "marginal_cost")[:, None]
    hourly = paid("marginal_cost", output)
    if curved.any():
        average = stored_values(window, component, "marginal_cost_piecewise_opt")
        hourly = np.where(curved, average * power, hourly)
    hourly += paid("marginal_cost_quadratic", output) * power
    if component in LEVELS:
        spilt = paid("spill_cost", "spill") if component == "StorageUnit" else 0.0
        return hourly + paid("marginal_cost_storage", LEVELS[component]) + spilt, 0.0
    committable = window.flagged(component, "committable")[:, None]
    switching = paid("start_up_cost", "start_up") + paid("shut_down_cost", "shut_down")
    return hourly + committable * paid("stand_by_cost", "status"), committable * switching


def capital_cost(window: Window) -> float:
    """Return the cost of the stored extendable capacities, over a single period."""
    total = 0.0
    for component, capacity in CAPACITIES.items():
        extendable = window.flagged(component, f"{capacity}_extendable")
        if extendable.any():
            built = stored_values(window, component, capacity)[..., 0]
            built = built * extendable * window.active(component).any(axis=2)
            price = window.n.c[component].periodized_cost.transpose(..., "name").to_numpy()
            total += float(window.probability @ np.nan_to_num(built * price).sum(axis=1))
    return total


def resized_component(window: Window) -> str | None:
    """Name a component whose fixed capacity differs from its `p_nom_opt` or the like, if any.

    A solve copies fixed capacities to those outputs, so a difference shows a later edit.
    """
    for component, capacity in CAPACITIES.items():
        noted = stored_values(window, component, capacity)[..., 0]
        present = window.static(component, capacity).astype(float)
        fixed = ~window.flagged(component, f"{capacity}_extendable")
        changed = (fixed & ~np.isclose(noted, present, rtol=CONSISTENCY, equal_nan=True)).any(0)
        changed &= window.active(component).any(axis=(0, 2))
        if changed.any():
            return f"{component} '{window.names(component)[changed][0]}'"
    return None


def has_stored_losses(window: Window) -> bool:
    """Tell whether the stored flows of the window were solved with transmission losses."""
    if "loss" not in window.n.c["Line"].dynamic:
        return False
    loss, near, far = (window.series("Line", a, default=0.0) for a in ("loss", "p0", "p1"))
    return bool(((loss > STORED) & np.isclose(near + far, loss, atol=STORED / 2)).any())


def was_multi_period(n: Any) -> bool:
    """Tell whether the network was last solved, or modelled, over its investment periods."""
    return isinstance(n, pypsa.Network) and n.has_periods and private.is_multi_period(n)
