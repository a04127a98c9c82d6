"""The demand at each bus, and the system load that each participant serves."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.grid.topology import islands
from pypsa_chp.network.components import BRANCHES, ELECTRIC, PARTICIPANTS
from pypsa_chp.network.window import Window


def demand(window: Window) -> Array:
    """Return the MW of active loads over (scenario, bus, snapshot)."""
    if not len(window.names("Load")):
        return np.zeros(window.shape("Bus"))
    taken = -window.series("Load", "p_set") * window.static("Load", "sign")[..., None]
    taken = np.where(window.active("Load"), taken, 0)
    return _totals(taken, window.buses("Load"), len(window.names("Bus")))


def system_loads(window: Window) -> tuple[Array, Array]:
    """Return the MW of load by (scenario, system, snapshot), and each participant's system.

    A system is all buses of one carrier that lines and links connect, with AC and DC as one
    carrier. One that has no load of its own, such as a fuel bus, takes all that is connected to it.
    The rule `fast_start` allocates start-up costs to the peaks of this load.
    """
    carrier = window.static("Bus", "carrier")[0]
    carrier = pd.factorize(np.where(np.isin(carrier, ELECTRIC), "AC", carrier).astype(str))[0]
    joining = window.present((*BRANCHES, "Link", "Process"))
    ports = (window.ports(c)[window.active(c).any(axis=(0, 2))] for c in joining)
    island, load = connected_buses(window, ports), demand(window)
    island_and_carrier = island * len(carrier) + carrier
    _, first_bus, system = np.unique(island_and_carrier, return_index=True, return_inverse=True)
    own = _totals(load, system, len(first_bus))
    connected = _totals(load, island, island.max() + 1)[:, island[first_bus]]
    served = [_served_bus(window, component) for component in window.present(PARTICIPANTS)]
    return np.where(own.any(axis=2, keepdims=True), own, connected), system[np.concatenate(served)]


def _totals(load: Array, group: Array, n_groups: int) -> Array:
    """Add up load over (scenario, name, snapshot) into (scenario, group, snapshot)."""
    totals = np.zeros((load.shape[0], n_groups, load.shape[2]))
    np.add.at(totals.swapaxes(0, 1), group, load.swapaxes(0, 1))
    return totals


def connected_buses(window: Window, ports: Iterable[Array]) -> Array:
    """Return, by bus, the number of its connected group.

    Each array in `ports` has bus positions over (name, port), and each of its rows joins its buses.
    """
    pairs = [buses[:, [0, k]] for buses in ports for k in range(1, buses.shape[1])]
    ends = np.concatenate([np.zeros((0, 2), dtype=np.int64), *pairs])
    return islands(len(window.names("Bus")), ends[(ends >= 0).all(axis=1)])


def _served_bus(window: Window, component: str) -> Array:
    """Return the position of each name's bus: for a link or a process, that of its main output."""
    if component not in ("Link", "Process"):
        return window.buses(component)
    takes_from_bus1 = component == "Process" and (window.series(component, "rate1") < 0).all((0, 2))
    return np.where(takes_from_bus1, *(window.buses(component, port) for port in ("bus0", "bus1")))
