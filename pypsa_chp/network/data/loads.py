"""The system load that each participant serves, from which `fast_start` takes its peaks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.grid.topology import islands
from pypsa_chp.network.components import BRANCHES, ELECTRIC, PARTICIPANTS
from pypsa_chp.network.data.checks import demand
from pypsa_chp.network.window import Window


def system_loads(window: Window) -> tuple[Array, Array]:
    """Return the MW of load by (scenario, system, snapshot), and each participant's system.

    A system is all buses of one carrier that lines and links connect, with AC and DC as one
    carrier. One that has no load of its own, such as a fuel bus, takes all that is connected to it.
    """
    carrier = window.static("Bus", "carrier")[0]
    carrier = pd.factorize(np.where(np.isin(carrier, ELECTRIC), "AC", carrier).astype(str))[0]
    island, load = _connected_buses(window), demand(window)
    _, first_bus, system = np.unique(
        island * len(carrier) + carrier, return_index=True, return_inverse=True
    )
    own, connected = _totals(load, system), _totals(load, island)[:, island[first_bus]]
    served = [_served_bus(window, c) for c in PARTICIPANTS if len(window.names(c))]
    return np.where(own.any(axis=2, keepdims=True), own, connected), system[np.concatenate(served)]


def _totals(load: Array, group: Array) -> Array:
    """Add up load by (scenario, bus, snapshot) over numbered groups of buses."""
    totals = np.zeros((group.max() + 1, load.shape[0], load.shape[2]))
    np.add.at(totals, group, load.swapaxes(0, 1))
    return totals.swapaxes(0, 1)


def _connected_buses(window: Window) -> Array:
    """Number the groups of buses that active branches, links and processes join."""
    pairs = [np.zeros((0, 2), dtype=np.int64)]
    for component in (*BRANCHES, "Link", "Process"):
        if len(window.names(component)):
            ports = window.ports(component)[window.active(component).any(axis=(0, 2))]
            pairs += [ports[:, [0, k]] for k in range(1, ports.shape[1])]
    ends = np.concatenate(pairs)
    return islands(len(window.names("Bus")), ends[(ends >= 0).all(axis=1)])


def _served_bus(window: Window, component: str) -> Array:
    """Return the position of each name's bus: for a link or a process, that of its main output."""
    if component not in ("Link", "Process"):
        return window.names("Bus").get_indexer(window.static(component, "bus")[0])
    ends = [window.names("Bus").get_indexer(window.static(component, f"bus{k}")[0]) for k in (0, 1)]
    is_reversed = component == "Process" and (window.series(component, "rate1") < 0).all(
        axis=(0, 2)
    )
    return np.where(is_reversed, *ends)
