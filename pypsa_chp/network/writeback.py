"""Write prices and a schedule onto the user's network, as `n.optimize` would.

All tables are prepared first and then set in one step, so a failure leaves the network as it was.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.grid.branches import Topology
from pypsa_chp.network import private
from pypsa_chp.network.buses import set_topology_outputs
from pypsa_chp.network.components import ASSETS, PRICE_SERIES
from pypsa_chp.network.data.solution import has_statuses, stored_values
from pypsa_chp.network.model.build import stubbing, wrapping_errors
from pypsa_chp.network.model.extract import label_count
from pypsa_chp.network.state.digests import before_digests, results_digests
from pypsa_chp.network.state.initial import InitialState
from pypsa_chp.network.state.record import RecordedSolve, SolveRecord
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class ModelSolution:
    """A schedule, as values of the variables of the linopy model on a working copy."""

    modelled: Window  # on that copy
    labels: Array  # (column,): linopy's label, or ABSENT
    x: Array  # (column,)
    cost: float
    # Outputs for which the linopy model has no variable, by (component, attribute). Each runs over
    # (scenario, name, snapshot), with NaN for the names that it does not cover.
    series: Mapping[tuple[str, str], Array]
    topology: Topology  # of the last snapshot, from which PyPSA takes all angles


@dataclass(frozen=True)
class RolledRunDetails:
    """What writing back needs to know of a rolled run, beyond its schedule."""

    horizon: int
    overlap: int
    arrivals: Mapping[str, Array]  # `delayed_arrivals`, put together from the windows' own models
    checksums: list[float]  # of the windows' markets, as the record keeps them


@dataclass(frozen=True)
class MarketNote:
    """What the record keeps of the market that a schedule was solved for."""

    checksums: list[float]
    cleared_with: dict[str, int]  # as in `RecordedSolve`


class Update:
    """Collects the outputs for one window, until `apply` sets them all on the network."""

    def __init__(self, state: InitialState) -> None:
        self._state, self._window = state, state.provenance.window
        self._series: dict[tuple[str, str], pd.DataFrame] = {}
        self._static: dict[tuple[str, str], pd.Series] = {}
        self._solve: tuple[ModelSolution, MarketNote, RolledRunDetails | None] | None = None

    def add_prices(self, prices: Mapping[str, pd.DataFrame], lmp_duals: pd.Series) -> None:
        """Queue the nodal prices by scheme, and `lmp_duals` as the global constraints' `mu`."""
        window, n = self._window, self._window.n
        for scheme, attribute in PRICE_SERIES.items():
            if scheme in prices:
                # PyPSA's own tables hold zeros for the snapshots that were never solved.
                fill = 0.0 if attribute in n.c["Bus"].defaults.index else np.nan
                self._queue("Bus", attribute, prices[scheme].set_axis(window.snapshots), fill)
        mu = n.c["GlobalConstraint"].static["mu"]
        if not n.has_scenarios and mu.index.isin(lmp_duals.index).any():
            self._static["GlobalConstraint", "mu"] = lmp_duals.reindex(mu.index).fillna(mu)

    def add_schedule(
        self, solved: ModelSolution, note: MarketNote, rolled: RolledRunDetails | None
    ) -> None:
        """Queue what `n.optimize()` would write, by letting PyPSA write it on the working copy."""
        window, work = self._window, solved.modelled.n
        components = window.present((*ASSETS, "Bus", "Load"))
        before = {c: dict(work.c[c].dynamic) for c in components}
        _assign(solved, rolled.arrivals if rolled else {})
        for component in components:
            c = work.c[component]
            for attribute, frame in c.dynamic.items():
                if frame is not before[component].get(attribute) and not frame.empty:
                    self._queue(component, attribute, frame.reindex(window.snapshots))
            outputs = c.defaults.index[c.defaults["status"] == "Output"]
            for attribute in c.static.columns:
                if attribute in outputs or str(attribute).endswith("_opt"):
                    self._static[component, attribute] = c.static[attribute].copy()
        for (component, attribute), values in solved.series.items():
            known = window.frame(component, values).dropna(axis=1, how="all").fillna(0.0)
            self._queue(component, attribute, known)
        # Clear the LMPs of an earlier schedule, which would be mistaken for this one's.
        if not (old := window.n.c["Bus"].dynamic["marginal_price"]).empty:
            cleared = pd.DataFrame(np.nan, window.snapshots, old.columns)
            self._queue("Bus", "marginal_price", cleared)
        self._solve = solved, note, rolled

    def _queue(self, component: str, attribute: str, new: pd.DataFrame, fill: float = 0.0) -> None:
        """Queue a whole table: `new` in the window, the old values elsewhere, and else `fill`."""
        window = self._window
        c, index = window.n.c[component], _table_index(window.all_snapshots)
        old = self._series.get((component, attribute), c.dynamic.get(attribute))
        columns = c.static.index if new.columns.isin(c.static.index).all() else new.columns
        values = np.full((len(index), len(columns)), fill)
        if old is not None and not old.empty:
            values[:] = old.reindex(index=index, columns=columns, fill_value=fill).to_numpy(float)
            # With scenarios, PyPSA imports a column of nothing but the default as NaN.
            if window.has_scenarios and attribute in c.defaults.index and component != "Bus":
                values[:, np.isnan(values).all(axis=0)] = c.defaults.loc[attribute, "default"]
        elif attribute == "status" and has_statuses(window, component):
            values[self._state.provenance.stored] = 1.0  # a file dropped this table of ones
        values[np.ix_(window.positions, columns.get_indexer(new.columns))] = new.to_numpy(float)
        # Adding 0.0 turns -0.0 into 0.0.
        self._series[component, attribute] = pd.DataFrame(values + 0.0, index, columns)

    def apply(self) -> None:
        """Set all that was queued. A schedule also sets `n.objective` and enters the record."""
        window, n = self._window, self._window.n
        for (component, attribute), frame in self._series.items():
            n.c[component].dynamic[attribute] = frame
        for (component, attribute), column in self._static.items():
            n.c[component].static[attribute] = column
        if self._solve is not None:
            solved = self._solve[0]
            constant = private.objective_constant(solved.modelled.n)
            private.set_objective(n, solved.cost - constant, constant)
            private.record_model_kind(n, window.multi_period)
            n.meta = n.meta | self._record(*self._solve).as_meta()

    def _record(
        self, solved: ModelSolution, note: MarketNote, rolled: RolledRunDetails | None
    ) -> SolveRecord:
        """Return the record with this solve in place of those that it overlaps.

        The digests are read from the network, so its tables must have been set.
        """
        window = self._window
        solve = RecordedSolve(
            start=window.span.start,
            stop=window.span.stop,
            count=len(window.positions),
            cost=solved.cost,
            horizon=rolled.horizon if rolled else None,
            overlap=rolled.overlap if rolled else None,
            market=note.checksums,
            cleared_with=note.cleared_with,
            results=next(results_digests(window)),
            before=next(before_digests(window)),
        )
        others = [s for s in self._state.provenance.record.solves if not s.overlaps(window)]
        entries = [levels.record_entries for levels in self._state.levels.values()]
        return SolveRecord([*others, solve], {k: e for part in entries for k, e in part.items()})


