"""Spinning reserve, co-optimised with energy (Hua and Baldick, "Ancillary Services")."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array, pick
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.hull.algebra import Linear
from pypsa_chp.market.market import Fleet, Market
from pypsa_chp.network.ownership import SYSTEM
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import FEASIBILITY

ByProvider: TypeAlias = float | Mapping[str, float] | pd.Series | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Reserve:
    """An upward spinning reserve product. All products share each provider's headroom.

    Parameters
    ----------
    name : str
        The product's label in the result.
    requirement : float, sequence or pandas.Series
        MW to be held in each snapshot.
    providers : sequence of str, optional
        The generators that may provide it. By default, every committable generator.
    minimum, maximum : float, mapping or pandas.DataFrame
        MW that a provider holds while it is on: one value, one per generator, or snapshots by
        generators. A provider that is left out has no limit.
    cost : float, mapping or pandas.DataFrame
        The offer per MW and hour, in the same forms.

    Examples
    --------
    >>> Reserve("spinning", requirement=50, providers=["coal", "gas"], maximum={"coal": 20})
    """

    name: str
    requirement: float | Sequence[float] | pd.Series
    providers: Sequence[str] | None = None
    minimum: ByProvider = 0
    maximum: ByProvider | None = None
    cost: ByProvider = 0


def _fail(reserve: Reserve, problem: str) -> PricingError:
    return PricingError(f"Reserve '{reserve.name}': {problem}.")


def _by_snapshot(reserve: Reserve, window: Window, field: str, table: Any) -> Any:
    missing = window.snapshots[~window.snapshots.isin(table.index)]
    if len(missing):
        raise _fail(reserve, f"{field} has no value for the snapshots {listing(missing)}")
    return table.loc[window.snapshots]


def requirement_of(reserve: Reserve, window: Window) -> Array:
    given = reserve.requirement
    if isinstance(given, pd.Series):
        given = _by_snapshot(reserve, window, "requirement", given)
    values = np.asarray(given, dtype=float)
    if values.shape == window.all_snapshots.shape:
        values = values[window.positions]
    if values.shape not in ((), window.snapshots.shape):
        count = len(window.snapshots)
        raise _fail(reserve, f"requirement has {values.size} values for {count} snapshots")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise _fail(reserve, "requirement must be finite and not negative, and never NaN")
    return np.broadcast_to(values, len(window.snapshots))


def _generators(reserve: Reserve, window: Window, field: str, names: Any) -> Array:
    names = [names] if isinstance(names, str) else list(names)
    known = window.names("Generator")
    plain = [name if name in known else str(name).removeprefix("Generator/") for name in names]
    if unknown := [name for name in plain if name not in known]:
        raise _fail(reserve, f"{field} names what is not a generator: {listing(unknown)}")
    return known.get_indexer(plain)


def _by_provider(reserve: Reserve, window: Window, field: str, default: float) -> Array:
    given = getattr(reserve, field)
    values = np.full((len(window.names("Generator")), len(window.snapshots)), default)
    if isinstance(given, pd.DataFrame):
        table = _by_snapshot(reserve, window, field, given)
        values[_generators(reserve, window, field, table.columns)] = table.to_numpy(float).T
    elif isinstance(given, Mapping | pd.Series):
        column = np.array(list(dict(given).values()), dtype=float)[:, None]
        values[_generators(reserve, window, field, given.keys())] = column
    elif given is not None:
        values[:] = float(given)
    if not (np.isfinite(values) | (values == default)).all():
        raise _fail(reserve, f"{field} must be finite, and never NaN")
    return values


def _offers(reserve: Reserve, window: Window) -> tuple[Array, ...]:
    """Return who provides, the limits, the cost and the requirement of one product."""
    provides = window.flagged("Generator", "committable")
    sign = window.static("Generator", "sign")[0].astype(float)
    if reserve.providers is None:
        provides &= sign > 0
    else:
        provides[:] = False
        provides[_generators(reserve, window, "providers", reserve.providers)] = True
    if not provides.any():
        raise _fail(reserve, "it has no providers; name some generators in `providers`")
    if (sign[provides] != 1).any():
        names = listing(window.names("Generator")[provides & (sign != 1)])
        raise _fail(reserve, f"a provider's sign must be 1, unlike that of {names}")
    try:
        least = _by_provider(reserve, window, "minimum", 0.0)
        most = _by_provider(reserve, window, "maximum", np.inf)
        cost = _by_provider(reserve, window, "cost", 0.0)
        requirement = requirement_of(reserve, window)
    except (TypeError, ValueError) as error:
        raise _fail(reserve, f"expected numbers, but {error}") from error
    if ((least < 0) | (least > most))[provides].any():
        raise _fail(reserve, "its limits must satisfy 0 <= minimum <= maximum")
    return provides, least, most, cost, requirement


def with_reserves(
    market: Market, reserves: Sequence[Reserve], capacity_rows: list[Array]
) -> Market:
    """Add reserve columns, each provider's limits as private rows, and the requirements.

    `capacity_rows` are laid out over (scenario, generator, snapshot). The new system-wide rows
    come last, for the caller to sort.
    """
    window, program = market.layout.window, market.program
    offers = [_offers(reserve, window) for reserve in reserves]
    provides, least, most, cost, requirement = (np.stack(a, -1) for a in zip(*offers, strict=True))
    dispatch = market.layout.grids["Generator-p"]
    status = market.layout.grids.get("Generator-status", np.full(dispatch.shape, -1))
    offered = (dispatch >= 0)[..., None] & provides[:, None, :]
    columns = np.full(offered.shape, -1)
    columns[offered] = program.n_columns + np.arange(offered.sum())
    weight = np.outer(window.probability, window.weighting)[:, None, :, None]
    least, most, cost = (np.broadcast_to(a, offered.shape) for a in (least, most, weight * cost))
    switched = offered & (status >= 0)[..., None]
    modular = window.flagged("Generator", "p_nom_mod")[:, None, None]
    program = program.with_columns(
        np.where(switched, 0.0, least)[offered],
        np.where(switched & modular, np.inf, most)[offered],
        cost[offered],
    )
    owner = np.append(market.owner, market.owner[dispatch[np.nonzero(offered)[:3]]])
    row_owner = [market.row_owner]

    def flat(values: Array) -> Array:
        return values.reshape(-1, *values.shape[2:])

    size, held = program.n_columns, Linear.of(flat(columns)).matrix(program.n_columns)
    providing, cell_owner = offered.any(axis=3).ravel(), market.owner[dispatch].ravel()
    for rows in capacity_rows:
        cells = np.flatnonzero(providing & (rows.ravel() >= 0))
        rows = rows.ravel()[cells]
        program = program.with_rows(
            program.matrix[rows] + held[cells], -np.inf, program.row_upper[rows]
        )
        row_owner.append(cell_owner[cells])
    cell_of = np.full(size + 1, -1)
    cell_of[dispatch.ravel()] = np.arange(dispatch.size)
    fleet, companions = (
        _with_products(group, cell_of, columns, least)
        for group in (market.fleet, market.companions)
    )
    p, on = (Linear.of(fleet.columns[..., i]) for i in (0, 1))
    headroom = (p + Linear.of(fleet.columns[..., 2:]) - on * fleet.units.capacity).matrix(size)
    cells = np.flatnonzero((fleet.columns[..., 2:] >= 0).any(axis=2))
    program = program.with_rows(headroom[cells], -np.inf, 0.0)
    row_owner.append(fleet.owner[cells // len(window.snapshots)])

    for k in range(len(reserves)):
        for limit, needed, sides in (
            (least, least > 0, (0.0, np.inf)),
            (most, np.isfinite(most), (-np.inf, 0.0)),
        ):
            needed = (needed & switched)[..., k]
            scaled = Linear.of(flat(status)) * flat(np.where(needed, limit[..., k], 0.0))
            lhs = (Linear.of(flat(columns[..., k])) - scaled).matrix(size)
            program = program.with_rows(lhs[np.flatnonzero(needed)], *sides)
            row_owner.append(cell_owner[needed.ravel()])

    tables = [market.layout.rows]
    scenario, snapshot = np.indices((len(dispatch), len(window.snapshots))).reshape(2, -1)
    for k, reserve in enumerate(reserves):
        total = Linear.of(columns[..., k].transpose(0, 2, 1)).matrix(size)
        program = program.with_rows(total, requirement[snapshot, k], np.inf)
        row_owner.append(np.full(len(snapshot), SYSTEM))
        table = {
            "kind": "reserve",
            "label": reserve.name,
            "snapshot": snapshot,
            "since": -1,
            "until": -1,
        }
        tables.append(pd.DataFrame(table | {"scenario": scenario if window.has_scenarios else -1}))
    layout = replace(
        market.layout,
        reserve_columns=columns,
        rows=pd.concat(tables, ignore_index=True),
        labels=np.append(market.layout.labels, np.full(offered.sum(), -1)),
    )
    row_branch = np.full(program.n_rows, -1)
    row_branch[: len(market.row_branch)] = market.row_branch
    owners = owner, np.concatenate(row_owner), row_branch
    return Market(program, *owners, fleet, companions, layout, market.grid)


def _with_products(fleet: Fleet, cell_of: Array, columns: Array, least: Array) -> Fleet:
    """Give a fleet its reserve columns, and take the reserve it must hold off its output."""
    products = columns.shape[3]
    cell = cell_of[fleet.columns[..., 0]][..., None]
    entry = np.where(cell >= 0, cell * products + np.arange(products), -1)
    offered = pick(columns.ravel(), entry, -1).astype(np.int64)
    floor = pick(least.ravel(), entry) * (offered >= 0)
    units = fleet.units
    upper = np.minimum(units.upper, units.capacity - floor.sum(axis=2))
    units = replace(
        units,
        lower=np.minimum(units.lower, upper),
        upper=upper,
        may_run=units.may_run & (units.lower <= upper + FEASIBILITY),
    )
    columns = np.concatenate([fleet.columns, offered], axis=2)
    return replace(fleet, units=units, columns=columns, least_reserve=floor)


def cut_reserves(reserves: Sequence[Reserve], run: Window, start: int, stop: int) -> list[Reserve]:
    parts = []
    for reserve in reserves:
        tables = {
            field: table.loc[run.snapshots[start:stop]]
            for field in ("minimum", "maximum", "cost")
            if isinstance(table := getattr(reserve, field), pd.DataFrame)
        }
        needed = list(requirement_of(reserve, run)[start:stop])
        parts.append(replace(reserve, requirement=needed, **tables))
    return parts
