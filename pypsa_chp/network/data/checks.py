"""Refuse inputs that cannot be priced, and warn of ones that rarely mean what they say."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, PricingError, listing, warn
from pypsa_chp.network.components import (
    BRANCHES,
    CAPACITIES,
    COMMITTABLE,
    CYCLIC,
    GLOBAL_TYPES,
    LEVELS,
    PARTICIPANTS,
)
from pypsa_chp.network.data.branches import check_limit_columns
from pypsa_chp.network.data.file_marks import check_tables
from pypsa_chp.network.data.start_up_costs import read_steps
from pypsa_chp.network.window import Window

# Inputs that the optimisation reads, and the flag under which it does. The first group must also
# be finite; the second may be infinite.
_FINITE = re.compile(
    r"marginal_cost.*|spill_cost|[pse]_m(in|ax)_pu|sign|efficiency.*|rate\d*|delay\d*|inflow"
    r"|standing_loss|state_of_charge_initial|e_initial|x|r|tap_ratio|phase_shift"
    r"|(start_up|shut_down|stand_by|capital)_cost|min_(up|down)_time|(up|down)_time_before"
)
_NUMBER = re.compile(r"[pse]_nom(_min|_max)?|e_sum_m(in|ax)|max_hours")
_OF_COMMITTABLES = re.compile(r"(start_up|shut_down|stand_by)_cost|.*_time.*")
_OF_EXTENDABLES = re.compile(r"capital_cost|._nom_m(in|ax)")


def select_snapshots(n: pypsa.Network, snapshots: Any) -> pd.Index:
    """Return the chosen snapshots as a part of the network's own index."""
    if not isinstance(n, pypsa.Network):
        raise PricingError(f"Expected a pypsa.Network, not {type(n).__name__}.")
    if snapshots is None:
        return n.snapshots
    chosen = list(snapshots) if pd.api.types.is_list_like(snapshots) else [snapshots]
    try:
        positions = n.snapshots.get_indexer(chosen) if chosen else np.zeros(0, dtype=int)
    except (TypeError, ValueError, AssertionError):
        positions = np.full(len(chosen), -1)
    if (positions < 0).any():
        unknown = [s for s, position in zip(chosen, positions, strict=True) if position < 0]
        raise PricingError(f"These snapshots are not in the network: {listing(unknown)}.")
    if not chosen or (np.diff(positions) <= 0).any():
        raise PricingError("`snapshots` must hold at least one snapshot, each once and in order.")
    return n.snapshots[positions]


def check_inputs(window: Window, *, has_losses: bool) -> None:
    """Raise a `PricingError` for the first input that would make the prices meaningless."""
    n = window.n
    if n.has_risk_preference:
        raise PricingError(
            "A CVaR objective cannot be priced: it ties the participants' costs together, so "
            "none has a profit of its own. Price the network without a risk preference."
        )
    if not any(len(window.names(component)) for component in PARTICIPANTS):
        raise PricingError("The network has no generator, link, process or storage to price.")
    weightings = n.snapshot_weightings.iloc[window.positions].astype(float)
    weightings["objective"] = window.weighting
    if not any(window.flagged(component, "active").any() for component in LEVELS):
        del weightings["stores"]
    if not _sums_energy(window):
        del weightings["generators"]
    for column, values in weightings.items():
        bad = ~np.isfinite(values) | (values < 0)
        if bad.any():
            raise PricingError(
                f"The '{column}' snapshot weighting is {_shown(values[bad].iloc[0])} at "
                f"{values.index[bad][0]}. It must be finite and not negative."
            )
    if (window.weighting == 0).any():
        weightless = listing(window.snapshots[window.weighting == 0])
        warn(
            "These snapshots have no objective weighting, so their prices are NaN: "
            f"{weightless}. Nothing is paid in them."
        )
    for component in (*PARTICIPANTS, *BRANCHES, "Load"):
        if len(window.names(component)):
            _check_numbers(window, component, has_losses)
    check_tables(window)
    check_limit_columns(window)
    for component in COMMITTABLE:
        read_steps(window, component)
    limits = n.c["GlobalConstraint"].static
    constants = limits["constant"][limits["type"].isin(GLOBAL_TYPES)]
    if constants.isna().any():
        raise PricingError(f"GlobalConstraint '{constants.isna().idxmax()}': constant is NaN.")


def _sums_energy(window: Window) -> bool:
    """Tell whether any row counts the hours of the 'generators' weighting."""
    budgets = [window.static("Generator", f"e_sum_{a}").astype(float) for a in ("min", "max")]
    return bool(
        np.isfinite(budgets).any()
        or len(window.names("GlobalConstraint"))
        or window.delayed_ports
        or any(window.flagged(component, "maintainable").any() for component in COMMITTABLE)
    )


def _shown(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:g}"


