"""Sub-networks, slack buses and voltage angles, as `n.optimize` leaves them on a network.

PyPSA finds them by a topology search and a dense pseudo-inverse, which are slow on large grids.
Here they come from the sparse factorisation behind the PTDF.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.grid.branches import Topology
from pypsa_chp.network.components import BRANCHES
from pypsa_chp.network.data.solution import stored_values
from pypsa_chp.network.window import Window


def set_topology_outputs(window: Window, topology: Topology) -> None:
    """Name the sub-networks, give each a slack bus, and set the angles of the stored injections."""
    island, n_lines = topology.ptdf.island, len(window.names("Line"))
    _set(window, "Bus", "sub_network", island.astype(str))
    of_branch = island[topology.ends[:, 0]].astype(str).astype(object)
    if window.multi_period:
        of_branch[~topology.in_service] = np.nan
    for component, labels in zip(BRANCHES, np.split(of_branch, [n_lines]), strict=True):
        _set(window, component, "sub_network", labels)
    slack = _set_controls(window, island)
    if window.has_scenarios:
        return
    # As in PyPSA, the slack bus takes up the losses, phase shifts do not count, and the angles of
    # an island average zero.
    injection = stored_values(window, "Bus", "p")[0].T  # (snapshot, bus)
    # One row for each bus, with a 1 in the column of its island.
    member = pd.get_dummies(island, sparse=True, dtype=float).sparse.to_coo().tocsr()
    injection[:, slack] -= injection @ member
    angles = topology.ptdf.angles(np.pad(injection, ((0, 0), (0, len(topology.ends)))))
    angles -= (angles @ member / np.bincount(island))[:, island]
    window.n.c["Bus"].dynamic["v_ang"] = window.frame("Bus", angles.T[None])


def _set(window: Window, component: str, attribute: str, values: Array) -> None:
    """Set a static attribute to the same values, by name, in every scenario."""
    if len(values):
        window.set_static(component, attribute, np.tile(values, len(window.probability)))


def _set_controls(window: Window, island: Array) -> Array:
    """Set the buses' `control` and `generator` as PyPSA does. Return each island's slack bus.

    An island's slack generator is its first with the control "Slack", or else its first. That
    generator's bus is the slack bus, and without generators the island's first bus is. Any other
    bus with a "PV" or "Slack" generator is "PV", and the rest are "PQ". Isolated buses keep their
    values.
    """
    bus = window.buses("Generator")
    control, names = window.static("Generator", "control")[0], window.names("Generator").to_numpy()
    is_connected = np.bincount(island)[island] > 1
    ranked = np.argsort(control != "Slack", kind="stable")
    slack_generator = ranked[np.unique(island[bus[ranked]], return_index=True)[1]]
    slack = np.unique(island, return_index=True)[1]
    slack[island[bus[slack_generator]]] = bus[slack_generator]

    regulating = np.setdiff1d(np.flatnonzero(np.isin(control, ("PV", "Slack"))), slack_generator)
    regulating = regulating[np.unique(bus[regulating], return_index=True)[1]]
    before = {a: window.static("Bus", a)[0].astype(object) for a in ("control", "generator")}
    kind, generator = np.full(len(island), "PQ", dtype=object), before["generator"].copy()
    kind[bus[regulating]], generator[bus[regulating]] = "PV", names[regulating]
    kind[slack], generator[slack] = "Slack", ""
    generator[bus[slack_generator]] = names[slack_generator]
    for attribute, values in (("control", kind), ("generator", generator)):
        _set(window, "Bus", attribute, np.where(is_connected, values, before[attribute]))
    return slack
