"""Give each column an owner, and tell private rows from system-wide ones.

An owner is a participant, numbered as in `list_participants`, or the network, which comes last.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from pypsa_chp.arrays import ABSENT, SYSTEM, Array
from pypsa_chp.network.components import ASSETS, BRANCHES, PARTICIPANTS
from pypsa_chp.network.data.orders import has_book, read_orders
from pypsa_chp.network.model import extract
from pypsa_chp.network.model.extract import LabelledProgram, positions_along
from pypsa_chp.network.window import Window

UNKNOWN = -2  # as an owner: not decided yet

# Names of PyPSA's constraints. The first two kinds get prices even in a row with a single owner.
BALANCE = re.compile(r"Bus(-meshed-[\d.]+)?-nodal_balance")
_ALWAYS_PRICED = re.compile(r"GlobalConstraint-.*|Carrier-growth_limit|Bus-nom_m(in|ax)_.*")
_FLOW_LIMIT = re.compile(r"(Line|Transformer)-((fix|ext)-s-|v_ang-).*")


def list_participants(window: Window) -> pd.DataFrame:
    """Return the table `Layout.participants`."""
    rows = []
    for component in PARTICIPANTS:
        port = "bus0" if component in ("Link", "Process") else "bus"
        carriers, buses = (window.static(component, a)[0] for a in ("carrier", port))
        for name, carrier, bus in zip(window.names(component), carriers, buses, strict=True):
            rows.append((component, name, "" if pd.isna(carrier) else carrier, bus))
    table = pd.DataFrame(rows, columns=["component", "name", "carrier", "bus"], dtype=object)
    labels, owner = [f"{row[0]}/{row[1]}" for row in rows], np.arange(len(rows))
    is_step = np.zeros(len(rows), dtype=bool)
    if has_book(window):  # the generators come first
        orders = read_orders(window)
        count, (of_generators, renamed) = len(orders.order), orders.participants()
        owner[:count], is_step[:count] = of_generators, orders.is_step
        labels = [renamed.get(k, label) for k, label in enumerate(labels)]
    return table.assign(owner=owner, is_step=is_step).set_axis(pd.Index(labels, dtype=object))


def first_owner(participants: pd.DataFrame, component: str) -> int:
    """Return the position of a component's first participant. Its other names follow in order."""
    return int(np.argmax((participants["component"] == component).to_numpy()))


def _named_axis(window: Window, variable: str, labels: xr.DataArray) -> tuple[str, str] | None:
    """Return the component whose names label one of the variable's dimensions, and that dimension.

    A prefix such as "Generator-" decides the component, and a dimension "name" goes before others.
    None means that there is no such pair, or more than one.
    """
    prefix = variable.split("-")[0]
    fits = [
        (component, str(dim))
        for component in ([prefix] if prefix in window.n.all_components else PARTICIPANTS)
        for dim in labels.dims
        if component in PARTICIPANTS
        and dim in labels.indexes
        and dim not in ("snapshot", "scenario")
        and labels.indexes[dim].isin(window.names(component)).all()
    ]
    fits = [fit for fit in fits if fit[1] == "name"] or fits
    return fits[0] if len(fits) == 1 else None


def _owner_range(matrix: sp.csr_array, owner: Array) -> tuple[Array, Array]:
    """Return the least and the greatest known owner in each row, given the owner of each column.

    They are equal only in a row with a single owner. Without any, the greatest is UNKNOWN.
    """
    entry_owner = owner[matrix.indices]
    known = entry_owner != UNKNOWN
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))[known]
    least = np.full(matrix.shape[0], np.iinfo(np.int64).max)
    most = np.full(matrix.shape[0], UNKNOWN)
    np.minimum.at(least, row, entry_owner[known])
    np.maximum.at(most, row, entry_owner[known])
    return least, most