def _is_used(window: Window, component: str, attribute: str, has_losses: bool) -> Array:
    """Flag the names for which the optimisation reads the attribute."""
    static = window.n.c[component].static
    read = ~window.has_curve(component, attribute)
    capacity = CAPACITIES.get(component)
    extendable = window.flagged(component, f"{capacity}_extendable")
    if _OF_COMMITTABLES.fullmatch(attribute):
        return window.flagged(component, "committable")
    if attribute == "capital_cost":
        read &= pd.isna(window.static(component, "overnight_cost")).any(axis=0)
    if _OF_EXTENDABLES.fullmatch(attribute):
        return read & extendable
    if attribute == capacity:
        return ~extendable
    if attribute == f"{LEVELS.get(component)}_initial":
        return ~np.all(window.static(component, CYCLIC[component]).astype(bool), axis=0)
    if attribute == "spill_cost":
        return np.any(window.series(component, "inflow") > 0, axis=(0, 2))
    if (component, attribute) == ("Generator", "efficiency"):
        return read & _emits(window)
    if attribute in ("x", "r", "tap_ratio", "phase_shift"):
        return _is_used_by_branch(window, component, attribute, has_losses)
    port = "bus" + attribute.lstrip("abcdefghijklmnopqrstuvwxyz_")
    if port != "bus" and port in static:
        ports = window.static(component, port)[0]
        return read & (ports != "") & pd.notna(ports)
    return read


def _emits(window: Window) -> Array:
    """Flag the generators whose fuel counts in a global constraint."""
    limits, carriers = (window.n.c[c].static for c in ("GlobalConstraint", "Carrier"))
    counted = carriers.columns.intersection(
        limits["carrier_attribute"][limits["type"] == "primary_energy"]
    )
    emitting = carriers.index.get_level_values("name")[(carriers[counted] != 0).any(axis=1)]
    return pd.Index(window.static("Generator", "carrier")[0]).isin(emitting)


def _is_used_by_branch(window: Window, component: str, attribute: str, has_losses: bool) -> Array:
    """Flows on a direct current grid divide by resistance, and all others by reactance."""
    untyped = window.static(component, "type")[0] == ""
    carriers = pd.Series(window.static("Bus", "carrier")[0], window.names("Bus"))
    is_alternating = carriers.reindex(window.static(component, "bus0")[0]).to_numpy() == "AC"
    if attribute == "r":
        return untyped & (has_losses | ~is_alternating)
    return untyped & is_alternating if attribute == "x" else untyped


def _check_numbers(window: Window, component: str, has_losses: bool) -> None:
    active = window.active(component)
    for attribute in map(str, window.n.c[component].static.columns):
        demand = (component, attribute) == ("Load", "p_set")
        finite = demand or _FINITE.fullmatch(attribute)
        if attribute not in window.n.c[component].defaults.index:
            continue
        if not (finite or _NUMBER.fullmatch(attribute)):
            continue
        try:
            values = window.series(component, attribute)
        except (TypeError, ValueError) as error:
            raise PricingError(f"{component} {attribute} is not a number: {error}.") from error
        bad = ~np.isfinite(values) if finite else np.isnan(values)
        remedy = "Give it a finite value." if finite else "Give it a value."
        if attribute == "marginal_cost_quadratic" and not bad.any():
            bad, remedy = values < 0, "A concave cost can be given as a piecewise marginal_cost."
        if bad.any():
            bad &= active & _is_used(window, component, attribute, has_losses)[:, None]
        if bad.any():
            scenario, name, time = np.argwhere(bad)[0]
            when = "" if bad[scenario, name].all() else f" at {window.snapshots[time]}"
            raise PricingError(
                f"{component} '{window.names(component)[name]}': {attribute} is "
                f"{_shown(values[scenario, name, time])}{when}. {remedy}"
            )


def demand(window: Window) -> Array:
    """Return the load over (scenario, bus, snapshot)."""
    buses = window.names("Bus")
    load = np.zeros((len(window.probability), len(buses), len(window.snapshots)))
    if len(window.names("Load")):
        taken = -window.series("Load", "p_set") * window.static("Load", "sign")[..., None]
        bus = buses.get_indexer(window.static("Load", "bus")[0])
        np.add.at(
            load.swapaxes(0, 1), bus, np.where(window.active("Load"), taken, 0).swapaxes(0, 1)
        )
    return load


def check_loads_are_connected(window: Window) -> None:
    buses, load = window.names("Bus"), demand(window)
    served = np.zeros(load.shape, dtype=bool)
    for component in (*PARTICIPANTS, *BRANCHES):
        for bus in window.ports(component).T if len(window.names(component)) else ():
            active = window.active(component)[:, bus >= 0]
            np.logical_or.at(served.swapaxes(0, 1), bus[bus >= 0], active.swapaxes(0, 1))
    stranded = np.argwhere(((load != 0) & ~served).any(axis=0))
    if len(stranded):
        places = listing(f"bus '{buses[b]}' at {window.snapshots[t]}" for b, t in stranded)
        raise InfeasibleError(
            f"The network is infeasible: load has nothing active to serve it at {places}."
        )
