"""Derive the market from PyPSA's model: hand thermal units to their oracle, and add reserves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import SYSTEM, Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.hull.algebra import Variables
from pypsa_chp.hull.reserve_limits import ReserveLimits
from pypsa_chp.hull.units import Units
from pypsa_chp.market.extension import Extension
from pypsa_chp.market.grid import located_grid, with_final_grid
from pypsa_chp.market.market import DISPATCH, STATUS, Fleet, Layout, Market
from pypsa_chp.market.reserves.build import with_reserves
from pypsa_chp.market.reserves.layout import ReserveLayout
from pypsa_chp.market.reserves.product import Reserve
from pypsa_chp.network.components import COMMITTABLE
from pypsa_chp.network.model import ownership
from pypsa_chp.network.model.edits import Edits
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.network.model.units import Reading, read_lagged
from pypsa_chp.solvers.presolve import absorb_singletons, bound_squares
from pypsa_chp.tolerances import FEASIBILITY

_DECISIONS = ("p", "status", "start_up", "shut_down")


def build_market(formulation: Formulation, reserves: Sequence[Reserve] = ()) -> Market:
    window, readings = formulation.window, formulation.readings
    layout = Layout(
        window,
        formulation.participants,
        formulation.variable_columns,
        ReserveLayout.none(len(window.snapshots)),
        formulation.rows,
        formulation.labels,
        formulation.modelled,
        formulation.branches,
    )
    none = _fleet([r.take(np.zeros(len(r.index), dtype=bool)) for r in readings[:1]], layout)
    program, law = formulation.program, formulation.voltage_law
    owners = formulation.owner, formulation.row_owner, formulation.row_branch
    is_law = np.zeros(program.n_rows, dtype=bool) if law is None else law
    market = Market(program, *owners, is_law, none, none, layout, located_grid(layout))
    market = _with_fleets(market, _unspoilt(market, readings, formulation.edits), formulation.edits)
    replaced = np.isin(market.row_owner, market.fleet.owner)
    market = _with_start_costs(market)
    if reserves:
        market = with_reserves(market, reserves, formulation.output_limits)
    may_use_ptdf = formulation.may_use_ptdf and law is not None
    return with_final_grid(_tidied(market, replaced), may_use_ptdf=may_use_ptdf)


def _fleet(readings: Sequence[Reading], layout: Layout) -> Fleet:
    scenarios = len(layout.window.probability)
    owner = np.concatenate(
        [np.tile(_owners(reading, layout), scenarios) for reading in readings], dtype=np.int64
    )
    scenario = np.concatenate([np.repeat(np.arange(scenarios), len(r.index)) for r in readings])
    columns = np.stack(
        [layout.by_participant(a)[scenario, owner] for a in _DECISIONS],
        axis=2,
    )
    units = Units.concatenate([reading.units for reading in readings])
    return Fleet(
        units, owner, columns[..., :2], columns[..., 2:], ReserveLimits.none(*units.lower.shape)
    )


def _owners(reading: Reading, layout: Layout) -> Array:
    return ownership.first_owner(layout.participants, reading.component) + reading.index


def _unspoilt(market: Market, readings: Sequence[Reading], edits: Edits | None) -> list[Reading]:
    """Keep the units that are still as they were read. Those with new rows are not complete."""
    if edits is None:
        return list(readings)
    layout = market.layout

    def among(*attributes: str) -> Array:
        columns = [layout.by_participant(a) for a in attributes]
        return np.isin(np.arange(market.program.n_columns), columns)

    used = edits.coupled | (edits.extra_cost != 0)
    # The hull makes starts and stops exact, which only holds while nothing else refers to them.
    doubtful = edits.altered | (among("start_up", "shut_down") & (used | edits.added))
    described = market.total_by_owner(doubtful) == 0
    simple = market.total_by_owner(edits.added | (used & ~among("p", "status"))) == 0
    kept = [reading.take(described[_owners(reading, layout)]) for reading in readings]
    return [replace(r, complete=r.complete & simple[_owners(r, layout)]) for r in kept]


def _with_statuses(market: Market, thermal: Sequence[Reading]) -> Market:
    """Give these units the status columns that PyPSA was spared."""
    program, owner = market.program, market.owner
    variable_columns = {name: grid.copy() for name, grid in market.layout.variable_columns.items()}
    for reading in thermal:
        if len(reading.index):
            dispatch = variable_columns[f"{reading.component}-p"]
            status = variable_columns.setdefault(
                f"{reading.component}-status", np.full(dispatch.shape, -1)
            )
            missing = (status < 0) & np.isin(np.arange(status.shape[1]), reading.index)[:, None]
            status[missing] = program.n_columns + np.arange(missing.sum())
            program = program.with_columns(np.zeros(missing.sum()), 1.0, integer=True)
            owner = np.append(owner, owner[dispatch[missing]])
    labels = np.append(market.layout.labels, np.full(len(owner) - len(market.owner), -1))
    layout = replace(market.layout, variable_columns=variable_columns, labels=labels)
    return replace(market, program=program, owner=owner, layout=layout)


def _with_fleets(market: Market, readings: Sequence[Reading], edits: Edits | None) -> Market:
    """Hand the complete units over to the thermal oracle, which has their costs but the user's."""
    thermal = [reading.take(reading.complete) for reading in readings]
    market = _with_statuses(market, thermal)
    fleet = _fleet(thermal, market.layout)
    fleet = replace(fleet, switches=np.full(fleet.switches.shape, -1))
    side_constrained = _fleet([r.take(~r.complete) for r in readings], market.layout)

    in_fleet, extra_cost = np.isin(market.owner, fleet.owner), np.zeros(len(market.owner))
    if edits is not None:
        extra_cost[: len(edits.extra_cost)] = edits.extra_cost
    program = replace(
        market.program.fixed(in_fleet, 0.0),
        cost=np.where(in_fleet, extra_cost, market.program.cost),
        quadratic=np.where(in_fleet, 0.0, market.program.quadratic),
        switch=market.program.switch.copy(),
    )
    dispatch, status = fleet.columns[..., DISPATCH], fleet.columns[..., STATUS]
    program.lower[dispatch] = np.minimum(fleet.units.lower, 0.0)
    program.upper[dispatch] = np.maximum(fleet.units.upper, 0.0)
    program.upper[status] = 1.0
    for group in (fleet, side_constrained):
        program.switch[group.columns[..., DISPATCH]] = group.columns[..., STATUS]
    return replace(market, program=program, fleet=fleet, side_constrained=side_constrained)