def find_owners(
    window: Window, labelled: LabelledProgram, participants: pd.DataFrame
) -> tuple[Array, Array]:
    """Return the owner of each column, and the owner of each row or SYSTEM.

    A variable labelled by participants' names is theirs, and one of a branch is the network's. Any
    other belongs to a participant if all rows that link it to a single owner name that one. This is
    repeated while it assigns more columns, and the rest are the network's. A row is system-wide if
    it touches several owners, or is a nodal balance or a global limit.
    """
    network, matrix = len(participants), labelled.program.matrix
    owner = np.full(labelled.program.n_columns + 1, UNKNOWN)
    of_asset = participants["owner"].to_numpy()
    for name, variable in window.n.model.variables.items():
        columns = labelled.column_of[variable.labels.values]
        if name.split("-")[0] in BRANCHES:
            owner[columns] = network
        elif axis := _named_axis(window, name, variable.labels):
            component, dim = axis
            position = positions_along(variable.labels, dim, window.names(component))
            owner[columns] = of_asset[first_owner(participants, component) + position]
    owner = owner[:-1]
    priced = rows_named(window, labelled, BALANCE) | rows_named(window, labelled, _ALWAYS_PRICED)
    while (unknown := np.flatnonzero(owner == UNKNOWN)).size:
        least, most = _owner_range(matrix, owner)
        sole = np.where((least == most) & ~priced, most, UNKNOWN)
        least, most = _owner_range(sp.csr_array(matrix[:, unknown].T), sole)
        claimed = least == most
        owner[unknown[claimed]] = most[claimed]
        if not claimed.any():
            owner[unknown] = network
    least, most = _owner_range(matrix, owner)
    row_owner = np.where(most == UNKNOWN, network, np.where(least == most, most, SYSTEM))
    return owner, np.where(priced, SYSTEM, row_owner)


def describe_system_rows(
    window: Window, labelled: LabelledProgram, row_owner: Array
) -> pd.DataFrame:
    """Return the table `Formulation.rows`, with one line for each system-wide row in order.

    A nodal balance has the kind "bus" and its bus as label. Any other row has the kind
    "constraint", and is labelled by its constraint's name and its coordinates besides scenario and
    snapshot.
    """
    system = np.append(row_owner == SYSTEM, False)
    tables = []
    for name, constraint in window.n.model.constraints.items():
        labels = constraint.labels
        rows = labelled.row_of[labels.values]
        chosen = system[rows]
        if not chosen.any():
            continue
        kind = "bus" if BALANCE.fullmatch(name) else "constraint"
        times = extract.scenario_and_snapshot(window, labels)
        scenario, snapshot = (np.asarray(a[chosen]).ravel() for a in times)
        places = np.argwhere(np.atleast_1d(chosen))
        keys = [
            np.array([str(key) for key in labels.get_index(dim)], dtype=object)[places[:, axis]]
            for axis, dim in enumerate(labels.dims)
            if not (dim == "scenario" and (scenario >= 0).all())
            and not (dim == "snapshot" and (snapshot >= 0).all())
        ]
        label: object = name.removeprefix("GlobalConstraint-")
        if kind == "bus":
            label = keys[0]
        elif keys:
            label = [f"{label}[{', '.join(key)}]" for key in zip(*keys, strict=True)]
        table = {"kind": kind, "label": label, "scenario": scenario, "snapshot": snapshot}
        tables.append(pd.DataFrame(table, index=np.asarray(rows[chosen]).ravel()))
    return pd.concat(tables).assign(since=ABSENT, until=ABSENT).sort_index().reset_index(drop=True)


def find_variable_columns(window: Window, labelled: LabelledProgram) -> dict[str, Array]:
    """Return the columns of each of the assets' variables, over (scenario, name, snapshot).

    Variables with any other dimension, such as the segments of a curve, are left out.
    """
    columns = {}
    for name, variable in window.n.model.variables.items():
        component, labels = name.split("-")[0], variable.labels
        if (
            component in ASSETS
            and {"name"} <= set(labels.dims) <= {"name", "snapshot", "scenario"}
            and labels.indexes["name"].isin(window.names(component)).all()
        ):
            columns[name] = extract.positions_by_name(window, component, labels, labelled.column_of)
    return columns


def flow_limits(window: Window, labelled: LabelledProgram, columns: dict[str, Array]) -> Array:
    """Return, by row, the flow column whose limit it states, with or without an outage, or ABSENT.

    `columns` are those of `find_variable_columns`.
    """
    flow = np.full(labelled.program.n_rows + 1, ABSENT)
    for name, constraint in window.n.model.constraints.items():
        labels = constraint.labels
        if (match := _FLOW_LIMIT.fullmatch(name)) and {"name", "snapshot"} <= set(labels.dims):
            scenario, snapshot = extract.scenario_and_snapshot(window, labels)
            branch = positions_along(labels, "name", window.names(match[1]))
            rows = labelled.row_of[labels.values]
            flow[rows] = columns[f"{match[1]}-s"][scenario, branch, snapshot]
    return flow[:-1]


def rows_named(window: Window, labelled: LabelledProgram, pattern: re.Pattern[str]) -> Array:
    """Flag the rows of the constraints whose name matches."""
    flags = np.zeros(labelled.program.n_rows + 1, dtype=bool)
    for name, constraint in window.n.model.constraints.items():
        if pattern.fullmatch(name):
            flags[labelled.row_of[constraint.labels.values]] = True
    return flags[:-1]
