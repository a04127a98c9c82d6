"""Warn of inputs that PyPSA reads in a way that users rarely intend."""

from __future__ import annotations

import difflib

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import listing, warn
from pypsa_chp.network import versions
from pypsa_chp.network.components import (
    BRANCHES,
    CAPACITIES,
    COMMITTABLE,
    ELECTRIC,
    GLOBAL_TYPES,
    PARTICIPANTS,
    RAMPS,
)
from pypsa_chp.network.data.loads import connected_buses
from pypsa_chp.network.data.solution import has_stored_losses
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import FEASIBILITY

# How alike a global constraint's type must be to one of PyPSA's to suggest a typing error.
_TYPO_SIMILARITY = 0.85


def warn_of_pitfalls(window: Window, *, has_losses: bool, rolling: bool) -> None:
    """Issue all of this module's warnings. `has_losses` tells whether the priced model has any."""
    _warn_of_units(window)
    versions.warn_of_history(window, rolling=rolling)
    _warn_of_set_points(window)
    _warn_of_unlisted_carriers(window)
    _warn_of_bus_carriers(window)
    _warn_of_voltages(window)
    _warn_of_constraint_types(window)
    if not has_losses and has_stored_losses(window):
        warn(
            "The stored solution has transmission losses, and these prices have none. Pass "
            "transmission_losses as it was passed to n.optimize."
        )


def _warn_of_units(window: Window) -> None:
    """Warn of ramp limits that hinder starts and stops, and of a contradictory initial state.

    With output p per unit and status u, PyPSA's ramp rows are

        p[t] - p[t-1] <= up * u[t-1] + start * (u[t] - u[t-1])
        p[t-1] - p[t] <= down * u[t] + stop * (u[t-1] - u[t])

    Both hold at every switch. So the first demands p[t-1] >= start - up before a stop, and the
    second p[t] >= stop - down at a start. These are the reverse ramp limits.
    """
    for component in COMMITTABLE:
        committable = window.flagged(component, "committable")
        if not committable.any():
            continue
        committable &= window.active(component).any(axis=(0, 2))
        floor = window.series(component, "p_min_pu")
        up, down, start, stop = (np.nan_to_num(window.series(component, a), nan=1.0) for a in RAMPS)
        was_on, was_off = (window.static(component, f"{a}_time_before") > 0 for a in ("up", "down"))
        # A unit that begins off cannot stop in the network's first snapshot.
        floor_before = window.series(component, "p_min_pu", np.maximum(window.positions - 1, 0))
        can_stop = (was_on & ~was_off)[..., None] | (window.positions > 0)
        reverse = can_stop & (start - up > np.maximum(floor_before, 0) + FEASIBILITY)
        reverse |= stop - down > np.maximum(floor, 0) + FEASIBILITY
        flags_by_text = {
            "can never start: ramp_limit_start_up is below p_min_pu. Raise it to p_min_pu or "
            "more": (start < np.minimum(floor, 1) - FEASIBILITY).all(axis=2),
            "can never stop: ramp_limit_shut_down is below p_min_pu. Raise it to p_min_pu or "
            "more": (stop < np.minimum(floor, 1) - FEASIBILITY).all(axis=2),
            "cannot start or stop at minimum output: PyPSA's ramp limits also bind in reverse, so "
            "a start needs p >= ramp_limit_shut_down - ramp_limit_down and a stop needs p >= "
            "ramp_limit_start_up - ramp_limit_up, where an unset limit counts as 1. Set "
            "ramp_limit_start_up and ramp_limit_shut_down lower": reverse.any(axis=2),
            "has both up_time_before and down_time_before above zero, and counts as "
            f"{versions.WITH_BOTH_TIMES}. Set one of them to 0; up_time_before is 1 by "
            "default": was_on & was_off,
        }
        for text, flags in flags_by_text.items():
            if len(names := window.names(component)[committable & flags.any(axis=0)]):
                warn(f"{component} {listing(map(repr, names), 20)} {text}.")


def _warn_of_unlisted_carriers(window: Window) -> None:
    if "primary_energy" in window.static("GlobalConstraint", "type"):
        carriers = pd.Index(window.static("Generator", "carrier")[0]).dropna()
        if len(unlisted := carriers.difference([*window.names("Carrier"), ""])):
            warn(
                f"The carriers {listing(map(repr, unlisted))} are not in n.carriers, so their "
                "generators count in no global constraint on emissions."
            )


