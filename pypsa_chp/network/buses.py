"""What PyPSA's topology search and its angles leave on a solved network, without dense algebra."""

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
    island, n = topology.ptdf.island, window.n
    _set(window, "Bus", "sub_network", island.astype(str))
    of_branch = np.where(
        topology.in_service | (not window.multi_period),
        island[topology.ends[:, 0]].astype(str).astype(object),
        np.nan,
    )
    for component, labels in zip(
        BRANCHES, np.split(of_branch, [len(window.names("Line"))]), strict=True
    ):
        _set(window, component, "sub_network", labels)
    slack = _set_controls(window, island)
    if window.has_scenarios:
        return
    # As in PyPSA, the slack bus takes up the losses, phase shifts do not count, and the angles of
    # an island average zero.
    injection = stored_values(window, "Bus", "p")[0].T
    member = pd.get_dummies(island, sparse=True, dtype=float).sparse.to_coo().tocsr()
    injection[:, slack] -= injection @ member
    angles = topology.ptdf.angles(np.pad(injection, ((0, 0), (0, len(topology.ends)))))
    angles -= (angles @ member / np.bincount(island))[:, island]
    n.c["Bus"].dynamic["v_ang"] = window.frame("Bus", angles.T[None])


def _set(window: Window, component: str, attribute: str, values: Array) -> None:
    if len(values):
        window.set_static(component, attribute, np.tile(values, len(window.probability)))


def _set_controls(window: Window, island: Array) -> Array:
    """Mark the slack and the voltage-controlled buses. Return each island's slack bus."""
    bus = window.names("Bus").get_indexer(window.static("Generator", "bus")[0])
    control, names = window.static("Generator", "control")[0], window.names("Generator").to_numpy()
    is_meshed = np.bincount(island)[island] > 1
    ranked = np.argsort(control != "Slack", kind="stable")
    leading = ranked[np.unique(island[bus[ranked]], return_index=True)[1]]
    slack = np.unique(island, return_index=True)[1]
    slack[island[bus[leading]]] = bus[leading]

    regulating = np.setdiff1d(np.flatnonzero(np.isin(control, ("PV", "Slack"))), leading)
    regulating = regulating[np.unique(bus[regulating], return_index=True)[1]]
    before = {a: window.static("Bus", a)[0].astype(object) for a in ("control", "generator")}
    kind, generator = np.full(len(island), "PQ", dtype=object), before["generator"].copy()
    kind[bus[regulating]], generator[bus[regulating]] = "PV", names[regulating]
    kind[slack], generator[slack] = "Slack", ""
    generator[bus[leading]] = names[leading]
    for attribute, values in (("control", kind), ("generator", generator)):
        _set(window, "Bus", attribute, np.where(is_meshed, values, before[attribute]))
    return slack
