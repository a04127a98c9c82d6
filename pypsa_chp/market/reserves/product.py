"""`Reserve`: one product, as the user states it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pypsa_chp.arguments import rereadable
from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.network.window import Window

ByProvider: TypeAlias = float | Mapping[str, float] | pd.Series | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Reserve:
    """A reserve product. Those of one direction share each provider's room.

    Parameters
    ----------
    name : str
        The product's label in the result.
    requirement : float, sequence or pandas.Series
        MW to be held in each snapshot.
    providers : sequence of str, optional
        The generators that may provide it, and storage units and links, as "StorageUnit/battery".
        By default, every committable generator.
    minimum : float, mapping or pandas.DataFrame
        MW that a provider holds at least while it is on: one value, one per provider, or snapshots
        by providers. A provider that is left out has no limit.
    maximum : float, mapping or pandas.DataFrame
        MW that it holds at most, in the same forms.
    cost : float, mapping or pandas.DataFrame
        The offer per MW and hour, in the same forms.
    direction : {"up", "down"}
        Room below the available capacity, or above the minimum output.
    response_time : float, optional
        Hours. A provider offers at most what its ramp limit delivers in that time.
    within_ramp : bool
        Count output plus reserve against the ramp, start-up and shut-down limits.
    spinning : bool
        False lets a unit also provide it while off, up to its start-up limit.
    shortage_cost : float, pandas.Series or sequence of (MW, price), optional
        The price per MW and hour at which the requirement may go unmet: one, one per snapshot, or
        steps of so many MW each, the cheapest first. Beyond the last step it must be met.
    counts_for : sequence of str
        The other products whose requirement this one also meets.
    duration : float
        The hours for which a storage unit must hold the energy, or the room for it.

    Examples
    --------
    >>> Reserve("spinning", requirement=50, providers=["coal", "gas"], maximum={"coal": 20})
    >>> Reserve("regulation", 20, response_time=5 / 60, counts_for=["spinning"], shortage_cost=850)
    """

    name: str
    requirement: float | Sequence[float] | pd.Series
    providers: Sequence[str] | None = None
    minimum: ByProvider = 0
    maximum: ByProvider | None = None
    cost: ByProvider = 0
    direction: Literal["up", "down"] = "up"
    response_time: float | None = None
    within_ramp: bool = False
    spinning: bool = True
    shortage_cost: float | pd.Series | Sequence[tuple[float, float]] | None = None
    counts_for: Sequence[str] = ()
    duration: float = 1

    def __post_init__(self) -> None:
        # A product may serve several calls, each of which reads its fields several times.
        for field in fields(self):
            object.__setattr__(self, field.name, rereadable(getattr(self, field.name)))


def refusal(reserve: Reserve, problem: str) -> PricingError:
    """Return the error for a problem with a product, under the product's name."""
    return PricingError(f"Reserve '{reserve.name}': {problem}.")


@contextmanager
def expecting_numbers(reserve: Reserve) -> Iterator[None]:
    """Turn a failed conversion of the product's fields into a refusal."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise refusal(reserve, f"expected numbers, but {error}") from error


def check_settings(reserve: Reserve) -> None:
    """Check the fields that need no network."""
    if not (isinstance(reserve.direction, str) and reserve.direction in ("up", "down")):
        raise refusal(reserve, f"direction must be 'up' or 'down', not {reserve.direction!r}")
    for field in ("within_ramp", "spinning"):
        if not isinstance(value := getattr(reserve, field), bool | np.bool_):
            raise refusal(reserve, f"{field} must be True or False, not {value!r}")
    for field in ("duration",) if reserve.response_time is None else ("duration", "response_time"):
        hours = getattr(reserve, field)
        if isinstance(hours, bool) or not isinstance(hours, Real) or not 0 <= float(hours) < np.inf:
            raise refusal(reserve, f"{field} must be hours, 0 or more, not {hours!r}")


def nesting(reserves: Sequence[Reserve]) -> Array:
    """Flag, by (product, product), whether the first counts for the second's requirement."""
    names = [reserve.name for reserve in reserves]
    also = np.zeros((len(names), len(names)), dtype=bool)
    for k, reserve in enumerate(reserves):
        given = () if reserve.counts_for is None else reserve.counts_for
        for name in given if pd.api.types.is_list_like(given) else [given]:
            if name not in names or name == reserve.name:
                problem = f"counts_for names {name!r}, which is no other one of {listing(names)}"
                raise refusal(reserve, problem)
            if reserves[names.index(name)].direction != reserve.direction:
                problem = f"it cannot count for '{name}', which has the other direction"
                raise refusal(reserve, problem)
            also[k, names.index(name)] = True
    # A path with as many links as there are products contains a cycle.
    if len(looping := np.flatnonzero(np.linalg.matrix_power(also, len(names)).any(axis=1))):
        raise refusal(reserves[looping[0]], "counts_for leads round in a circle")
    return also | np.eye(len(names), dtype=bool)


def by_snapshot(reserve: Reserve, window: Window, field: str, table: Any) -> Any:
    """Return a field's Series or DataFrame over the window's snapshots, all of which it needs."""
    missing = window.snapshots[~window.snapshots.isin(table.index)]
    if len(missing):
        raise refusal(reserve, f"{field} has no value for the snapshots {listing(missing)}")
    if table.index.has_duplicates:
        raise refusal(reserve, f"{field} lists a snapshot twice")
    return table.loc[window.snapshots]


def requirement_of(reserve: Reserve, window: Window) -> Array:
    """Return the MW required by snapshot. A sequence covers the window or the whole network."""
    given = reserve.requirement
    if isinstance(given, pd.Series):
        given = by_snapshot(reserve, window, "requirement", given)
    values = np.asarray(given, dtype=float)
    if values.shape == window.all_snapshots.shape:
        values = values[window.positions]
    if values.shape not in ((), window.snapshots.shape):
        count = len(window.snapshots)
        raise refusal(reserve, f"requirement has {values.size} values for {count} snapshots")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise refusal(reserve, "requirement must be finite and not negative, and never NaN")
    return np.broadcast_to(values, len(window.snapshots))


def shortage_steps(reserve: Reserve, window: Window) -> tuple[Array, Array]:
    """Return the width in MW and the price per MWh of a shortage, each by (snapshot, step).

    A step with an infinite price cannot be used, so it gets no width.
    """
    given, count = reserve.shortage_cost, len(window.snapshots)
    if isinstance(given, pd.Series):
        price = by_snapshot(reserve, window, "shortage_cost", given).to_numpy(float)[:, None]
        width = np.full(price.shape, np.inf)
    else:
        steps = np.array([] if given is None else given, dtype=float)
        if steps.size and steps.ndim and steps.shape[1:] != (2,):
            problem = "shortage_cost must be a price, a Series, or a list of (MW, price)"
            raise refusal(reserve, problem)
        steps = steps.reshape(-1, 2) if steps.ndim else np.array([[np.inf, steps]])
        width, price = (np.tile(column, (count, 1)) for column in steps.T)
    if not ((width >= 0) & (price >= 0)).all():
        raise refusal(reserve, "shortage_cost must not be negative or NaN")
    if (price[:, 1:] < price[:, :-1]).any():
        problem = "the prices of shortage_cost must not fall: the first MW short come first"
        raise refusal(reserve, problem)
    return np.where(np.isinf(price), 0.0, width), np.where(np.isinf(price), 0.0, price)


def cut_reserves(reserves: Sequence[Reserve], run: Window, start: int, stop: int) -> list[Reserve]:
    """Return the products for one window of a rolled run: its snapshots `start` up to `stop`."""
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
