"""Hold the schedule on a network against its inputs, with nothing from pypsa-chp's own code.

It covers one scenario and one investment period, without losses.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

TOLERANCE = 1e-4  # MW
OUTAGES_AT_ONCE = 64


def violations(n, outages=(), overload=None):
    """Return the largest breach of each kind of limit, in MW or snapshots, if it is one.

    `outages` are (component, name) pairs, and `overload` is what the schedule pays for, by
    (snapshot, branch).
    """
    n = n.copy()
    n.calculate_dependent_values()
    found = {}
    for component, series in (("Generator", "p"), ("Link", "p0")):
        if len(n.c[component].static):
            found |= {f"{component} {k}": v for k, v in _units(n, component, series).items()}
    found |= _storage(n) | _grid(n, list(outages), overload)
    worst = {name: float(np.max(excess, initial=0)) for name, excess in found.items()}
    return {name: excess for name, excess in worst.items() if not excess <= TOLERANCE}


def _dense(n, component, attribute):
    return n.get_switchable_as_dense(component, attribute).to_numpy(dtype=float)


def _output(n, component, attribute, missing=0.0):
    c = n.c[component]
    return (
        c.dynamic[attribute]
        .reindex(n.snapshots)
        .reindex(columns=c.static.index, fill_value=missing)
        .to_numpy(dtype=float, na_value=missing)
    )


def _size(table, name):
    return table[f"{name}_opt"].where(table[f"{name}_extendable"], table[name]).to_numpy()


def _units(n, component, series):
    table = n.c[component].static
    p, size = _output(n, component, series), _size(table, "p_nom") * table.active.to_numpy()
    switches = table.committable.to_numpy()
    on = np.where(switches, _output(n, component, "status"), 1.0)
    was_on = ~switches | ((table.up_time_before > 0) & (table.down_time_before <= 0)).to_numpy()
    before = np.vstack([was_on, on[:-1]])
    step = np.diff(p, axis=0, prepend=[np.where(was_on, table.p_init, 0.0)])
    found = {
        "status": np.abs(on - np.round(on)),
        "minimum": _dense(n, component, "p_min_pu") * size * on - p,
        "maximum": p - _dense(n, component, "p_max_pu") * size * on,
    }
    for way, switch, change, running, other in (
        ("up", "start_up", step, before, on),
        ("down", "shut_down", -step, on, before),
    ):
        ramp, jump = _dense(n, component, f"ramp_limit_{way}"), table[f"ramp_limit_{switch}"]
        allowed = np.nan_to_num(ramp, nan=1) * running + jump.fillna(1).values * (other - running)
        is_limited = (~np.isnan(ramp) | jump.notna().to_numpy()) & ~np.isnan(change)
        found[f"ramp {way}"] = np.where(is_limited, change - allowed * size, 0.0)
    found["minimum times"] = [
        _too_soon(on[:, i], was_on[i], table.iloc[i]) for i in np.flatnonzero(switches & (size > 0))
    ]
    return found


def _too_soon(status, is_on, unit):
    """Return by how many snapshots the unit switches before its minimum times have passed."""
    age, worst = unit.up_time_before if is_on else unit.down_time_before or np.inf, 0
    for now in status > 0.5:
        if now != is_on:
            worst = max(worst, (unit.min_up_time if is_on else unit.min_down_time) - age)
            age, is_on = 0, now
        age += 1
    return worst


def _storage(n):
    found, hours = {}, n.snapshot_weightings.stores.to_numpy()[:, None]
    if len(table := n.storage_units):
        size = _size(table, "p_nom")
        out, into, spill, level = (
            _output(n, "StorageUnit", a)
            for a in ("p_dispatch", "p_store", "spill", "state_of_charge")
        )
        gain = into * _dense(n, "StorageUnit", "efficiency_store") - spill
        gain += _dense(n, "StorageUnit", "inflow")
        gain -= out / _dense(n, "StorageUnit", "efficiency_dispatch")
        first = np.where(table.cyclic_state_of_charge, level[-1], np.nan)
        found |= _levels(
            n, "StorageUnit", level, hours * gain, first, table.state_of_charge_initial
        )
        found["StorageUnit power"] = [
            out - size * _dense(n, "StorageUnit", "p_max_pu"),
            into + size * _dense(n, "StorageUnit", "p_min_pu"),
        ]
        found["StorageUnit energy"] = [-level, level - size * table.max_hours.to_numpy()]
    if len(table := n.stores):
        size, level = _size(table, "e_nom"), _output(n, "Store", "e")
        first = np.where(table.e_cyclic, level[-1], np.nan)
        found |= _levels(
            n, "Store", level, -hours * _output(n, "Store", "p"), first, table.e_initial
        )
        found["Store energy"] = [
            size * _dense(n, "Store", "e_min_pu") - level,
            level - size * _dense(n, "Store", "e_max_pu"),
        ]
    return found


def _levels(n, component, level, gain, cyclic, initial):
    hours = n.snapshot_weightings.stores.to_numpy()[:, None]
    kept = np.vstack([cyclic, level[:-1]]) * (1 - _dense(n, component, "standing_loss")) ** hours
    kept[0] = np.where(np.isnan(cyclic), initial, kept[0])
    return {f"{component} level": np.abs(kept + gain - level)}


def _injections(n):
    total = np.zeros((len(n.snapshots), len(n.buses)))

    def add(buses, power):
        np.add.at(total.T, n.buses.index.get_indexer(buses), power.T)

    add(n.loads.bus, _dense(n, "Load", "p_set") * (n.loads.sign * n.loads.active).to_numpy())
    for component in ("Generator", "StorageUnit", "Store"):
        table = n.c[component].static
        add(table.bus, _output(n, component, "p") * table.sign.to_numpy(dtype=float))
    if len(n.links):
        add(n.links.bus0, -_output(n, "Link", "p0"))
        add(n.links.bus1, _output(n, "Link", "p0") * _dense(n, "Link", "efficiency"))
    return total


def _grid(n, outages, overload):
    injection, branches = _injections(n), n.passive_branches()
    if not len(branches):
        return {"balance": np.abs(injection)}
    count, rows = len(branches), np.arange(len(branches))
    ends = [n.buses.index.get_indexer(branches[port]) for port in ("bus0", "bus1")]
    signs = np.append(np.ones(count), -np.ones(count)) * np.tile(branches.active, 2)
    incidence = sp.csr_array(
        (signs, (np.tile(rows, 2), np.concatenate(ends))), (count, len(n.buses))
    )
    admittance = sp.diags_array(1 / branches.x_pu_eff.to_numpy()) @ incidence
    island = connected_components(abs(incidence.T) @ abs(incidence))[1]
    ground = np.isin(np.arange(len(n.buses)), np.unique(island, return_index=True)[1])
    factors = splu(sp.csc_matrix((incidence.T @ admittance).tocsc()[~ground][:, ~ground]))

    def flows_of(injections):
        return (admittance[:, ~ground] @ factors.solve(injections.T[~ground])).T

    present = branches.index.unique(0)
    shift = np.radians(branches.reindex(columns=["phase_shift"]).phase_shift.fillna(0).to_numpy())
    pushed = shift / branches.x_pu_eff.to_numpy() * branches.active.to_numpy()
    flow = flows_of(injection + pushed @ incidence) - pushed
    normal = np.hstack([_dense(n, c, "s_max_pu") * _size(n.c[c].static, "s_nom") for c in present])
    own = branches.reindex(columns=["s_emergency", "overload_cost"])
    paid = 0 if overload is None else np.asarray(overload) * own.overload_cost.notna().to_numpy()
    emergency = np.where(own.s_emergency.isna(), normal, own.s_emergency) + paid
    found = {
        "balance": np.abs(flow @ incidence - injection),
        "written flows": np.abs(flow - np.hstack([_output(n, c, "p0") for c in present])),
        "ratings": np.abs(flow) - normal - paid,
        "outages": [0.0],
    }
    lost = pd.Series(rows, branches.index).loc[outages].to_numpy()
    for first in range(0, len(lost), OUTAGES_AT_ONCE):
        batch = lost[first : first + OUTAGES_AT_ONCE]
        for k, transfer in zip(batch, flows_of(incidence[batch].toarray()), strict=True):
            after = flow + np.outer(flow[:, k] / (1 - transfer[k]), transfer)
            after[:, k] = 0.0
            found["outages"].append((np.abs(after) - emergency).max())
    return found
