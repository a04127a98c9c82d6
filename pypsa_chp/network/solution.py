"""The solution that is stored on a network."""

from __future__ import annotations

from pypsa_chp.arrays import Array
from pypsa_chp.network import private
from pypsa_chp.network.components import PARTICIPANTS
from pypsa_chp.network.window import Window


def has_solution(window: Window) -> bool:
    n = window.n
    return n.is_solved or any(not n.c[c].dynamic["p"].empty for c in PARTICIPANTS)


def stored_values(window: Window, component: str, attribute: str) -> Array:
    c = window.n.c[component]
    if attribute.endswith("_nom"):
        return window.static(component, f"{attribute}_opt").astype(float)[..., None]
    if component == "Link" and attribute == "p" and c.dynamic["p"].empty:
        attribute = "p0"
    # Files leave out the columns that hold nothing but the default.
    return window.series(component, attribute, default=float(c.defaults.loc[attribute, "default"]))


def stored_cost(window: Window) -> float | None:
    """Return the cost of the network's last solve, or None if it has had none."""
    return private.objective(window.n)


def cost_left_out(modelled: Window) -> float:
    """Return the cost of existing capacity that a model subtracts from its objective."""
    return private.objective_constant(modelled.n)
