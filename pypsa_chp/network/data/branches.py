"""Read the lines and transformers of a network, and the outages among them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.grid.branches import Branches, Topology, by_case
from pypsa_chp.grid.grid import DEGREE
from pypsa_chp.grid.ptdf import SingularGridError
from pypsa_chp.grid.topology import find_bridges, islands
from pypsa_chp.network import versions
from pypsa_chp.network.components import BRANCHES
from pypsa_chp.network.window import Window

# Columns that this package adds to lines and transformers: the limit after an outage, in MW, and
# the price at which a limit may be exceeded.
LIMIT_COLUMNS = ("s_emergency", "overload_cost")


def branch_names(window: Window) -> pd.MultiIndex:
    """Return the (component, name) of every line and transformer, in the order of the arrays."""
    names = [window.names(component).to_numpy(dtype=object) for component in BRANCHES]
    components = np.repeat(BRANCHES, [len(part) for part in names]).astype(object)
    return pd.MultiIndex.from_arrays([components, np.concatenate(names)])


def _static(window: Window, attribute: str) -> Array:
    """Return an attribute by branch. As in PyPSA, the first scenario's grid serves for all."""
    return np.concatenate([window.static(component, attribute)[0] for component in BRANCHES])


def _by_case(window: Window, read: Callable[[str], Array], kind: type = float) -> Array:
    """Read an array for lines and one for transformers, and join them over (case, branch)."""
    nothing: Array = np.zeros((len(window.probability), 0, len(window.snapshots)), dtype=kind)
    return by_case(np.concatenate([nothing, *map(read, window.present(BRANCHES))], axis=1))


def _series(window: Window, attribute: str, default: float = np.nan) -> Array:
    return _by_case(window, lambda component: window.series(component, attribute, default=default))


def _active(window: Window) -> Array:
    return _by_case(window, window.active, bool)


def _ends(window: Window) -> Array:
    """Return the positions of `bus0` and `bus1`, over (branch, 2)."""
    buses = window.names("Bus")
    return np.stack([buses.get_indexer(_static(window, port)) for port in ("bus0", "bus1")], axis=1)


def areas(window: Window) -> Array:
    """Return, by bus, the number of its island in the grid of all branches that are ever active."""
    return islands(len(window.names("Bus")), _ends(window)[_active(window).any(axis=0)])


def has_own_limits(window: Window, attribute: str) -> bool:
    """Tell whether any active branch has a value in one of the `LIMIT_COLUMNS`."""
    return bool((~np.isnan(_series(window, attribute)) & _active(window)).any())


def check_limit_columns(window: Window) -> None:
    names, active = branch_names(window), _active(window)
    for attribute in LIMIT_COLUMNS:
        try:
            values = _series(window, attribute)
        except (TypeError, ValueError) as error:
            raise PricingError(f"A branch's {attribute} is not a number: {error}.") from error
        if len(bad := np.argwhere((values < 0) & active)):
            (component, name), value = names[bad[0, 1]], values[tuple(bad[0])]
            raise PricingError(
                f"{component} '{name}': {attribute} is {value:g}. Give it a value that is not "
                "negative, or NaN for none."
            )


def read_branches(window: Window, contingencies: Any) -> Branches:
    """Read ratings, phase shifts and topologies, after PyPSA's `calculate_dependent_values`."""
    usable, size = _series(window, "s_max_pu"), _series(window, "s_nom")
    is_fixed = (_series(window, "s_nom_extendable") == 0) & (usable != 0)
    # Where the range of a phase shift is open, it is a variable of the model and not a given.
    is_chosen = _series(window, "phase_shift_min") < _series(window, "phase_shift_max")
    phase = np.where(is_chosen.any(axis=0), 0.0, _series(window, "phase_shift", 0.0))
    price = _series(window, "overload_cost")
    is_soft = np.isfinite(price) & _active(window)
    weight = np.outer(window.weighting, window.probability).reshape(-1, 1)
    return Branches(
        *_topologies(window, contingencies),
        phase=np.nan_to_num(phase) * DEGREE,
        rating=np.nan_to_num(usable * np.where(is_fixed, size, 0.0), posinf=np.inf),
        usable=np.nan_to_num(usable),
        emergency=_series(window, "s_emergency"),
        overload_cost=np.where(is_soft, weight * np.where(is_soft, price, 0.0), np.inf),
    )


