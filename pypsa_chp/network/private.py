"""PyPSA's private names that all supported versions have. `versions` has those that differ."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.network import versions


def model(n: pypsa.Network) -> linopy.Model | None:
    """Return `n.model`, without the warning that PyPSA logs when there is none."""
    return n._model


@contextmanager
def lending_model(n: pypsa.Network, lent: linopy.Model) -> Iterator[None]:
    """Make `n.model` return another network's model for the duration of a block."""
    own, n._model = n._model, lent
    try:
        yield
    finally:
        n._model = own


def is_multi_period(n: pypsa.Network) -> bool:
    """Tell whether the network was last modelled over its investment periods."""
    return bool(n._multi_invest)


def record_model_kind(n: pypsa.Network, multi_period: bool) -> None:
    """Set the flags that `n.optimize` leaves: multi-period or not, and commitment not relaxed."""
    n._multi_invest, n._linearized_uc = int(multi_period), 0


def objective(n: pypsa.Network) -> float | None:
    """Return the cost of the last solve, that of existing capacity included."""
    return None if n._objective is None else float(n._objective + objective_constant(n))


def objective_constant(n: pypsa.Network) -> float:
    """Return the capital cost of existing capacity, which `n.objective` leaves out."""
    return float(n._objective_constant or 0.0)


def set_objective(n: pypsa.Network, value: float | None, constant: float | None) -> None:
    n._objective, n._objective_constant = value, constant


def working_copy(n: pypsa.Network, positions: Array | None = None) -> pypsa.Network:
    """Copy the network without its model, over all snapshots or those at some positions."""
    # `deepcopy` takes whatever the memo lists for an object as the copy of that object.
    memo: dict[int, Any] = {id(part): None for part in versions.model_parts(n)}
    if positions is not None:
        memo[id(n._snapshots_data)] = n._snapshots_data.iloc[positions].copy()
        snapshots = n.snapshots[positions]
        for component in n.all_components:
            tables = n.c[component].dynamic
            memo[id(tables)] = type(tables)({a: t.reindex(snapshots) for a, t in tables.items()})
    return versions.with_named_snapshots(copy.deepcopy(n, memo))
