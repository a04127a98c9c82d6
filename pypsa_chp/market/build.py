"""Derive the market from PyPSA's own model of a network."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, PricingError
from pypsa_chp.hull.reading import COMMITTABLE, Reading, read_curves, read_units
from pypsa_chp.hull.units import Units
from pypsa_chp.hull.window import Window
from pypsa_chp.market import model, ownership
from pypsa_chp.market.edits import Edits, find_edits
from pypsa_chp.market.extract import Extract, extract, grid, positions_along
from pypsa_chp.market.market import DISPATCH, PARTICIPANTS, STATUS, SYSTEM, Fleet, Layout, Market
from pypsa_chp.market.reserves import CAPACITY_ROWS, Reserve, with_reserves
from pypsa_chp.solvers.shrink import absorb_singletons, bound_squares
from pypsa_chp.tolerances import FEASIBILITY


@dataclass(frozen=True)
class Design:
    """What shapes the market besides the network."""

    reserves: Sequence[Reserve] = ()
    contingencies: Any = None
    extra_functionality: Callable[..., Any] | None = None
    model_kwargs: Mapping[str, Any] = field(default_factory=dict)

    def window(self, n: pypsa.Network, snapshots: pd.Index) -> Window:
        multi_period = bool(self.model_kwargs.get("multi_investment_periods"))
        if multi_period and not isinstance(snapshots, pd.MultiIndex):
            raise PricingError("multi_investment_periods needs a network with investment periods.")
        return Window(n, snapshots, multi_period)


def build_market(
    n: pypsa.Network, snapshots: pd.Index, design: Design, *, thermal: bool = True, vet: bool = True
) -> Market:
    """Build the market on a copy of `n`. Without `thermal`, every unit keeps PyPSA's rows."""
    given, window = design.window(n, snapshots), design.window(model.working_copy(n), snapshots)
    if vet:
        model.check_consistency(window)
    readings = [
        _eligible(window, read_units(window, component), design, thermal)
        for component in COMMITTABLE
        if component == "Generator" or window.flagged(component, "committable").any()
    ]
    # Someone else's rows may refer to any of PyPSA's variables, so then all must exist.
    if design.extra_functionality is None:
        for reading in readings:
            if reading.complete.any() and not _has_switching_rewards(window, reading.component):
                model.strip_units(window, reading.take(reading.complete))
    model.create_model(window, design.contingencies, design.model_kwargs)
    before = None
    if design.extra_functionality is not None:
        before = extract(window.n.model)
        model.apply_extra(window, n, design.extra_functionality)
    with model.blaming("A special ordered set could not be restated for HiGHS"):
        if len(window.n.model.variables.sos):
            window.n.model.apply_sos_reformulation()
    if vet:
        model.warn_of_unseen_rows(n, window.n)
    found = extract(window.n.model)
    _check_finite(window, found)

    participants = ownership.list_participants(window)
    owner, row_owner = ownership.find_owners(window, found, participants)
    grids = ownership.variable_grids(window, found)
    layout = Layout(
        given,
        participants,
        grids,
        np.full((len(window.probability), len(window.names("Generator")), len(snapshots), 0), -1),
        ownership.describe_system_rows(window, found, row_owner),
        np.append(found.labels, np.full(found.program.n_columns - len(found.labels), -1)),
        window.n,
    )
    edits = None if before is None else find_edits(before, found, row_owner == SYSTEM)
    none = _fleet([r.take(np.zeros(len(r.index), dtype=bool)) for r in readings[:1]], layout)
    program = found.program
    if not design.model_kwargs.get("piecewise_options"):
        program = replace(program, integer=program.integer & ~_needless_binaries(window, found))
    row_branch = ownership.flow_limits(window, found, grids)
    market = Market(program, owner, row_owner, row_branch, none, none, layout)
    market, replaced = _with_fleets(market, readings, edits)
    if design.reserves:
        constraints = window.n.model.constraints
        capacity_rows = [
            grid(window, "Generator", constraints[name].labels, found.row_of)
            for name in CAPACITY_ROWS
            if name in constraints
        ]
        capacity_rows = [np.where(np.append(replaced, True)[r], -1, r) for r in capacity_rows]
        market = with_reserves(market, design.reserves, capacity_rows)
    return _tidied(market, replaced)


def _eligible(window: Window, reading: Reading, design: Design, thermal: bool) -> Reading:
    chosen = np.full(len(reading.index), thermal)
    if design.model_kwargs.get("piecewise_options"):
        chosen &= ~window.has_curve(reading.component, "marginal_cost")[reading.index]
    return reading.take(chosen)


def _has_switching_rewards(window: Window, component: str) -> bool:
    """PyPSA drops switching costs that sum to zero, which taking some away could bring about."""
    return any((window.series(component, f"{a}_cost") < 0).any() for a in ("start_up", "shut_down"))


def _check_finite(window: Window, found: Extract) -> None:
    """Catch what the checks of the inputs cannot see, such as NaN in someone else's rows."""
    program, m = found.program, window.n.model
    rows = ~np.isfinite(abs(program.matrix).sum(axis=1)) | np.isnan(program.row_lower)
    rows |= np.isnan(program.row_upper)
    if rows.any():
        name = m.constraints.get_name_by_label(int(found.row_labels[rows.argmax()]))
        raise PricingError(f"The constraint '{name}' has a NaN or infinite number in it.")
    columns = ~np.isfinite(program.cost) | np.isnan(program.lower) | np.isnan(program.upper)
    if columns.any():
        name = m.variables.get_name_by_label(int(found.labels[columns.argmax()]))
        raise PricingError(f"The variable '{name}' has a NaN bound, or a NaN or infinite cost.")


