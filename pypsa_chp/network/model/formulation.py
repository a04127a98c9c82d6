"""PyPSA's own model of a network, as arrays with an owner for each column and row."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, EVERY, SYSTEM, Array
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network import versions
from pypsa_chp.network.components import COMMITTABLE, PARTICIPANTS
from pypsa_chp.network.data.branches import branch_columns
from pypsa_chp.network.model import build, outage_rows, ownership, users_model
from pypsa_chp.network.model.edits import Edits, find_edits
from pypsa_chp.network.model.extract import (
    LabelledProgram,
    constraint_snapshots,
    extract_program,
    positions_along,
    variable_times,
)
from pypsa_chp.network.model.grid_plan import GridRows, OutageRowsNeededError, plan_grid
from pypsa_chp.network.model.identity import Identities, identify
from pypsa_chp.network.model.output_limits import OutputLimits, find_output_limits
from pypsa_chp.network.model.units import Committables, read_curves, read_units
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class Formulation:
    """PyPSA's model of a window as a program, with what later stages need to know of its parts.

    The program is no market yet. Units that are `complete` may have only a column for their output
    in it, and it may lack the voltage law and the outages.
    """

    window: Window  # as it was given
    modelled: Window  # on the working copy that has the linopy model, if there is one
    program: Program
    labels: Array  # linopy's label of each column, or ABSENT
    participants: pd.DataFrame  # indexed by "Component/name"
    owner: Array  # by column: a participant's position, or len(participants) for the network
    row_owner: Array  # the same by row, or SYSTEM
    row_branch: Array  # by row: the flow column whose limit it states, or ABSENT
    # The system-wide rows: kind, label, and the position of scenario and snapshot, or EVERY. A row
    # that spans one window of a rolled run applies from the position `since` up to `until`. In any
    # other row those two are ABSENT.
    rows: pd.DataFrame
    # By variable, such as "Generator-p": its columns over (scenario, name, snapshot), or ABSENT.
    variable_columns: Mapping[str, Array]
    output_limits: list[OutputLimits]
    committables: list[Committables]  # by component, the generators first
    edits: Edits | None  # None without extra_functionality
    # The linopy model as it is, with no row dropped. None if cut from a longer run's.
    labelled: LabelledProgram | None
    unedited: tuple[Identities, Identities] | None  # the columns and rows before the edits
    branches: Branches
    # Flags the rows of the voltage law, which may be none. None if the user edited them.
    voltage_law: Array | None
    may_use_ptdf: bool  # whether the PTDF may replace those rows
    states_outages: bool  # whether PyPSA's rows for outages stay, because the user edited them
    # In a joined run, (column, 2): the snapshots from the first up to the second to which a
    # window's own column belongs. ABSENT for the others.
    spans: Array | None = None

    @property
    def additions(self) -> list[str]:
        """The constraints, costs and bounds that the options added to the network's, by name."""
        built = users_model.additions(self.modelled, edited=self.edits is not None)
        return built + outage_rows.constraint_names(self.window, self.branches)

    def identities(self) -> tuple[Identities, Identities]:
        """Return the identities of the columns and of the rows, to match them across windows."""
        return identify(self.modelled.n, self.built)

    @property
    def built(self) -> LabelledProgram:
        """The linopy model of a formulation that PyPSA has built."""
        assert self.labelled is not None
        return self.labelled

    def row_snapshots(self) -> Array:
        """Return the position of each row's snapshot, or EVERY."""
        return constraint_snapshots(self.modelled, self.built)

    def column_snapshots(self) -> Array:
        """Return the position of each column's snapshot, or EVERY."""
        snapshot = variable_times(self.modelled, self.built.labels)[1]
        return np.pad(snapshot, (0, self.program.n_columns - len(snapshot)), constant_values=EVERY)

    def rows_named(self, pattern: re.Pattern[str]) -> Array:
        """Flag the rows of the constraints whose name matches."""
        return ownership.rows_named(self.modelled, self.built, pattern)

    def release_constraints(self) -> None:
        """Free the memory of linopy's constraints. Rows can then no longer be looked up by name."""
        m = self.modelled.n.model
        m.remove_constraints(list(m.constraints))


def formulate(
    given: Window, options: ModelOptions, *, thermal: bool = True, validate: bool = True
) -> Formulation:
    """Let PyPSA build the window's model on a working copy, and return it as arrays.

    Without `thermal`, no unit is read for the thermal oracle, and all keep PyPSA's rows. Without
    `validate`, PyPSA's consistency check is skipped, for a network that has passed it before. If
    `extra_functionality` works on PyPSA's rows for outages, the model is built again with all of
    them.
    """
    try:
        return _formulate(given, options, thermal, validate, all_outages=False)
    except OutageRowsNeededError as need:
        try:
            return _formulate(given, options, thermal, validate, all_outages=True)
        except PricingError as error:
            raise (need.__cause__ or error) from None


