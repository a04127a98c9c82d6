"""`add_hull`: put the hull's rows on a network's linopy model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import pypsa
import xarray as xr
from linopy.constants import FACTOR_DIM, TERM_DIM

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.hull.algebra import Linear, RowFamily, UnitVariables
from pypsa_chp.hull.commitment import commitment_rows
from pypsa_chp.hull.perspective import TANGENTS, tangent_error, tangent_rows
from pypsa_chp.hull.ramping import isolated_on_cells, ramping_rows
from pypsa_chp.hull.start_up_categories import CategoryColumns
from pypsa_chp.network import private, versions
from pypsa_chp.network.components import COMMITTABLE
from pypsa_chp.network.data.orders import ACCEPTED
from pypsa_chp.network.model.extract import label_count
from pypsa_chp.network.model.order_rows import add_orders
from pypsa_chp.network.model.units import Committables, read_curves, read_lagged, read_units
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.backends.external import padded_terms

# Entries of `Model.parameters`: the hull is on the model, or `price` is about to supply it.
ATTACHED = "hull_attached"
SUPPLIED = "hull_supplied"


def add_hull_rows(
    n: pypsa.Network, snapshots: Sequence[Any] | None, ramp_window: int, *, relax: bool
) -> None:
    """Do as the public `add_hull` describes."""
    if ramp_window not in (2, 3):
        raise PricingError(f"add_hull takes ramp_window 2 or 3, not {ramp_window!r}.")
    m = private.model(n)
    if m is None:
        raise PricingError(
            "The network has no model. Call n.optimize.create_model() first, or pass add_hull "
            "as extra_functionality."
        )
    if SUPPLIED in m.parameters:
        if relax:
            raise PricingError("add_hull(relax=True) leaves no commitment to price; drop it here.")
        return
    if ATTACHED in m.parameters:
        raise PricingError("add_hull has already been applied to this model.")
    modelled = versions.modelled_snapshots(n)
    if snapshots is not None and list(snapshots) != list(modelled):
        raise PricingError("add_hull: `snapshots` must be the snapshots of the network's model.")
    window = Window(n, modelled, private.is_multi_period(n))
    add_start_costs(window)
    add_orders(window)
    m.parameters = m.parameters.assign({ATTACHED: 1})

    error = 0.0
    for component in COMMITTABLE:
        if f"{component}-p" not in m.variables:
            continue
        committables = read_units(window, component)
        if len(committables.index):
            _add_unit_rows(window, committables, int(ramp_window))
        error += _replace_squares(window, committables)
        _drop_integrality(window, component, relax)
    if error:
        warn(
            f"add_hull replaced quadratic costs by {TANGENTS} tangents each, so the objective may "
            f"be low by up to {error:.3g}. pypsa_chp.price uses the true costs."
        )


@dataclass(frozen=True)
class _ModelUnits:
    """Some names of a component in a linopy model, seen as arrays over (unit, snapshot).

    A unit is one name in one scenario. The hull's algebra takes linopy's labels as its columns.
    """

    window: Window
    component: str
    index: Array  # positions among the component's names

    @property
    def model(self) -> linopy.Model:
        return self.window.n.model

    def labels(self, attribute: str) -> xr.DataArray:
        names = self.window.names(self.component)[self.index]
        labels = self.model[f"{self.component}-{attribute}"].labels.sel(name=names)
        return labels.transpose(..., "name", "snapshot")

    def columns(self, attribute: str) -> Array:
        return self.labels(attribute).values.reshape(-1, len(self.window.positions))

    def decisions(self, single_runs: Array | None = None) -> UnitVariables:
        """Return PyPSA's variables, and the given columns for runs of a single snapshot."""
        dispatch, status, start, stop = map(self.columns, ("p", "status", "start_up", "shut_down"))
        return UnitVariables.of(dispatch, status, start, stop, single_runs)

    def add_variable(self, attribute: str, where: Array) -> Array:
        """Add a non-negative variable in the flagged cells. Return its labels, ABSENT elsewhere."""
        if not where.any():
            return np.full(where.shape, ABSENT)
        like = self.labels("p")
        mask = like.copy(data=where.reshape(like.shape))
        lower = xr.zeros_like(like, dtype=float)
        self.model.add_variables(lower, name=f"{self.component}-{attribute}", mask=mask)
        return self.columns(attribute)

    def add(self, families: Iterable[RowFamily], prefix: str = "hull") -> None:
        """Add each family of rows as the constraint "<component>-<prefix>-<name>"."""
        m, like = self.model, self.labels("p")
        labels = np.arange(label_count(m.variables))
        for rows in families:
            matrix = (rows.lhs * rows.where).matrix(len(labels))
            if not matrix.nnz:
                continue
            dims, shape = (*like.dims, TERM_DIM), (*like.shape, -1)
            coefficients, variables = (a.reshape(shape) for a in padded_terms(matrix, labels))
            data = {"coeffs": (dims, coefficients), "vars": (dims, variables)}
            rhs = np.broadcast_to(rows.rhs, rows.lhs.shape).reshape(like.shape).astype(float)
            m.add_constraints(
                linopy.LinearExpression(xr.Dataset(data, like.coords), m),
                rows.sign,
                like.copy(data=rhs),
                name=f"{self.component}-{prefix}-{rows.name}",
                mask=like.copy(data=variables[..., 0] >= 0),
            )


