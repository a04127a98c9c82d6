"""Build PyPSA's own linopy model on a copy of the network."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.hull.attach import SUPPLIED
from pypsa_chp.hull.reading import RAMPS, Reading
from pypsa_chp.hull.window import Window
from pypsa_chp.market.checks import check_loads_are_connected
from pypsa_chp.market.market import BRANCHES

# PyPSA's rows of committables and those of `add_hull`, whose place the thermal fleet takes.
_REPLACED = re.compile(
    r"(Generator|Link|Process)-(com-|hull-|tangent-|p-ramp_limit|p_set$|marginal_cost_piecewise"
    r"|(status|start_up|shut_down)-p-fixed-upper)|Bus(-meshed-[\d.]+)?-nodal_balance"
)


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn an error in someone else's code into a `PricingError` that says whose it was."""
    try:
        yield
    except (PricingError, MemoryError):
        raise
    except Exception as error:
        raise PricingError(f"{culprit}: {type(error).__name__}: {error}") from error


def working_copy(n: pypsa.Network, replacing: Mapping[int, Any] | None = None) -> pypsa.Network:
    """Copy the network without its model. `replacing` maps the ids of tables to substitutes."""
    memo = {id(n._model): None, id(n._optimize_window): None, **(replacing or {})}
    return copy.deepcopy(n, memo)


def check_consistency(window: Window) -> None:
    with blaming("PyPSA finds the network inconsistent"):
        window.n.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    check_loads_are_connected(window)


def strip_units(window: Window, reading: Reading) -> None:
    """Leave these units only their output, so that PyPSA builds none of the rows we replace."""
    c = window.n.c[reading.component]
    names = window.names(reading.component)[reading.index]
    chosen = c.static.index.get_level_values("name").isin(names)
    # Any cost will do, since it is replaced too; with none at all PyPSA would refuse to build.
    plain: dict[str, Any] = {"committable": False, "marginal_cost": 1.0}
    plain |= {"marginal_cost_quadratic": 0.0} | dict.fromkeys((*RAMPS, "p_set"), np.nan)
    for attribute, value in plain.items():
        c.static.loc[chosen, attribute] = value
        for tables in (c.dynamic, c.piecewise):
            table = tables.get(attribute)
            if table is not None and not table.empty:
                kept = table.loc[:, ~table.columns.get_level_values("name").isin(names)]
                tables[attribute] = kept.dropna(how="all") if tables is c.piecewise else kept


def create_model(window: Window, contingencies: Any, model_kwargs: Mapping[str, Any]) -> None:
    n = window.n
    kwargs = {"include_objective_constant": False, "consistency_check": False, **model_kwargs}
    outages = _outages(window, contingencies)
    with blaming("PyPSA could not build the model"):
        if outages is None:
            n.optimize.create_model(window.snapshots, **kwargs)
        else:
            # PyPSA adds its security rows only on the way to a solve, so that step is disarmed.
            n.optimize.solve_model = lambda **_: ("ok", "optimal")  # type: ignore[method-assign]
            periods = kwargs.pop("multi_investment_periods", False)
            n.optimize.optimize_security_constrained(window.snapshots, outages, periods, kwargs)
            del n.optimize.solve_model
    n.model.parameters = n.model.parameters.assign({SUPPLIED: 1})


def apply_extra(window: Window, original: pypsa.Network, extra: Callable[..., Any]) -> None:
    """Call `extra_functionality` on the copy."""
    # A function may ignore its argument and use the `n` that it sees; it must reach this model too.
    own_model, original._model = original._model, window.n.model
    try:
        with blaming("extra_functionality failed"):
            extra(window.n, window.n.optimize._window.model_index)
    finally:
        original._model = own_model


def warn_of_unseen_rows(original: pypsa.Network, copied: pypsa.Network) -> None:
    """Name the constraints on the user's own model that the priced model lacks."""
    if original._model is None:
        return
    known = copied.model.constraints
    unseen = [c for c in original.model.constraints if c not in known and not _REPLACED.match(c)]
    if unseen:
        warn(
            f"n.model has constraints that these prices ignore: {listing(unseen)}. Pass the "
            "extra_functionality, model_kwargs or contingencies that made them, or `del n.model`."
        )


def branch_ends(window: Window) -> pd.DataFrame:
    """Return the bus positions of each line and transformer that is ever active."""
    buses, ends = window.names("Bus"), {}
    for component in BRANCHES:
        names = window.names(component)
        table = pd.DataFrame(
            {
                port: buses.get_indexer(window.static(component, port)[0])
                for port in ("bus0", "bus1")
            },
            index=names,
        )
        ends[component] = table[window.active(component).any(axis=(0, 2))] if len(names) else table
    return pd.concat(ends)


def areas(window: Window, ends: pd.DataFrame) -> Array:
    """Number the groups of buses that these branches join."""
    size = len(window.names("Bus"))
    links = sp.coo_array((np.ones(len(ends)), (ends["bus0"], ends["bus1"])), shape=(size, size))
    return connected_components(links, directed=False)[1]


def _outages(window: Window, contingencies: Sequence[Any] | None) -> pd.MultiIndex | None:
    if contingencies is None:
        return None
    if isinstance(contingencies, str):
        contingencies = [contingencies]
    if not pd.api.types.is_list_like(contingencies):
        raise PricingError("`contingencies` must list line names or (component, name) pairs.")
    pairs = [item if isinstance(item, tuple) else ("Line", item) for item in contingencies]
    if not pairs:
        return None
    ends = branch_ends(window)
    if unknown := [pair for pair in pairs if pair not in set(ends.index)]:
        raise PricingError(f"contingencies: no active branch is called {listing(unknown)}.")
    whole = areas(window, ends).max()
    if bridges := [pair for pair in pairs if areas(window, ends.drop([pair])).max() > whole]:
        raise PricingError(
            f"contingencies: the outage of {listing(bridges)} splits the network, so no flow can "
            "replace it. Leave it out."
        )
    return pd.MultiIndex.from_tuples(pairs).unique()