def _formulate(
    given: Window, options: ModelOptions, thermal: bool, validate: bool, *, all_outages: bool
) -> Formulation:
    window = given.copy()
    (build.check_consistency if validate else build.calculate_impedances)(window)
    plan = plan_grid(window, options, all_outages=all_outages)
    committables = _read_units(window, options, thermal)
    plan.create_model(window, options.model_kwargs)
    m, before, unedited = window.n.model, None, None
    if options.extra_functionality is not None:
        before = extract_program(m)
        unedited = identify(window.n, before)
        plan.apply_extra(window, options.extra_functionality)
    with build.wrapping_errors("A special ordered set could not be restated for HiGHS"):
        if len(m.variables.sos):
            m.apply_sos_reformulation()
    labelled = extract_program(m)
    _check_finite(window, labelled)

    participants = ownership.list_participants(window)
    owner, row_owner = ownership.find_owners(window, labelled, participants)
    variable_columns = ownership.find_variable_columns(window, labelled)
    row_branch = ownership.flow_limits(window, labelled, variable_columns)
    edits = None if before is None else find_edits(before, labelled, row_owner == SYSTEM)
    rows = GridRows(window, labelled, edits, None if unedited is None else unedited[1])
    flow_columns = branch_columns(window, variable_columns, "s")
    program = labelled.program.with_free_rows(plan.replaced_rows(rows, row_branch, flow_columns))
    if "objective_constant" in m.variables:
        # By this fixed variable PyPSA subtracts the capital cost of existing capacity. Here that
        # capacity is paid for like any other.
        constant = labelled.column_of[m["objective_constant"].labels.values]
        is_constant = np.isin(np.arange(program.n_columns), constant)
        program = replace(program, cost=np.where(is_constant, 0.0, program.cost))
    if not options.model_kwargs.get("piecewise_options"):
        program = replace(program, integer=program.integer & ~_needless_binaries(window, labelled))
    n_auxiliary = program.n_columns - len(labelled.labels)
    return Formulation(
        window=given,
        modelled=window,
        program=program,
        labels=np.append(labelled.labels, np.full(n_auxiliary, ABSENT)),
        participants=participants,
        owner=owner,
        row_owner=row_owner,
        row_branch=row_branch,
        rows=ownership.describe_system_rows(window, labelled, row_owner),
        variable_columns=variable_columns,
        output_limits=find_output_limits(window, labelled),
        committables=committables,
        edits=edits,
        labelled=labelled,
        unedited=unedited,
        branches=plan.branches,
        voltage_law=rows.voltage_law(),
        may_use_ptdf=plan.may_use_ptdf,
        states_outages=all_outages,
    )


def read_committables(
    window: Window, options: ModelOptions, *, thermal: bool = True
) -> list[Committables]:
    """Read the committables by component, the generators first. Without `thermal`, none is."""
    groups = []
    for component in COMMITTABLE:
        if component == "Generator" or window.flagged(component, "committable").any():
            group = read_units(window, component)
            chosen = np.full(len(group.index), thermal)
            if options.model_kwargs.get("piecewise_options"):  # they change PyPSA's rows for curves
                chosen &= ~window.has_curve(component, "marginal_cost")[group.index]
            groups.append(group.take(chosen))
    return groups


def _read_units(window: Window, options: ModelOptions, thermal: bool) -> list[Committables]:
    """Read the committables, and strip the complete ones of their rows on the working copy."""
    groups = read_committables(window, options, thermal=thermal)
    # The user's function may refer to any of PyPSA's variables, so then all must exist.
    if options.extra_functionality is None:
        for group in groups:
            if group.complete.any() and not _affects_others(window, group.component):
                build.strip_units(window, group.take(group.complete))
    return groups


def _affects_others(window: Window, component: str) -> bool:
    """Tell whether stripping some units could change PyPSA's rows or costs for the rest.

    PyPSA leaves start-up or shut-down costs out of the objective if they sum to zero over all
    committables, which with mixed signs may become so.
    """
    costs = (window.series(component, f"{a}_cost") for a in ("start_up", "shut_down"))
    has_rewards = any((cost < 0).any() for cost in costs)
    return has_rewards or bool(versions.ramps_from_off(window, component).any())


def _check_finite(window: Window, labelled: LabelledProgram) -> None:
    """Refuse NaN and infinite numbers that the input checks cannot see, as in the user's rows."""
    program, m = labelled.program, window.n.model
    rows = ~np.isfinite(abs(program.matrix).sum(axis=1)) | np.isnan(program.row_lower)
    rows |= np.isnan(program.row_upper)
    if rows.any():
        name = _named(m.constraints, labelled.row_labels[rows.argmax()])
        raise PricingError(f"The constraint {name} has a NaN or infinite number in it.")
    columns = ~np.isfinite(program.cost) | np.isnan(program.lower) | np.isnan(program.upper)
    if columns.any():
        name = _named(m.variables, labelled.labels[columns.argmax()])
        raise PricingError(f"The variable {name} has a NaN bound, or a NaN or infinite cost.")


def _named(container: Any, label: int) -> str:
    """Name one of linopy's constraints or variables with its coordinates, for a message."""
    name, coordinates = container.get_label_position(int(label))
    place = ", ".join(str(coordinate) for coordinate in coordinates.values())
    return f"'{name}'" + (f" ({place})" if place else "")


def _needless_binaries(window: Window, labelled: LabelledProgram) -> Array:
    """Flag, by column, the binaries with which PyPSA orders the segments of convex offer curves.

    Such segments fill in order anyway. Fixed as part of the commitment, the binaries would keep a
    unit in one segment and distort the LMPs.
    """
    needless = np.zeros(labelled.program.n_columns + 1, dtype=bool)
    for component in PARTICIPANTS:
        name = f"{component}-marginal_cost_piecewise_order_binary"
        if name in window.n.model.variables:
            labels = window.n.model[name].labels
            convex = read_curves(window, component)[2]
            position = positions_along(labels, "name", window.names(component))
            needless[labelled.column_of[labels.values]] = convex[position]
    return needless[:-1]
