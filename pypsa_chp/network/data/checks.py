"""Refuse inputs that cannot be priced, naming the component, the attribute and a remedy.

A bad number counts only where PyPSA's model uses it. Networks often have NaN elsewhere, such as in
the start-up cost of a generator that is not committable.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, PricingError, listing, warn
from pypsa_chp.network import versions
from pypsa_chp.network.components import (
    ASSETS,
    CAPACITIES,
    COMMITTABLE,
    CYCLIC,
    GLOBAL_TYPES,
    LEVELS,
    PARTICIPANTS,
)
from pypsa_chp.network.data.branches import check_limit_columns
from pypsa_chp.network.data.file_marks import check_tables
from pypsa_chp.network.data.loads import demand
from pypsa_chp.network.data.orders import check_orders
from pypsa_chp.network.data.start_up_costs import read_steps
from pypsa_chp.network.window import Window

# The attributes that the model uses. The first group must be finite, the second only not NaN, and
# the third only not infinite.
_FINITE = re.compile(
    r"marginal_cost.*|spill_cost|[pse]_m(in|ax)_pu|sign|efficiency.*|rate\d*|delay\d*|inflow"
    r"|standing_loss|state_of_charge_initial|e_initial|x|r|tap_ratio|phase_shift"
    r"|(start_up|shut_down|stand_by|capital)_cost|min_(up|down)_time|(up|down)_time_before"
)
_NUMBER = re.compile(r"[pse]_nom(_min|_max)?|e_sum_m(in|ax)|max_hours")
_FINITE_OR_NAN = re.compile(r"ramp_limit_(start_up|shut_down)")
# Those among them that the model uses only for committable, or for extendable, components.
_OF_COMMITTABLES = re.compile(r"(start_up|shut_down|stand_by)_cost|.*_time.*|ramp_limit_.*")
_OF_EXTENDABLES = re.compile(r"capital_cost|._nom_m(in|ax)")


def check_inputs(window: Window, *, has_losses: bool) -> None:
    """Raise a `PricingError` for the first input that would make the prices meaningless."""
    if window.n.has_risk_preference:
        raise PricingError(
            "A CVaR objective cannot be priced: it ties the participants' costs together, so "
            "none has a profit of its own. Price the network without a risk preference."
        )
    if not window.present(PARTICIPANTS):
        raise PricingError("The network has no generator, link, process or storage to price.")
    versions.check_attributes(window)
    _check_weightings(window)
    for component in window.present((*ASSETS, "Load")):
        _check_numbers(window, component, has_losses)
    for component in window.present(PARTICIPANTS):
        _check_unlimited_capacity(window, component)
    check_orders(window)
    check_tables(window)
    check_limit_columns(window)
    for component in COMMITTABLE:
        read_steps(window, component)  # for its checks
    limits = window.n.c["GlobalConstraint"].static
    constants = limits["constant"][limits["type"].isin(GLOBAL_TYPES)]
    if constants.isna().any():
        raise PricingError(f"GlobalConstraint '{constants.isna().idxmax()}': constant is NaN.")


def _check_weightings(window: Window) -> None:
    """Check the snapshot weightings that the model uses, and warn of weightless snapshots."""
    weightings = window.n.snapshot_weightings.iloc[window.positions].astype(float)
    weightings["objective"] = window.weighting
    if not any(window.flagged(component, "active").any() for component in LEVELS):
        del weightings["stores"]
    if not _sums_energy(window):
        del weightings["generators"]
    for column, values in weightings.items():
        if (bad := ~np.isfinite(values) | (values < 0)).any():
            raise PricingError(
                f"The '{column}' snapshot weighting is {_shown(values[bad].iloc[0])} at "
                f"{values.index[bad][0]}. It must be finite and not negative."
            )
    if len(weightless := window.snapshots[window.weighting == 0]):
        warn(
            "These snapshots have no objective weighting, so their prices are NaN: "
            f"{listing(weightless)}. Nothing is paid in them."
        )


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
    """Flag the names for which PyPSA's model uses the attribute's value."""
    used = ~window.has_curve(component, attribute)  # a curve takes the place of the value
    capacity = CAPACITIES.get(component)
    extendable = window.flagged(component, f"{capacity}_extendable")
    if _OF_COMMITTABLES.fullmatch(attribute):
        return window.flagged(component, "committable")
    if attribute == "capital_cost":
        used &= pd.isna(window.static(component, "overnight_cost")).any(axis=0)
    if _OF_EXTENDABLES.fullmatch(attribute):
        return used & extendable
    if attribute == capacity:
        return ~extendable
    if attribute == f"{LEVELS.get(component)}_initial":
        return ~np.all(window.static(component, CYCLIC[component]).astype(bool), axis=0)
    if attribute == "spill_cost":
        return np.any(window.series(component, "inflow") > 0, axis=(0, 2))
    if (component, attribute) == ("Generator", "efficiency"):
        return used & _emits(window)
    if attribute in ("x", "r", "tap_ratio", "phase_shift"):
        return _is_used_by_branch(window, component, attribute, has_losses)
    # An attribute that ends in a number, such as efficiency2, counts only if that port has a bus.
    port = "bus" + attribute.lstrip("abcdefghijklmnopqrstuvwxyz_")
    if port != "bus" and port in window.n.c[component].static:
        ports = window.static(component, port)[0]
        return used & (ports != "") & pd.notna(ports)
    return used


def _emits(window: Window) -> Array:
    """Flag the generators whose fuel counts in a global constraint."""
    limits, carriers = (window.n.c[c].static for c in ("GlobalConstraint", "Carrier"))
    counted = carriers.columns.intersection(
        limits["carrier_attribute"][limits["type"] == "primary_energy"]
    )
    emitting = carriers.index.get_level_values("name")[(carriers[counted] != 0).any(axis=1)]
    return pd.Index(window.static("Generator", "carrier")[0]).isin(emitting)


def _is_used_by_branch(window: Window, component: str, attribute: str, has_losses: bool) -> Array:
    """Flag the branches whose impedance, tap ratio or phase shift is used as given.

    A standard `type` overrides them. Flows divide by `x` on an AC grid and by `r` on any other, and
    losses need `r` everywhere.
    """
    untyped = window.static(component, "type")[0] == ""
    carriers = pd.Series(window.static("Bus", "carrier")[0], window.names("Bus"))
    is_alternating = carriers.reindex(window.static(component, "bus0")[0]).to_numpy() == "AC"
    if attribute == "r":
        return untyped & (has_losses | ~is_alternating)
    return untyped & is_alternating if attribute == "x" else untyped


def _check_numbers(window: Window, component: str, has_losses: bool) -> None:
    """Refuse the first NaN, infinite or concave input that the model uses for an active name."""
    active = window.active(component)
    for attribute in map(str, window.n.c[component].static.columns):
        finite = (component, attribute) == ("Load", "p_set") or _FINITE.fullmatch(attribute)
        if attribute not in window.n.c[component].defaults.index:
            continue
        may_be_unset = _FINITE_OR_NAN.fullmatch(attribute)
        if not (finite or may_be_unset or _NUMBER.fullmatch(attribute)):
            continue
        values = window.checked_series(component, attribute)
        bad = ~np.isfinite(values) if finite else (np.isinf if may_be_unset else np.isnan)(values)
        remedy = "Give it a finite value." if finite or may_be_unset else "Give it a value."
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


def _check_unlimited_capacity(window: Window, component: str) -> None:
    """Refuse an infinite capacity that multiplies a status, or that forces an infinite output."""
    capacity = CAPACITIES[component]
    is_unlimited = np.isinf(window.static(component, capacity).astype(float))
    is_unlimited &= ~window.flagged(component, f"{capacity}_extendable")
    if not is_unlimited.any():
        return
    least, most = (f"{capacity[0]}_{end}_pu" for end in ("min", "max"))
    conflicts = {
        "it is committable": window.flagged(component, "committable")[:, None],
        f"{least} is above 0": window.series(component, least) > 0,
        f"{most} is below 0": window.series(component, most) < 0,
    }
    for conflict, holds in conflicts.items():
        if len(bad := np.argwhere(is_unlimited[..., None] & holds & window.active(component))):
            raise PricingError(
                f"{component} '{window.names(component)[bad[0, 1]]}': {capacity} is infinite, but "
                f"{conflict}. Give it a finite {capacity}."
            )


def check_loads_are_connected(window: Window) -> None:
    """Raise an `InfeasibleError` if a bus has load while nothing active is attached to it."""
    buses, load = window.names("Bus"), demand(window)
    served = np.zeros(load.shape, dtype=bool)
    for component in window.present(ASSETS):
        for bus in window.ports(component).T:
            active = window.active(component)[:, bus >= 0]
            np.logical_or.at(served.swapaxes(0, 1), bus[bus >= 0], active.swapaxes(0, 1))
    stranded = np.argwhere(((load != 0) & ~served).any(axis=0))
    if len(stranded):
        places = listing(f"bus '{buses[b]}' at {window.snapshots[t]}" for b, t in stranded)
        raise InfeasibleError(
            f"The network is infeasible: load has nothing active to serve it at {places}."
        )