def _table_index(snapshots: pd.Index) -> pd.Index:
    """Copy the snapshots, to drop the `name` that PyPSA sets on a MultiIndex.

    With that name, pandas cannot merge a window's results into a table.
    """
    return snapshots.copy()


def delayed_arrivals(solved: ModelSolution) -> dict[str, Array]:
    """Return the flows at the ports that have a delay, under keys such as "Link-p1".

    Each is in MW over (scenario, name, snapshot). PyPSA derives them while it stores a solution.
    """
    ports = solved.modelled.delayed_ports
    if ports:
        _assign(solved, {})
    return {f"{c}-{port}": stored_values(solved.modelled, c, port) for c, port in ports}


def _assign(solved: ModelSolution, arrivals: Mapping[str, Array]) -> None:
    """Give the linopy model this solution, and let PyPSA store it on the working copy.

    `arrivals` replace the flows that PyPSA derives at delayed ports.
    """
    work = solved.modelled.n
    m = work.model
    by_label = np.zeros(label_count(m.variables) + 1)
    by_label[solved.labels] = solved.x
    by_label[ABSENT] = np.nan
    for _, variable in m.variables.items():
        variable.solution = variable.labels.copy(data=by_label[variable.labels.values])
    for c in work.components:
        for table in c.dynamic.values():
            table.index = _table_index(table.index)
    m.status, m.termination_condition = "ok", "optimal"
    with wrapping_errors("PyPSA could not store the schedule; pass assign=False to do without"):
        work.optimize.assign_solution()
        for series, values in arrivals.items():
            component, port = series.split("-")
            table = stored_values(solved.modelled.whole, component, port)
            table[..., solved.modelled.positions] = values
            solved.modelled.set_series(component, port, table)
        _post_process(solved)


def _post_process(solved: ModelSolution) -> None:
    """Let PyPSA derive the buses' injections and, where it knows the sub-networks, their angles."""
    work = solved.modelled.n
    if not work.c["SubNetwork"].static.empty or not solved.topology.in_service.any():
        work.optimize.post_processing()
        return
    # The model was built without PyPSA's topology search, which it would run here with dense
    # matrices. Skip it, and supply its outputs.
    with stubbing(work, "determine_network_topology", work):
        work.optimize.post_processing()
    set_topology_outputs(solved.modelled, solved.topology)
