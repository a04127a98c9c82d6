"""Derive the market from PyPSA's model: hand thermal units to their oracle, and add reserves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import ABSENT, SYSTEM, Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.hull.algebra import UnitVariables
from pypsa_chp.hull.reserve_limits import ReserveLimits
from pypsa_chp.hull.units import Units
from pypsa_chp.market.builder import MarketBuilder
from pypsa_chp.market.grid import explicit_grid, with_final_grid
from pypsa_chp.market.layout import Layout
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Fleet, Market
from pypsa_chp.market.reserves.build import with_reserves
from pypsa_chp.market.reserves.layout import ReserveLayout
from pypsa_chp.market.reserves.product import Reserve
from pypsa_chp.network.components import COMMITTABLE
from pypsa_chp.network.model import ownership
from pypsa_chp.network.model.edits import Edits
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.network.model.units import Committables, read_lagged
from pypsa_chp.solvers.presolve import absorb_singletons, bound_squares
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY

_DECISIONS = ("p", "status", "start_up", "shut_down")  # PyPSA's variables of a committable


def build_market(formulation: Formulation, reserves: Sequence[Reserve] = ()) -> Market:
    """Return the market of PyPSA's model with these reserve products.

    Raises `InfeasibleError` if the limits on a single variable contradict each other.
    """
    window, readings = formulation.window, formulation.committables
    layout = Layout(
        window,
        formulation.participants,
        formulation.variable_columns,
        ReserveLayout.none(len(window.snapshots)),
        formulation.rows,
        formulation.labels,
        formulation.modelled,
        formulation.branches,
        formulation.spans,
    )
    none = _fleet([r.take(np.zeros(len(r.index), dtype=bool)) for r in readings[:1]], layout)
    program, law = formulation.program, formulation.voltage_law
    owners = formulation.owner, formulation.row_owner, formulation.row_branch
    is_law = np.zeros(program.n_rows, dtype=bool) if law is None else law
    market = Market(program, *owners, is_law, none, none, layout, explicit_grid(layout))
    market = _with_fleets(market, readings, formulation.edits)
    replaced = np.isin(market.row_owner, market.fleet.owner)  # PyPSA's rows of the thermal units
    market = _with_start_up_categories(market)
    if reserves:
        market = with_reserves(market, reserves, formulation.output_limits)
    may_use_ptdf = formulation.may_use_ptdf and law is not None
    return with_final_grid(_with_sorted_rows(market, replaced), may_use_ptdf=may_use_ptdf)


def _owners(layout: Layout, component: str, index: Array) -> Array:
    """Return the owners at these positions among a component's names."""
    return ownership.first_owner(layout.participants, component) + index


def _unit_axis(layout: Layout, component: str, index: Array) -> Array:
    """Return the scenario and the owner of those participants' units, over (2, unit)."""
    scenarios, owners = np.arange(len(layout.window.probability)), _owners(layout, component, index)
    return np.stack([np.repeat(scenarios, len(owners)), np.tile(owners, len(scenarios))])


def _fleet(readings: Sequence[Committables], layout: Layout) -> Fleet:
    """Join the units that were read, and find their columns. They offer no reserve yet."""
    scenario, owner = np.hstack([_unit_axis(layout, r.component, r.index) for r in readings])
    columns = np.stack([layout.by_participant(a)[scenario, owner] for a in _DECISIONS], axis=2)
    units = Units.concatenate([reading.units for reading in readings])
    no_reserve = ReserveLimits.none(*units.lower.shape)
    return Fleet(units, owner, columns[..., :RESERVE], columns[..., RESERVE:], no_reserve)


def _after_edits(
    market: Market, readings: Sequence[Committables], edits: Edits
) -> list[Committables]:
    """Drop the units that `Units` does not describe after the user's `extra_functionality`.

    A unit that only gained rows or variables is kept, but as one with side constraints.
    """
    layout = market.layout

    def among(*attributes: str) -> Array:
        columns = [layout.by_participant(a) for a in attributes]
        return np.isin(np.arange(market.program.n_columns), columns)

    used = edits.in_system_row | (edits.extra_cost != 0)
    # The hull makes starts and stops exact, which only holds while nothing else refers to them.
    doubtful = edits.altered | (among("start_up", "shut_down") & (used | edits.added))
    described = market.total_by_owner(doubtful) == 0
    simple = market.total_by_owner(edits.added | (used & ~among("p", "status"))) == 0
    kept = []
    for reading in readings:
        owners = _owners(layout, reading.component, reading.index)
        reading = replace(reading, complete=reading.complete & simple[owners])
        kept.append(reading.take(described[owners]))
    return kept


