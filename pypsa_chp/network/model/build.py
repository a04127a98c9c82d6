"""Build PyPSA's own linopy model on a copy of the network."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.errors import PricingError
from pypsa_chp.network import private, versions
from pypsa_chp.network.components import BRANCHES, RAMPS
from pypsa_chp.network.data.checks import check_loads_are_connected
from pypsa_chp.network.model.add_hull import SUPPLIED
from pypsa_chp.network.model.order_rows import add_orders
from pypsa_chp.network.model.units import Committables
from pypsa_chp.network.window import Window


@contextmanager
def wrapping_errors(text: str) -> Iterator[None]:
    """Turn an error in PyPSA's or the user's code into a `PricingError` that begins with `text`."""
    try:
        yield
    except (PricingError, MemoryError) as error:
        # If the user's function itself prices a market, a partial result belongs to that call.
        vars(error).pop("result", None)
        raise
    except Exception as error:
        raise PricingError(f"{text}: {type(error).__name__}: {error}") from error


def check_consistency(window: Window) -> None:
    """Run PyPSA's consistency check, which also calculates the impedances, on a working copy."""
    with wrapping_errors("PyPSA finds the network inconsistent"):
        window.n.consistency_check(strict=versions.STRICT_CHECKS)
    check_loads_are_connected(window)


def strip_units(window: Window, committables: Committables) -> None:
    """Make these units plain dispatchable ones on a working copy, with only a variable for output.

    The thermal oracle replaces their rows and costs, so PyPSA need not build them.
    """
    c = window.n.c[committables.component]
    names = window.names(committables.component)[committables.index]
    chosen = c.static.index.get_level_values("name").isin(names)
    # PyPSA refuses to build a model without any cost, so they get one that is replaced later.
    plain: dict[str, Any] = {"committable": False, "marginal_cost": 1.0}
    plain |= {"marginal_cost_quadratic": 0.0} | dict.fromkeys((*RAMPS, "p_set"), np.nan)
    for attribute, value in plain.items():
        c.static.loc[chosen, attribute] = value
        for tables in (c.dynamic, versions.curves(c)):
            table = tables.get(attribute)
            if table is not None and not table.empty:
                kept = table.loc[:, ~table.columns.get_level_values("name").isin(names)]
                tables[attribute] = kept if tables is c.dynamic else kept.dropna(how="all")


def calculate_impedances(window: Window) -> None:
    """Derive the branches' per-unit impedances from their attributes or standard types."""
    if window.present(BRANCHES):
        with wrapping_errors("PyPSA could not build the model"):
            window.n.calculate_dependent_values()


def create_model(
    window: Window,
    model_kwargs: Mapping[str, Any],
    *,
    cycles: bool = True,
    outages: pd.MultiIndex | None = None,
) -> None:
    """Let PyPSA build `n.model`, with its security rows for these `outages`, and add any orders.

    Without `cycles` the model lacks the voltage law, which is slow to build.
    """
    n = window.n
    kwargs = {"include_objective_constant": False, "consistency_check": False, **model_kwargs}
    if not cycles:
        # PyPSA then skips its topology search, so sub-networks of an earlier solve would go stale.
        sub_networks = n.c["SubNetwork"]
        sub_networks.static = sub_networks.static.iloc[:0].drop(columns="obj", errors="ignore")
    no_cycles = nullcontext() if cycles else stubbing(n, "cycle_matrix", pd.DataFrame())
    with wrapping_errors("PyPSA could not build the model"), no_cycles:
        if outages is None:
            n.optimize.create_model(window.snapshots, **kwargs)
        else:
            periods = kwargs.pop("multi_investment_periods", False)
            # The only method of PyPSA's that adds security rows also solves, so skip that step.
            with stubbing(n.optimize, "solve_model", ("ok", "optimal")):
                n.optimize.optimize_security_constrained(window.snapshots, outages, periods, kwargs)
    add_orders(window)
    n.model.parameters = n.model.parameters.assign({SUPPLIED: 1})


@contextmanager
def stubbing(owner: Any, method: str, result: Any) -> Iterator[None]:
    """Make one object's method do nothing but return `result`, for the duration of a block."""
    vars(owner)[method] = lambda *args, **kwargs: result
    try:
        yield
    finally:
        del vars(owner)[method]


def apply_extra(window: Window, extra: Callable[..., Any]) -> None:
    """Call `extra_functionality` on the copy."""
    # A function may ignore its argument and use the user's `n` from an enclosing scope. Its edits
    # must reach the copy's model all the same.
    lent = private.lending_model(window.users_network, window.n.model)
    with lent, wrapping_errors("extra_functionality failed"):
        extra(window.n, versions.model_labels(window.n))