def _needless_binaries(window: Window, found: Extract) -> Array:
    """Flag the binaries that order convex offers. Fixing them would distort the LMPs."""
    needless = np.zeros(found.program.n_columns + 1, dtype=bool)
    for component in PARTICIPANTS:
        name = f"{component}-marginal_cost_piecewise_order_binary"
        if name in window.n.model.variables:
            labels = window.n.model[name].labels
            convex = read_curves(window, component)[2]
            position = positions_along(labels, "name", window.names(component))
            needless[found.column_of[labels.values]] = convex[position]
    return needless[:-1]


def _fleet(readings: Sequence[Reading], layout: Layout) -> Fleet:
    scenarios = len(layout.window.probability)
    owner = np.concatenate(
        [np.tile(_owners(reading, layout), scenarios) for reading in readings], dtype=np.int64
    )
    scenario = np.concatenate([np.repeat(np.arange(scenarios), len(r.index)) for r in readings])
    columns = np.stack(
        [
            layout.by_participant(a)[scenario, owner]
            for a in ("p", "status", "start_up", "shut_down")
        ],
        axis=2,
    )
    units = Units.concatenate([reading.units for reading in readings])
    return Fleet(
        units, owner, columns[..., :2], columns[..., 2:], np.zeros((*units.lower.shape, 0))
    )


def _owners(reading: Reading, layout: Layout) -> Array:
    return ownership.first_owner(layout.participants, reading.component) + reading.index


def _with_fleets(
    market: Market, readings: Sequence[Reading], edits: Edits | None
) -> tuple[Market, Array]:
    """Hand units over to the thermal oracle. Also return the rows that it replaces."""
    layout, program = market.layout, market.program
    described = simple = np.ones(market.network + 1, dtype=bool)
    extra_cost = np.zeros(program.n_columns)
    if edits is not None:

        def among(*attributes: str) -> Array:
            columns = [layout.by_participant(a) for a in attributes]
            return np.isin(np.arange(program.n_columns), columns)

        used = edits.coupled | (edits.extra_cost != 0)
        # The hull makes starts and stops exact, which only holds while nothing else refers to them.
        doubtful = edits.altered | (among("start_up", "shut_down") & (used | edits.added))
        described = market.total_by_owner(doubtful) == 0
        simple = market.total_by_owner(edits.added | (used & ~among("p", "status"))) == 0
        extra_cost = edits.extra_cost
    readings = [r.take(described[_owners(r, layout)]) for r in readings]
    readings = [replace(r, complete=r.complete & simple[_owners(r, layout)]) for r in readings]
    thermal = [r.take(r.complete) for r in readings]

    grids, owner = dict(layout.grids), market.owner
    for reading in thermal:
        if len(reading.index):
            dispatch = grids[f"{reading.component}-p"]
            status = grids.setdefault(f"{reading.component}-status", np.full(dispatch.shape, -1))
            missing = (status < 0) & np.isin(np.arange(status.shape[1]), reading.index)[:, None]
            status[missing] = program.n_columns + np.arange(missing.sum())
            program = program.with_columns(np.zeros(missing.sum()), 1.0, integer=True)
            owner = np.append(owner, owner[dispatch[missing]])
    extra = np.zeros(program.n_columns - len(layout.labels))
    layout = replace(layout, grids=grids, labels=np.append(layout.labels, extra - 1).astype(int))
    fleet = _fleet(thermal, layout)
    fleet = replace(fleet, switches=np.full(fleet.switches.shape, -1))
    companions = _fleet([r.take(~r.complete) for r in readings], layout)

    in_fleet = np.isin(owner, fleet.owner)
    program = replace(
        program.fixed(in_fleet, 0.0),
        cost=np.where(in_fleet, np.append(extra_cost, extra), program.cost),
        quadratic=np.where(in_fleet, 0.0, program.quadratic),
        switch=program.switch.copy(),
    )
    dispatch, status = fleet.columns[..., DISPATCH], fleet.columns[..., STATUS]
    program.lower[dispatch] = np.minimum(fleet.units.lower, 0.0)
    program.upper[dispatch] = np.maximum(fleet.units.upper, 0.0)
    program.upper[status] = 1.0
    for group in (fleet, companions):
        program.switch[group.columns[..., DISPATCH]] = group.columns[..., STATUS]
    market = replace(
        market, program=program, owner=owner, fleet=fleet, companions=companions, layout=layout
    )
    return market, np.isin(market.row_owner, fleet.owner)


def _tidied(market: Market, replaced: Array) -> Market:
    """Put the system-wide rows first, and turn private rows with one entry into bounds."""
    system = market.row_owner == SYSTEM
    dropped = np.zeros(len(system), dtype=bool)
    dropped[: len(replaced)] = replaced
    in_fleet = np.isin(market.row_owner, market.fleet.owner)
    program, single = absorb_singletons(market.program, keep=system | in_fleet)
    private = np.flatnonzero(~system & ~dropped & ~single)
    program = bound_squares(program, private)
    if (crossed := program.lower > program.upper + FEASIBILITY).any():
        name = market.layout.name(market.owner[crossed][0])
        raise InfeasibleError(
            f"The network is infeasible: the limits of {name} contradict each other. Look for a "
            "minimum above a maximum, or a set point outside them."
        )
    rows = np.append(np.flatnonzero(system), private)
    program = replace(program, lower=np.minimum(program.lower, program.upper))
    return replace(
        market,
        program=program.select(rows, np.arange(program.n_columns)),
        row_owner=market.row_owner[rows],
        row_branch=market.row_branch[rows],
    )