def _warn_of_bus_carriers(window: Window) -> None:
    """Warn of buses that look electric, by their lines or their carrier, and are not AC or DC."""
    carriers = pd.Index(window.static("Bus", "carrier")[0]).astype(str)
    looks_electric = np.array(carriers.str.strip().str.upper().isin(ELECTRIC))
    for component in window.present(BRANCHES):
        ends = window.ports(component)[window.flagged(component, "active")]
        looks_electric[ends[ends >= 0]] = True
    if (is_odd := looks_electric & ~carriers.isin(ELECTRIC)).any():
        warn(
            f"Bus {listing(map(repr, window.names('Bus')[is_odd]))} has the carrier "
            f"{listing(map(repr, carriers[is_odd].unique()))}, which PyPSA does not take for 'AC'. "
            "Flows on lines there divide by resistance, not by reactance. Write 'AC', or 'DC'."
        )


def _warn_of_voltages(window: Window) -> None:
    """Warn of a bus with PyPSA's default voltage of 1 kV on a line to a bus with another."""
    if not window.present(["Line"]):
        return
    ends = window.ports("Line")[window.flagged("Line", "active")]
    ends = ends[(ends >= 0).all(axis=1)]
    voltage = window.static("Bus", "v_nom")[0][ends]  # (line, end)
    is_unset = (voltage == 1) & (voltage[:, ::-1] != 1)
    if len(buses := window.names("Bus")[np.unique(ends[is_unset])]):
        warn(
            f"Bus {listing(map(repr, buses))} has the default v_nom of 1 kV, and a line to a bus "
            "with another. A line's impedance counts by the v_nom of its bus0, so set it."
        )


def _warn_of_constraint_types(window: Window) -> None:
    """Warn of a global constraint that PyPSA passes over because its type is misspelt."""
    if not len(names := window.names("GlobalConstraint")):
        return
    for name, given in zip(names, window.static("GlobalConstraint", "type")[0], strict=True):
        alike = difflib.get_close_matches(str(given).lower(), GLOBAL_TYPES, 1, _TYPO_SIMILARITY)
        if alike and given not in GLOBAL_TYPES:
            warn(
                f"GlobalConstraint {name!r} has the type {given!r}, which PyPSA ignores. Is it "
                f"meant as {alike[0]!r}?"
            )


def _warn_of_set_points(window: Window) -> None:
    """Warn where `p_set` fixes all dispatch at connected buses, so that no offer is marginal."""
    present = window.present(PARTICIPANTS)
    fixed = {c: ~np.isnan(window.series(c, "p_set")) & window.active(c) for c in present}
    if not any(flags.any() for flags in fixed.values()):
        return
    buses = window.names("Bus")
    free = {c: window.active(c) & ~fixed[c] & _has_range(window, c) for c in present}
    free |= {c: window.active(c) for c in window.present(BRANCHES)}
    ports = {c: window.ports(c) for c in free}
    stuck = np.zeros((len(buses), len(window.snapshots)), dtype=bool)
    for scenario, time in np.ndindex(len(window.probability), len(window.snapshots)):
        free_ports = [ports[c][flags[scenario, :, time]] for c, flags in free.items()]
        island = connected_buses(window, free_ports)
        flexible_buses = [bus for at in free_ports if at.shape[1] == 1 for bus in at[:, 0]]
        fixed_buses = np.concatenate([ports[c][fixed[c][scenario, :, time]].ravel() for c in fixed])
        has_set_point = np.isin(island, island[fixed_buses[fixed_buses >= 0]])
        stuck[:, time] |= has_set_point & ~np.isin(island, island[flexible_buses])
    if stuck.any():
        warn(
            f"p_set fixes all the dispatch at the buses {listing(buses[stuck.any(axis=1)])}, in "
            f"the snapshots {listing(window.snapshots[stuck.any(axis=0)], 3)}. Nothing "
            "determines the prices there. Clear p_set, which fix_optimal_dispatch() sets."
        )


def _has_range(window: Window, component: str) -> Array:
    """Flag, over (scenario, name, snapshot), where a participant's limits leave it a choice."""
    capacity = CAPACITIES[component]
    extendable = window.flagged(component, f"{capacity}_extendable")
    has_size = window.flagged(component, capacity) | extendable
    lower, upper = (window.series(component, f"{capacity[0]}_{a}_pu") for a in ("min", "max"))
    can_switch = window.flagged(component, "committable")[:, None] & (upper != 0)
    return has_size[:, None] & ((lower < upper) | can_switch)
