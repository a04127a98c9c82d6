"""Read a linopy model as a program, and find where its labelled entries stand in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.network import private
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import NEGLIGIBLE_COEFFICIENT


@dataclass(frozen=True)
class LabelledProgram:
    """A model's program. Columns and rows beyond the labelled ones are auxiliary."""

    program: Program
    labels: Array
    row_labels: Array
    column_of: Array  # by label; the label -1 maps to -1
    row_of: Array


def label_count(items: linopy.Variables | linopy.Constraints) -> int:
    """Return one more than the highest label of a model's variables, or of its constraints."""
    return max((item.range[1] for _, item in items.items()), default=0)


def _inverse(labels: Array, size: int) -> Array:
    position = np.full(size + 1, -1)
    position[labels] = np.arange(len(labels))
    return position


def extract_program(m: linopy.Model) -> LabelledProgram:
    if m.sense != "min":
        raise PricingError("The model maximises its objective. Prices need a cost to minimise.")
    if len(m.indicator_constraints):
        raise PricingError(
            "Indicator constraints cannot be priced, as HiGHS has none. State them with a big M."
        )
    found = m.matrices
    scale, count = found.var_scaling, len(found.vlabels)
    row_of = _inverse(found.clabels, max((c.range[1] for _, c in m.constraints.items()), default=0))
    row_scale = np.ones(len(found.clabels) + 1)
    for _, constraint in m.constraints.items():
        row_scale[row_of[constraint.labels.values]] = constraint.scaling.values
    row_scale = row_scale[:-1]
    matrix = sp.csr_array((0, count)) if found.A is None else found.A
    matrix = sp.csr_array(sp.diags_array(1 / row_scale) @ matrix @ sp.diags_array(scale))
    matrix.data[np.abs(matrix.data) <= NEGLIGIBLE_COEFFICIENT] = 0.0
    matrix.eliminate_zeros()
    side = found.b / row_scale
    program = Program(
        matrix,
        np.where(found.sense == "<", -np.inf, side),
        np.where(found.sense == ">", np.inf, side),
        found.lb / scale,
        found.ub / scale,
        found.c * scale / m.objective.scaling,
        np.zeros(count),
        np.isin(found.vtypes, ("B", "I")),
        np.full(count, -1),
    )
    if found.Q is not None:
        scaling = sp.diags_array(scale)
        hessian = sp.csr_array(scaling @ sp.csr_array(found.Q) @ scaling) / m.objective.scaling
        program = _with_squares(program, hessian / 2)
    program = _with_on_off(program, np.flatnonzero(found.vtypes == "S"))
    column_of = _inverse(found.vlabels, max(v.range[1] for _, v in m.variables.items()))
    return LabelledProgram(program, found.vlabels, found.clabels, column_of, row_of)


def _with_squares(program: Program, form: sp.csr_array) -> Program:
    diagonal = form.diagonal()
    if (form - sp.diags_array(diagonal)).count_nonzero() or (diagonal < 0).any():
        raise PricingError(
            "The objective has a product of two different variables, or a negative square. State "
            "a convex cost as the square of a variable of its own, tied in by a constraint."
        )
    return replace(program, quadratic=diagonal)


def _with_on_off(program: Program, columns: Array) -> Program:
    """State semi-continuous columns with a binary each."""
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
    """Return each entry's position in `index` along one dimension; -1 if it lacks that."""
    if dim not in labels.dims or dim not in labels.indexes:
        return np.full(labels.shape, -1)
    found = index.get_indexer(labels.indexes[dim])
    shape = [-1 if d == dim else 1 for d in labels.dims]
    return np.broadcast_to(found.reshape(shape), labels.shape)


def scenario_and_snapshot(window: Window, labels: xr.DataArray) -> tuple[Array, Array]:
    """Return each entry's scenario and snapshot position."""
    snapshots = private.model_labels(window.n)
    return (
        positions_along(labels, "scenario", window.n.scenarios),
        positions_along(labels, "snapshot", snapshots),
    )


def positions_by_name(
    window: Window, component: str, labels: xr.DataArray, position_of: Array
) -> Array:
    """Lay labels out over (scenario, name, snapshot), repeated along the axes that they lack."""
    names = window.names(component)
    laid = np.full((len(window.probability), len(names), len(window.snapshots)), -1)
    scenario, snapshot = scenario_and_snapshot(window, labels)
    laid[scenario, positions_along(labels, "name", names), snapshot] = position_of[labels.values]
    if "scenario" not in labels.dims:
        laid[:] = laid[-1:]
    if "snapshot" not in labels.dims:
        laid[:] = laid[..., -1:]
    return laid