def _add_unit_rows(window: Window, committables: Committables, ramp_window: int) -> None:
    """Add the hull of the units' commitment and of their ramps."""
    target = _ModelUnits(window, committables.component, committables.index)
    units = committables.units
    variables = target.decisions(
        target.add_variable("hull_blip", isolated_on_cells(units, ramp_window))
    )
    target.add(commitment_rows(units, variables))
    target.add(ramping_rows(units, variables, ramp_window))


def add_start_costs(window: Window) -> None:
    """Add the variables, rows and costs of the start-up categories to `n.model`."""
    # Read all components first, so that an invalid step is refused before the model changes.
    components = [c for c in COMMITTABLE if window.flagged(c, "committable").any()]
    lagged = {component: read_lagged(window, component) for component in components}
    for component, (index, categories) in lagged.items():
        if not categories.cells().lasts.any():
            continue
        target, parts = _ModelUnits(window, component, index), []
        for name, cells in zip(("begins", "lasts", "ends"), categories.cells(), strict=True):
            kinds = enumerate(np.moveaxis(cells, 2, 0), start=2)  # 1 is the hottest, and has none
            added = [target.add_variable(f"hull_pause{k}_{name}", where) for k, where in kinds]
            parts.append(np.stack(added, axis=2))
        columns, active = CategoryColumns(*parts), target.columns("status") >= 0
        target.add(categories.rows_on_pypsa_variables(target.decisions(), columns, active))
        m, paid = target.model, columns.ends >= 0
        surcharges = _expression(m, categories.ending_cost[paid], columns.ends[paid])
        m.objective = m.objective.expression + surcharges


def _replace_squares(window: Window, committables: Committables) -> float:
    """Replace the component's squared outputs in the objective by variables above tangent cuts.

    Committable units get tangents to the perspective p**2 / status (Hua and Baldick, Theorem 3),
    and other units of fixed size to p**2. Return by how much the objective can be too low.
    """
    m, component = window.n.model, committables.component
    if not m.is_quadratic:
        return 0.0
    terms = m.objective.expression.data.transpose(FACTOR_DIM, TERM_DIM)
    (first, second), coefficients = terms["vars"].values, terms["coeffs"].values.copy()
    squares = (first == second) & (first >= 0) & (coefficients > 0)
    # By label, the coefficient of the variable's square.
    factor = np.bincount(first[squares], coefficients[squares], m[f"{component}-p"].range[1])

    with np.errstate(invalid="ignore"):
        nominal = window.static(component, "p_nom").astype(float)[..., None]
        lower, upper = (window.series(component, f"p_{a}_pu") * nominal for a in ("min", "max"))
    plain = (
        (window.active(component) & np.isfinite(upper - lower)).all(axis=(0, 2))
        & ~window.flagged(component, "committable")
        & ~window.flagged(component, "p_nom_extendable")
    )
    error, replaced, added = 0.0, [], []
    for prefix, index in (("hull", committables.index), ("tangent", np.flatnonzero(plain))):
        target = _ModelUnits(window, component, index)
        labels = target.columns("p")
        weight = factor[labels]
        if not weight.any():
            continue
        low, high = (a[:, index].reshape(labels.shape) for a in (lower, upper))
        square = Linear.of(target.add_variable(f"{prefix}_square", weight > 0))
        status = Linear.of(target.columns("status")) if prefix == "hull" else None
        cuts = tangent_rows(square, Linear.of(labels), status, low, high)
        target.add((replace(rows, where=weight > 0) for rows in cuts), prefix)
        error += float((weight * tangent_error(low, high)).sum())
        replaced.append(labels.ravel())
        added.append(square * weight)
    if added:
        kept = ~(squares & np.isin(first, np.concatenate(replaced))) & (np.abs(coefficients) > 0)
        new = np.concatenate([term.column for term in added])
        costs = np.concatenate([coefficients[kept], *(term.coefficient for term in added)])
        # A linear term lacks one of its two factors, which has to be the second.
        firsts = np.append(np.maximum(first, second)[kept], new)
        seconds = np.append(np.minimum(first, second)[kept], np.full(len(new), ABSENT))
        m.objective = _expression(m, costs, firsts, seconds)
    return error


def _expression(m: linopy.Model, costs: Array, first: Array, second: Array | None = None) -> Any:
    """Return the sum of cost * first * second over labels, in which an ABSENT second is 1."""
    data = xr.Dataset({"coeffs": (TERM_DIM, costs), "vars": (TERM_DIM, first)})
    if second is None or (second < 0).all():
        return linopy.LinearExpression(data, m)
    data["vars"] = ((FACTOR_DIM, TERM_DIM), np.stack([first, second]))
    return linopy.QuadraticExpression(data, m)


def _drop_integrality(window: Window, component: str, relax: bool) -> None:
    """Relax the binaries that order convex offer curves, and with `relax` the commitment too.

    Without those binaries, PyPSA's segments are the hull of a convex curve (Hua and Baldick,
    Theorem 4). With `relax`, those of all other curves and of a book's orders go as well.
    """
    m = window.n.model
    convex = read_curves(window, component)[2].all()
    for name in list(m.variables):
        attribute = name.removeprefix(f"{component}-")
        ordering = attribute != name and attribute.endswith("_order_binary")
        needless = convex and attribute == "marginal_cost_piecewise_order_binary"
        commitment = attribute != name and attribute in ("status", "start_up", "shut_down")
        if needless or (relax and (ordering or commitment or name == ACCEPTED)):
            m[name].relax()