def _topologies(window: Window, contingencies: Any) -> tuple[list[Topology], Array]:
    """Return one topology for each stretch of cases with the same branches, and each case's."""
    n_buses, ends, active = len(window.names("Bus")), _ends(window), _active(window)
    # Unless it optimises over investment periods, PyPSA writes the voltage law for all branches
    # with the attribute `active`, whatever their build year and lifetime.
    if not window.multi_period:
        active = np.broadcast_to(_static(window, "active").astype(bool), active.shape)
        if not active.all():
            is_on_loop = ~find_bridges(n_buses, ends, np.ones(len(ends), dtype=bool))
            versions.check_inactive_branches(branch_names(window)[is_on_loop & ~active[0]])
    changes = np.append(True, (active[1:] != active[:-1]).any(axis=1))
    wanted, is_listed = _wanted_outages(window, contingencies), contingencies is not True
    topologies = []
    for in_service in active[changes]:
        island = islands(n_buses, ends[in_service])
        # An island has the carrier of its first bus. Outside AC, resistances divide the flows.
        first_bus = np.unique(island, return_index=True)[1][island]
        is_alternating = window.static("Bus", "carrier")[0][first_bus[ends[:, 0]]] == "AC"
        impedances = (_static(window, f"{a}_pu_eff").astype(float) for a in ("x", "r"))
        reactance = np.where(is_alternating, *impedances)
        lost = wanted & in_service
        if lost.any():
            splits = lost & find_bridges(n_buses, ends, in_service & np.isfinite(reactance))
            if is_listed and splits.any():
                raise PricingError(
                    f"contingencies: the outage of {listing(branch_names(window)[splits])} "
                    "splits the network, so no flow can replace it. Leave it out, or pass "
                    "contingencies=True for all outages that do not."
                )
            lost &= ~splits
        topologies.append(Topology(n_buses, ends, reactance, in_service, np.flatnonzero(lost)))
    return topologies, np.cumsum(changes) - 1


def _wanted_outages(window: Window, contingencies: Any) -> Array:
    """Flag, by branch, the outages that the option `contingencies` asks for."""
    names = branch_names(window)
    if contingencies is None or contingencies is True:
        return np.full(len(names), contingencies is True)
    if isinstance(contingencies, str):
        contingencies = [contingencies]
    if not pd.api.types.is_list_like(contingencies):
        raise PricingError(
            "`contingencies` must be True, or list line names or (component, name) pairs."
        )
    # JSON, and so `n.meta`, turns a pair into a list.
    pairs = [tuple(a) if isinstance(a, tuple | list) else ("Line", a) for a in contingencies]
    ever_active = _active(window).any(axis=0)
    position = dict(zip(names[ever_active], np.flatnonzero(ever_active), strict=True))
    if unknown := [pair for pair in pairs if pair not in position]:
        raise PricingError(f"contingencies: no active branch is called {listing(unknown)}.")
    return np.isin(np.arange(len(names)), [position[pair] for pair in pairs])


def follows_kirchhoff(window: Window, branches: Branches) -> bool:
    """Tell whether the PTDF gives the same flows as PyPSA's rows for Kirchhoff's voltage law.

    It does if exactly the branches in that law are active, all have a finite reactance, and the
    PTDF exists.
    """
    active = _active(window)
    for topology, cases in branches.each_topology():
        is_finite = np.isfinite(topology.reactance[topology.in_service]).all()
        if not is_finite or (active[cases] != topology.in_service).any():
            return False
        try:
            topology.ptdf  # noqa: B018
        except SingularGridError:
            return False
    return True


def check_outages_are_defined(branches: Branches) -> None:
    """Refuse outages on a grid for which the LODF cannot be computed."""
    for topology, _ in branches.each_topology():
        try:
            if len(topology.lost):
                topology.lodf  # noqa: B018
        except SingularGridError:
            raise PricingError(
                "contingencies: the reactances around a loop add up to zero, so the flows after "
                "an outage are not defined. Give the lines and transformers their x."
            ) from None


def branch_columns(window: Window, variable_columns: Mapping[str, Array], attribute: str) -> Array:
    """Return the columns of one of the branches' variables over (case, branch), or ABSENT."""
    absent = {c: np.full(window.shape(c), ABSENT) for c in BRANCHES}
    parts = [variable_columns.get(f"{c}-{attribute}", absent[c]) for c in BRANCHES]
    return by_case(np.concatenate(parts, axis=1))
