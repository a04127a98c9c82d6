"""Rules for units and storage that other file formats have, and PyPSA has no attribute for.

The readers put them in columns of their own, static or by snapshot, and hand `file_rules` on as
`extra_functionality`. NaN means that a rule does not apply.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pypsa
import xarray as xr

from pypsa_chp.network import private, versions
from pypsa_chp.network.window import Window

FIXED_STATUS = "fixed_status"  # of a generator: 0 or 1

# Of a generator, per unit of p_nom: by how much output plus reserve within the ramp may exceed
# `ramp_limit_shut_down` before a stop. The reserves read it, so it needs no `file_rules`.
SHUT_DOWN_HEADROOM = "shut_down_headroom"

# Of a storage unit: the limits of its level in MWh, and its cost per MWh charged. Then the least MW
# at which it can charge and discharge, and 1 where it may not do both at once.
LEVEL_MIN, LEVEL_MAX, CHARGE_COST = "level_min", "level_max", "charge_cost"
CHARGE_MIN, DISCHARGE_MIN, ONE_WAY = "charge_min", "discharge_min", "one_way"

_COLUMNS = {
    "Generator": (FIXED_STATUS,),
    "StorageUnit": (LEVEL_MIN, LEVEL_MAX, CHARGE_COST, CHARGE_MIN, DISCHARGE_MIN, ONE_WAY),
}


def has_file_rules(n: pypsa.Network) -> bool:
    """Tell whether the network has a value in any column that `file_rules` acts on."""
    window = Window(n, n.snapshots)
    return any(
        not np.isnan(window.series(component, column)).all()
        for component, columns in _COLUMNS.items()
        for column in columns
    )


def file_rules(n: pypsa.Network, snapshots: Any) -> None:
    """Add fixed statuses, and storage's further limits and costs, to `n.model`."""
    window = Window(n, versions.modelled_snapshots(n), private.is_multi_period(n))
    if "Generator-status" in n.model.variables:
        status = n.model["Generator-status"]
        _add_limit(status, "=", _column_like(window, status, FIXED_STATUS), FIXED_STATUS)
    if "StorageUnit-p_store" in n.model.variables:
        _add_storage_rules(window)


def _column_like(window: Window, variable: Any, column: str) -> xr.DataArray:
    """Return a column of the network on a variable's coordinates, with NaN where that is masked."""
    component = variable.name.split("-")[0]
    labels = variable.labels.transpose(..., "name", "snapshot")
    index = window.names(component).get_indexer(labels.indexes["name"])
    values = window.series(component, column)[:, index]
    return labels.copy(data=values.reshape(labels.shape)).where(labels >= 0)


def _add_limit(expression: Any, sign: str, limit: xr.DataArray, name: str) -> None:
    """Add the constraint `expression sign limit` wherever the limit is not NaN."""
    if (mask := limit.notnull()).any():
        expression.model.add_constraints(1 * expression, sign, limit.fillna(0), name, mask=mask)


def _add_storage_rules(window: Window) -> None:
    """Add the level limits, the charging cost, and a binary for each direction that needs one."""
    m = window.n.model
    level = m["StorageUnit-state_of_charge"]
    charge, discharge = m["StorageUnit-p_store"], m["StorageUnit-p_dispatch"]
    for column, sign in ((LEVEL_MIN, ">="), (LEVEL_MAX, "<=")):
        _add_limit(level, sign, _column_like(window, level, column), column)
    cost = _column_like(window, charge, CHARGE_COST).fillna(0)
    if cost.any():
        weight = window.probability[:, None, None] * window.weighting
        cost = cost.copy(data=(cost.to_numpy() * weight).reshape(cost.shape))
        m.objective = m.objective.expression + (charge * cost).sum()

    is_one_way, modes = _column_like(window, charge, ONE_WAY) > 0, []
    size = _column_like(window, charge, "p_nom")
    for flow, column, most in (
        (charge, CHARGE_MIN, -_column_like(window, charge, "p_min_pu") * size),
        (discharge, DISCHARGE_MIN, _column_like(window, charge, "p_max_pu") * size),
    ):
        least = _column_like(window, flow, column).fillna(0)
        if (is_switched := is_one_way | (least > 0)).any():
            name = column.removesuffix("_min")
            on = m.add_variables(
                coords=is_switched.coords, binary=True, name=f"StorageUnit-{name}", mask=is_switched
            )
            zero = xr.zeros_like(least).where(is_switched)
            _add_limit(flow - least * on, ">=", zero, column)
            _add_limit(flow - most.fillna(0) * on, "<=", zero, f"{name}_max")
            modes.append(on)
    if is_one_way.any():
        _add_limit(modes[0] + modes[1], "<=", xr.ones_like(cost).where(is_one_way), ONE_WAY)