def _with_start_costs(market: Market) -> Market:
    """Add what starts cost beyond the hottest, for the units outside the fleet."""
    layout, sheet = market.layout, Extension(market)
    window, scenarios = layout.window, len(layout.window.probability)
    for component in COMMITTABLE:
        if not window.flagged(component, "committable").any():
            continue
        index, categories = read_lagged(window, component)
        owner = np.tile(ownership.first_owner(layout.participants, component) + index, scenarios)
        scenario = np.repeat(np.arange(scenarios), len(index))
        if (outside := ~np.isin(owner, market.fleet.owner)).any():
            owner, scenario, categories = (
                owner[outside],
                scenario[outside],
                categories.take(outside),
            )
            decisions = [layout.by_participant(a)[scenario, owner] for a in _DECISIONS]
            columns, active = sheet.add_category_columns(owner, categories), decisions[STATUS] >= 0
            sheet.add_rows(
                owner, categories.rows_beside_pypsas(Variables.of(*decisions), columns, active)
            )
    return sheet.market()


def _tidied(market: Market, replaced: Array) -> Market:
    """Put the system-wide rows first, and turn private rows with one entry into bounds."""
    system = market.row_owner == SYSTEM
    dropped = np.isinf(market.program.row_lower) & np.isinf(market.program.row_upper)
    dropped[: len(replaced)] |= replaced
    program, single = absorb_singletons(market.program, keep=system | dropped)
    private = np.flatnonzero(~system & ~dropped & ~single)
    program = bound_squares(program, private)
    if (crossed := program.lower > program.upper + FEASIBILITY).any():
        name = market.layout.name(market.owner[crossed][0])
        raise InfeasibleError(
            f"The network is infeasible: the limits of {name} contradict each other. A value "
            f"must be at least {program.lower[crossed][0]:g} and at most "
            f"{program.upper[crossed][0]:g}."
        )
    rows = np.append(np.flatnonzero(system), private)
    program = replace(program, lower=np.minimum(program.lower, program.upper))
    return replace(market, program=program).keeping_rows(rows)
