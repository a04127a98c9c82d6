"""Build PyPSA's own linopy model on a copy of the network."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from pypsa_chp.errors import PricingError
from pypsa_chp.network import private
from pypsa_chp.network.attach import SUPPLIED
from pypsa_chp.network.branches import outages_of
from pypsa_chp.network.checks import check_loads_are_connected
from pypsa_chp.network.components import RAMPS
from pypsa_chp.network.units import Reading
from pypsa_chp.network.window import Window


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn an error in someone else's code into a `PricingError` that says whose it was."""
    try:
        yield
    except (PricingError, MemoryError):
        raise
    except Exception as error:
        raise PricingError(f"{culprit}: {type(error).__name__}: {error}") from error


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
    outages = outages_of(window, contingencies)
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


def apply_extra(window: Window, extra: Callable[..., Any]) -> None:
    """Call `extra_functionality` on the copy."""
    # A function may ignore its argument and use the `n` that it sees; it must reach this model too.
    lent = private.lending_model(window.users_network, window.n.model)
    with lent, blaming("extra_functionality failed"):
        extra(window.n, private.model_labels(window.n))