def _with_statuses(market: Market, thermal: Sequence[Committables]) -> Market:
    """Add the status columns of the thermal units whose commitment PyPSA did not build."""
    program, owner = market.program, market.owner
    variables = {name: columns.copy() for name, columns in market.layout.variable_columns.items()}
    for reading in thermal:
        if len(reading.index):
            p = variables[f"{reading.component}-p"]
            status = variables.setdefault(f"{reading.component}-status", np.full(p.shape, ABSENT))
            missing = (status < 0) & np.isin(np.arange(status.shape[1]), reading.index)[:, None]
            status[missing] = program.n_columns + np.arange(missing.sum())
            program = program.with_columns(np.zeros(missing.sum()), 1.0, integer=True)
            owner = np.append(owner, owner[p[missing]])
    market = market.grown_to(program, owner, market.row_owner)
    return replace(market, layout=replace(market.layout, variable_columns=variables))


def _with_fleets(market: Market, readings: Sequence[Committables], edits: Edits | None) -> Market:
    """Divide the units that were read into the thermal fleet and those with side constraints.

    A thermal unit keeps its output and status as columns, with no costs but any that the user
    added. Its other columns are fixed at zero.
    """
    if edits is not None:
        readings = _after_edits(market, readings, edits)
    thermal = [reading.take(reading.complete) for reading in readings]
    market = _with_statuses(market, thermal)
    fleet = _fleet(thermal, market.layout)
    fleet = replace(fleet, switches=np.full(fleet.switches.shape, ABSENT))
    side_constrained = _fleet([r.take(~r.complete) for r in readings], market.layout)

    extra_cost = np.zeros(len(market.owner))
    if edits is not None:
        extra_cost[: len(edits.extra_cost)] = edits.extra_cost
    program = with_fleet_columns(market.program, market.owner, fleet, extra_cost)
    program = replace(program, switch=program.switch.copy())
    for group in (fleet, side_constrained):
        program.switch[group.columns[..., DISPATCH]] = group.columns[..., STATUS]
    return replace(market, program=program, fleet=fleet, side_constrained=side_constrained)


def with_fleet_columns(program: Program, owner: Array, fleet: Fleet, cost: Array) -> Program:
    """Fix a fleet's columns at zero, except for its plans, and give them only this `cost`."""
    in_fleet = np.isin(owner, fleet.owner)
    is_reserve = np.isin(np.arange(len(owner)), fleet.columns[..., RESERVE:])
    is_replaced = in_fleet & ~is_reserve
    program = replace(
        program.fixed(is_replaced, 0.0),
        cost=np.where(is_replaced, cost, program.cost),
        quadratic=np.where(is_replaced, 0.0, program.quadratic),
    )
    dispatch, status = fleet.columns[..., DISPATCH], fleet.columns[..., STATUS]
    program.lower[dispatch] = np.minimum(fleet.units.lower, 0.0)
    program.upper[dispatch] = np.maximum(fleet.units.upper, 0.0)
    program.upper[status] = 1.0
    return program


def _with_start_up_categories(market: Market) -> Market:
    """Add the columns and rows of the start-up categories, for committables outside the fleet."""
    layout, builder, starts = market.layout, MarketBuilder(market), []
    for component in COMMITTABLE:
        if not layout.window.flagged(component, "committable").any():
            continue
        index, categories = read_lagged(layout.window, component)
        scenario, owner = _unit_axis(layout, component, index)
        if (outside := ~np.isin(owner, market.fleet.owner)).any():
            scenario, owner = scenario[outside], owner[outside]
            categories = categories.take(outside)
            decisions = [layout.by_participant(a)[scenario, owner] for a in _DECISIONS]
            v, active = UnitVariables.of(*decisions), decisions[STATUS] >= 0
            columns = builder.add_category_columns(owner, categories)
            builder.add_rows(owner, categories.rows_on_pypsa_variables(v, columns, active))
            starts.append((scenario, columns.ends))
    market = builder.market()
    return replace(market, layout=replace(market.layout, category_starts=tuple(starts)))


def _with_sorted_rows(market: Market, replaced: Array) -> Market:
    """Put the system-wide rows first, and turn private rows with one entry into bounds.

    Private rows without bounds are dropped, and so are those that `replaced` flags.
    """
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
