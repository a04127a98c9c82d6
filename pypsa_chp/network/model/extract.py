"""Read a linopy model as a program, and find where its labelled entries stand in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from pypsa_chp.arrays import ABSENT, EVERY, Array
from pypsa_chp.errors import PricingError
from pypsa_chp.network import versions
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import NEGLIGIBLE_COEFFICIENT


@dataclass(frozen=True)
class LabelledProgram:
    """A linopy model as a program, with the map between linopy's labels and its positions.

    Auxiliary columns and rows, which restate semi-continuous variables, come last and have no
    label. linopy gives a masked entry the label -1, which the maps take to ABSENT.
    """

    program: Program
    labels: Array  # by column
    row_labels: Array  # by row
    column_of: Array  # by a variable's label
    row_of: Array  # by a constraint's label


def label_count(items: linopy.Variables | linopy.Constraints) -> int:
    """Return one more than the highest label of a model's variables, or of its constraints."""
    return max((item.range[1] for _, item in items.items()), default=0)


def _inverse(labels: Array, size: int) -> Array:
    position = np.full(size + 1, ABSENT)
    position[labels] = np.arange(len(labels))
    return position


def extract_program(m: linopy.Model) -> LabelledProgram:
    """Return the model's program in its original units, undoing linopy's scaling."""
    if m.sense != "min":
        raise PricingError("The model maximises its objective. Prices need a cost to minimise.")
    if len(m.indicator_constraints):
        raise PricingError(
            "Indicator constraints cannot be priced, as HiGHS has none. State them with a big M."
        )
    found = m.matrices
    scale, count = versions.column_scaling(found), len(found.vlabels)
    row_of = _inverse(found.clabels, label_count(m.constraints))
    row_scale = np.ones(len(found.clabels) + 1)
    for _, constraint in m.constraints.items():
        row_scale[row_of[constraint.labels.values]] = versions.scaling(constraint)
    row_scale = row_scale[:-1]
    matrix = sp.csr_array((0, count)) if found.A is None else found.A
    matrix = sp.csr_array(sp.diags_array(1 / row_scale) @ matrix @ sp.diags_array(scale))
    matrix.data[np.abs(matrix.data) <= NEGLIGIBLE_COEFFICIENT] = 0.0
    matrix.eliminate_zeros()
    side = found.b / row_scale
    program = Program(
        matrix,
        row_lower=np.where(found.sense == "<", -np.inf, side),
        row_upper=np.where(found.sense == ">", np.inf, side),
        lower=found.lb / scale,
        upper=found.ub / scale,
        cost=found.c * scale / versions.scaling(m.objective),
        quadratic=np.zeros(count),
        integer=np.isin(found.vtypes, ("B", "I")),
        switch=np.full(count, ABSENT),
    )
    if found.Q is not None:
        scaling = sp.diags_array(scale)
        hessian = sp.csr_array(scaling @ sp.csr_array(found.Q) @ scaling) / versions.scaling(
            m.objective
        )
        program = _with_squares(program, hessian / 2)
    program = _with_on_off(program, np.flatnonzero(found.vtypes == "S"))
    column_of = _inverse(found.vlabels, label_count(m.variables))
    return LabelledProgram(program, found.vlabels, found.clabels, column_of, row_of)


def _with_squares(program: Program, form: sp.csr_array) -> Program:
    """Add the cost `x @ form @ x`, which must be a sum of convex squares."""
    diagonal = form.diagonal()
    if (form - sp.diags_array(diagonal)).count_nonzero() or (diagonal < 0).any():
        raise PricingError(
            "The objective has a product of two different variables, or a negative square. State "
            "a convex cost as the square of a variable of its own, tied in by a constraint."
        )
    return replace(program, quadratic=diagonal)


def _with_on_off(program: Program, columns: Array) -> Program:
    """Restate each semi-continuous column x with a new binary z: lower * z <= x <= upper * z."""
    count = len(columns)
    if not count:
        return program
    lower, upper = program.lower[columns], program.upper[columns]
    if np.isinf(upper).any():
        raise PricingError("A semi-continuous variable needs a finite upper bound to be priced.")
    chosen = sp.eye_array(program.n_columns, format="csr")[columns]
    program = program.with_columns(np.zeros(count), 1.0, integer=True)
    program.lower[columns] = 0.0
    program = program.with_rows(sp.hstack([chosen, sp.diags_array(-lower)]), 0.0, np.inf)
    return program.with_rows(sp.hstack([chosen, sp.diags_array(-upper)]), -np.inf, 0.0)


def positions_along(labels: xr.DataArray, dim: str, index: pd.Index) -> Array:
    """Return each entry's position in `index` along one dimension, in the shape of `labels`.

    It is -1 for a coordinate that `index` lacks (ABSENT), and without that dimension (EVERY).
    """
    if dim not in labels.dims or dim not in labels.indexes:
        return np.full(labels.shape, EVERY)
    found = index.get_indexer(labels.indexes[dim])
    shape = [-1 if d == dim else 1 for d in labels.dims]
    return np.broadcast_to(found.reshape(shape), labels.shape)


def scenario_and_snapshot(window: Window, labels: xr.DataArray) -> tuple[Array, Array]:
    """Return the position of each entry's scenario and of its snapshot, or EVERY."""
    scenario = positions_along(labels, "scenario", window.scenarios)
    return scenario, positions_along(labels, "snapshot", versions.model_labels(window.n))


def positions_by_name(
    window: Window, component: str, labels: xr.DataArray, position_of: Array
) -> Array:
    """Return the columns or rows of these labels over (scenario, name, snapshot), or ABSENT.

    `position_of` is `column_of` or `row_of`. Positions are repeated along an axis that the labels
    lack, as a capacity's are over snapshots.
    """
    positions = np.full(window.shape(component), ABSENT)
    scenario, snapshot = scenario_and_snapshot(window, labels)
    name = positions_along(labels, "name", window.names(component))
    positions[scenario, name, snapshot] = position_of[labels.values]
    # As an index, EVERY has filled only the last place on its axis.
    if "scenario" not in labels.dims:
        positions[:] = positions[-1:]
    if "snapshot" not in labels.dims:
        positions[:] = positions[..., -1:]
    return positions


def variable_times(modelled: Window, labels: Array) -> tuple[Array, Array]:
    """Return the scenario and the snapshot of the model's variables with these labels.

    They are `EVERY` where a variable lacks that dimension.
    """
    variables = modelled.n.model.variables
    # Masked variables have the label `ABSENT`, and so write to a spare last entry.
    by_label = np.full((2, label_count(variables) + 1), EVERY)
    for _, variable in variables.items():
        by_label[:, variable.labels.values] = scenario_and_snapshot(modelled, variable.labels)
    return by_label[0, labels], by_label[1, labels]


def constraint_snapshots(modelled: Window, labelled: LabelledProgram) -> Array:
    """Return the position of each row's snapshot, or `EVERY`."""
    snapshot = np.full(labelled.program.n_rows + 1, EVERY)
    for _, constraint in modelled.n.model.constraints.items():
        labels = constraint.labels
        snapshot[labelled.row_of[labels.values]] = scenario_and_snapshot(modelled, labels)[1]
    return snapshot[:ABSENT]
