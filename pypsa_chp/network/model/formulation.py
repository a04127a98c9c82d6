"""PyPSA's own model of a network, as arrays with an owner for each column and row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import SYSTEM, Array
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.components import COMMITTABLE, PARTICIPANTS
from pypsa_chp.network.design import Design
from pypsa_chp.network.model import build, outage_rows, ownership, users_model
from pypsa_chp.network.model.edits import Edits, find_edits
from pypsa_chp.network.model.extract import LabelledProgram, extract_program, positions_along
from pypsa_chp.network.model.grid_plan import GridRows, OutageRowsNeededError, plan_grid
from pypsa_chp.network.model.identity import Identity, identify
from pypsa_chp.network.model.output_limits import OutputLimits, find_output_limits
from pypsa_chp.network.model.units import Reading, read_curves, read_units
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class Formulation:
    """A model as a program. Units whose reading is complete may lack their rows in it."""

    window: Window
    modelled: Window  # on the copy that holds the linopy model
    program: Program
    labels: Array  # linopy's label of each column, or -1
    participants: pd.DataFrame  # indexed by "Component/name"
    owner: Array
    row_owner: Array
    row_branch: Array  # the flow column whose limit a row states, or -1
    # The system-wide rows: kind, label, and the position or -1 of scenario and snapshot. A row
    # that spans one window of a run holds from the position `since` up to `until`, else -1.
    rows: pd.DataFrame
    variable_columns: Mapping[
        str, Array
    ]  # PyPSA's variables: columns by (scenario, name, snapshot), or -1
    output_limits: list[OutputLimits]
    readings: list[Reading]
    edits: Edits | None  # None without extra_functionality
    extract: LabelledProgram
    unedited: tuple[Identity, Identity] | None  # the columns and rows before the edits
    branches: Branches
    # Flags the rows of the voltage law, which may be none. None if the user edited them.
    voltage_law: Array | None
    may_use_ptdf: bool  # whether shift factors may stand for those rows
    states_outages: bool  # whether they are rows of the program, since the user edited those

    @property
    def additions(self) -> list[str]:
        """Name what the model has beyond the network's data."""
        built = users_model.additions(self.modelled, edited=self.edits is not None)
        return built + outage_rows.constraint_names(self.window, self.branches)


def formulate(
    given: Window, options: Design, *, thermal: bool = True, validate: bool = True
) -> Formulation:
    """Build the model on a copy. Without `thermal`, every unit keeps PyPSA's rows."""
    try:
        return _formulate(given, options, thermal, validate, all_outages=False)
    except OutageRowsNeededError as need:
        try:
            return _formulate(given, options, thermal, validate, all_outages=True)
        except PricingError as error:
            raise (need.__cause__ or error) from None


def _formulate(
    given: Window, options: Design, thermal: bool, validate: bool, *, all_outages: bool
) -> Formulation:
    window = given.copy()
    (build.check_consistency if validate else build.calculate_impedances)(window)
    plan = plan_grid(window, options, all_outages=all_outages)
    readings = _read_units(window, options, thermal)
    plan.create_model(window, options)
    m, before, named = window.n.model, None, None
    if options.extra_functionality is not None:
        before = extract_program(m)
        named = identify(window.n, before)
        with plan.watching():
            build.apply_extra(window, options.extra_functionality)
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
    rows = GridRows(window, labelled, edits, None if named is None else named[1])
    program = labelled.program.releasing(plan.released(rows, row_branch, variable_columns))
    if "objective_constant" in m.variables:
        # Existing capacity is paid for like any other, so its cost is not taken off again.
        constant = labelled.column_of[m["objective_constant"].labels.values]
        is_constant = np.isin(np.arange(program.n_columns), constant)
        program = replace(program, cost=np.where(is_constant, 0.0, program.cost))
    if not options.model_kwargs.get("piecewise_options"):
        program = replace(program, integer=program.integer & ~_needless_binaries(window, labelled))
    return Formulation(
        window=given,
        modelled=window,
        program=program,
        labels=np.append(labelled.labels, np.full(program.n_columns - len(labelled.labels), -1)),
        participants=participants,
        owner=owner,
        row_owner=row_owner,
        row_branch=row_branch,
        rows=ownership.describe_system_rows(window, labelled, row_owner),
        variable_columns=variable_columns,
        output_limits=find_output_limits(window, labelled),
        readings=readings,
        edits=edits,
        extract=labelled,
        unedited=named,
        branches=plan.branches,
        voltage_law=plan.voltage_law(rows),
        may_use_ptdf=plan.may_use_ptdf,
        states_outages=all_outages,
    )


def _read_units(window: Window, options: Design, thermal: bool) -> list[Reading]:
    """Read the committables, and take from the copy what the thermal oracle replaces."""
    readings = [
        _eligible(window, read_units(window, component), options, thermal)
        for component in COMMITTABLE
        if component == "Generator" or window.flagged(component, "committable").any()
    ]
    # Someone else's rows may refer to any of PyPSA's variables, so then all must exist.
    if options.extra_functionality is None:
        for committables in readings:
            if committables.complete.any() and not _has_switching_rewards(
                window, committables.component
            ):
                build.strip_units(window, committables.take(committables.complete))
    return readings


def _eligible(window: Window, committables: Reading, options: Design, thermal: bool) -> Reading:
    chosen = np.full(len(committables.index), thermal)
    if options.model_kwargs.get("piecewise_options"):
        chosen &= ~window.has_curve(committables.component, "marginal_cost")[committables.index]
    return committables.take(chosen)


def _has_switching_rewards(window: Window, component: str) -> bool:
    """PyPSA drops switching costs that sum to zero, which taking some away could bring about."""
    return any((window.series(component, f"{a}_cost") < 0).any() for a in ("start_up", "shut_down"))


def _check_finite(window: Window, labelled: LabelledProgram) -> None:
    """Catch what the checks of the inputs cannot see, such as NaN in someone else's rows."""
    program, m = labelled.program, window.n.model
    rows = ~np.isfinite(abs(program.matrix).sum(axis=1)) | np.isnan(program.row_lower)
    rows |= np.isnan(program.row_upper)
    if rows.any():
        name = m.constraints.get_name_by_label(int(labelled.row_labels[rows.argmax()]))
        raise PricingError(f"The constraint '{name}' has a NaN or infinite number in it.")
    columns = ~np.isfinite(program.cost) | np.isnan(program.lower) | np.isnan(program.upper)
    if columns.any():
        name = m.variables.get_name_by_label(int(labelled.labels[columns.argmax()]))
        raise PricingError(f"The variable '{name}' has a NaN bound, or a NaN or infinite cost.")


def _needless_binaries(window: Window, labelled: LabelledProgram) -> Array:
    """Flag the binaries that order convex offers. Fixing them would distort the LMPs."""
    needless = np.zeros(labelled.program.n_columns + 1, dtype=bool)
    for component in PARTICIPANTS:
        name = f"{component}-marginal_cost_piecewise_order_binary"
        if name in window.n.model.variables:
            labels = window.n.model[name].labels
            convex = read_curves(window, component)[2]
            position = positions_along(labels, "name", window.names(component))
            needless[labelled.column_of[labels.values]] = convex[position]
    return needless[:-1]
