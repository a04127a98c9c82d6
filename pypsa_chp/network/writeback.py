"""Write results onto the user's network. Everything is prepared first, then set in one go."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.network import private
from pypsa_chp.network.components import BRANCHES, PARTICIPANTS, PRICE_SERIES
from pypsa_chp.network.model import blaming
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class Solved:
    """A schedule, as values of a linopy model's variables."""

    modelled: Window
    labels: Array
    x: Array
    cost: float
    # What the model lacks, by (component, attribute), over (scenario, name, snapshot); else NaN.
    series: Mapping[tuple[str, str], Array]


@dataclass
class Update:
    """Outputs waiting to be set on a network, keyed by (component, attribute)."""

    series: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    static: dict[tuple[str, str], pd.Series] = field(default_factory=dict)
    objective: tuple[float, float] | None = None  # with its constant

    def apply(self, window: Window) -> None:
        n = window.n
        for (component, attribute), frame in self.series.items():
            n.c[component].dynamic[attribute] = frame
        for (component, attribute), column in self.static.items():
            n.c[component].static[attribute] = column
        if self.objective is not None:
            private.set_objective(n, *self.objective)


def _overlaid(old: pd.DataFrame | None, new: pd.DataFrame, index: pd.Index, fill: float) -> Any:
    """Return a series over all snapshots, with `new` in the place of what was there."""
    columns = (
        new.columns if old is None or old.empty else old.columns.union(new.columns, sort=False)
    )
    frame = pd.DataFrame(fill, index, columns)
    if old is not None and not old.empty:
        frame = old.reindex(index=index, columns=columns, fill_value=fill).astype(float)
    values = frame.to_numpy(copy=True)
    values[np.ix_(index.get_indexer(new.index), columns.get_indexer(new.columns))] = new.to_numpy()
    return pd.DataFrame(values, index, columns)


def add_prices(
    update: Update, window: Window, prices: Mapping[str, pd.DataFrame], lmp_duals: pd.Series
) -> None:
    """Queue the price series, and the global constraints' `mu` in PyPSA's own sign."""
    n = window.n
    for scheme, attribute in PRICE_SERIES.items():
        if scheme in prices:
            new = prices[scheme].set_axis(window.snapshots)
            old = n.c["Bus"].dynamic.get(attribute)
            update.series["Bus", attribute] = _overlaid(old, new, n.snapshots, np.nan)
    mu = n.c["GlobalConstraint"].static["mu"]
    if not n.has_scenarios and mu.index.isin(lmp_duals.index).any():
        update.static["GlobalConstraint", "mu"] = lmp_duals.reindex(mu.index).fillna(mu)


def add_schedule(update: Update, window: Window, solved: Solved) -> None:
    """Queue what `n.optimize()` would write, by letting PyPSA write it onto the working copy."""
    n, work = window.n, solved.modelled.n
    m = work.model
    by_label = np.zeros(max(variable.range[1] for _, variable in m.variables.items()) + 1)
    by_label[solved.labels] = solved.x
    by_label[-1] = np.nan
    for _, variable in m.variables.items():
        variable.solution = variable.labels.copy(data=by_label[variable.labels.values])
    m.status, m.termination_condition = "ok", "optimal"
    with blaming("PyPSA could not store the schedule; pass assign=False to do without"):
        work.optimize.assign_solution()
        work.optimize.post_processing()

    for component in (*PARTICIPANTS, *BRANCHES, "Bus", "Load"):
        c = work.c[component]
        inputs = c.defaults.index[c.defaults["status"].str.startswith("Input")]
        for attribute, frame in c.dynamic.items():
            untouched = frame.empty or frame.equals(n.c[component].dynamic.get(attribute))
            if attribute not in (*inputs, *PRICE_SERIES.values()) and not untouched:
                update.series[component, attribute] = frame
        for attribute in c.static.filter(regex="_opt$"):
            update.static[component, attribute] = c.static[attribute]
    for (component, attribute), values in solved.series.items():
        new = pd.DataFrame(
            values.reshape(-1, len(window.snapshots)).T, window.snapshots, window.index(component)
        )
        old = update.series.get((component, attribute))
        frame = _overlaid(old, new.dropna(axis=1), n.snapshots, 0.0)
        everyone = n.c[component].static.index
        update.series[component, attribute] = frame.reindex(columns=everyone, fill_value=0.0)
    update.objective = solved.cost, private.objective_constant(work)
    for (component, attribute), frame in update.series.items():
        update.series[component, attribute] = frame.set_axis(n.snapshots) + 0.0
