"""What each provider offers of each product, as arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.hull.reserve_limits import DOWN, IDLE, UP, ReserveLimits
from pypsa_chp.market.reserves.product import Reserve, by_snapshot, refusal
from pypsa_chp.market.reserves.providers import Providers, named_owners, providing
from pypsa_chp.network.model.file_rules import SHUT_DOWN_HEADROOM


@dataclass(frozen=True)
class Offers:
    """By (scenario, provider, snapshot), and, once stacked, by slot. MW are those of `p`."""

    is_offered: Array
    least: Array
    most: Array
    cost: Array  # with its objective weighting
    share: Array  # of a capacity that the market chooses, which is all that can respond in time
    way: Array
    is_ramped: Array
    duration: Array
    product: Array

    @classmethod
    def of(cls, providers: Providers, reserves: Sequence[Reserve]) -> Offers:
        slots = [slot for k, r in enumerate(reserves) for slot in _slots(providers, r, k)]

        def stacked(name: str) -> Array:
            parts = [np.broadcast_to(getattr(slot, name), providers.shape) for slot in slots]
            return np.stack(parts, axis=3)

        return cls(**{f.name: stacked(f.name) for f in fields(cls)})

    def reserve_limits(self, providers: Providers) -> ReserveLimits:
        """Describe each provider in each scenario as a unit."""
        start_limit = np.nan_to_num(providers.series("ramp_limit_start_up"), nan=1.0)
        with np.errstate(invalid="ignore"):
            idle = np.minimum(start_limit, providers.series("p_max_pu")) * providers.size
        idle = np.where(
            (self.is_offered & (self.way == IDLE)).any(axis=3), np.maximum(idle, 0), 0.0
        )
        is_ramped = np.any(self.is_ramped & self.is_offered, axis=2)
        window = providers.layout.window
        return ReserveLimits(
            by_unit(self.least * self.is_offered),
            by_unit(np.where(self.is_offered, self.most, 0.0)),
            by_unit(self.way[:, :, 0]),
            by_unit(is_ramped),
            by_unit(idle),
            by_unit(headroom_share(providers) * np.nan_to_num(providers.size, posinf=0.0)),
            window.snapshots.isin(window.boundaries)
            if window.boundaries
            else np.zeros(providers.shape[2], bool),
        )


def headroom_share(providers: Providers) -> Array:
    """Return by how much output plus reserve may exceed the shut-down limit, per unit of size.

    The array runs over (scenario, provider, snapshot of the stop), and is 0 where nothing is set.
    """
    try:
        share = providers.series(SHUT_DOWN_HEADROOM)
    except (TypeError, ValueError) as error:
        raise PricingError(f"{SHUT_DOWN_HEADROOM} is not a number: {error}.") from error
    is_bad: Array = (share < 0) | np.isinf(share)
    if is_bad.any():
        raise PricingError(
            f"{providers.names(is_bad.sum(axis=(0, 2)) > 0)}: {SHUT_DOWN_HEADROOM} is "
            f"{share[is_bad][0]:g}. Give a share of p_nom, 0 or more, or NaN."
        )
    return np.nan_to_num(share)


def by_unit(values: Array) -> Array:
    """Merge the axes of scenario and provider."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _slots(providers: Providers, reserve: Reserve, number: int) -> Iterator[Offers]:
    provides = np.isin(providers.owner, providing(providers.layout, reserve))
    is_offered = providers.is_active & provides[:, None]
    _check_providers(providers, reserve, is_offered)
    delivery = np.nan_to_num(providers.delivery, nan=1.0)
    way = np.sign(delivery).astype(int) * (UP if reserve.direction == "up" else DOWN)
    least, most, cost = (
        _by_provider(providers, reserve, field, default)
        for field, default in (("minimum", 0.0), ("maximum", np.inf), ("cost", 0.0))
    )
    if ((least < 0) | (least > most))[provides].any():
        raise refusal(reserve, "its limits must satisfy 0 <= minimum <= maximum")
    share, window, scale = (
        _responding(providers, reserve, way),
        providers.layout.window,
        np.abs(delivery),
    )
    with np.errstate(invalid="ignore"):
        in_time = np.where(np.isinf(share), np.inf, share * providers.size)
    least, most = least / scale, np.fmin(most / scale, in_time)
    if (is_slow := ((least > most) & is_offered).any(axis=(0, 2))).any():
        raise refusal(
            reserve, f"{providers.names(is_slow)} cannot deliver the minimum in the response_time"
        )
    running = Offers(
        is_offered,
        least,
        most,
        cost * scale * np.outer(window.probability, window.weighting)[:, None, :],
        np.where(np.isnan(providers.size), share, np.inf),
        way,
        *map(np.array, (bool(reserve.within_ramp), float(reserve.duration), number)),
    )
    yield running
    can_start = is_offered & (providers.columns("status") >= 0) & (delivery > 0)
    if not reserve.spinning and reserve.direction == "up" and can_start.any():
        idle = {"least": np.array(0.0), "way": np.array(IDLE), "is_ramped": np.array(False)}
        yield replace(running, is_offered=can_start, **idle)


def _check_providers(providers: Providers, reserve: Reserve, is_offered: Array) -> None:
    provides, is_link = is_offered.any(axis=(0, 2)), providers.component == "Link"
    is_undefined = (np.isnan(providers.delivery) & is_offered).any(axis=(0, 2))
    is_sized = np.isfinite(providers.size).all(axis=(0, 2)) & ~providers.is_modular
    is_irregular = providers.flagged("committable") & (
        ~is_sized | providers.flagged("maintainable")
    )
    from_off = not reserve.spinning and reserve.direction == "up"
    for problem, is_culprit in {
        "a provider's sign must be 1, unlike that of": is_undefined & ~is_link,
        "a link needs a positive efficiency without a curve or a delay, unlike": is_undefined,
        "within_ramp is not defined for modular units. Leave out of `providers`": (
            provides & providers.is_modular & reserve.within_ramp
        ),
        "spinning=False needs units of fixed size without maintenance. Leave out of `providers`": (
            provides & is_irregular & from_off
        ),
    }.items():
        if is_culprit.any():
            raise refusal(reserve, f"{problem} {providers.names(is_culprit)}")


def _responding(providers: Providers, reserve: Reserve, way: Array) -> Array:
    """Return the share of its size that each provider's ramp limit delivers in time."""
    if reserve.response_time is None:
        return np.full(providers.shape, np.inf)
    hours = providers.layout.window.hours("generators")
    if not (np.isfinite(hours) & (hours > 0)).all():
        raise refusal(
            reserve,
            "response_time needs the hours of each snapshot, in a positive 'generators' weighting",
        )
    ramp = np.where(way == UP, *(providers.series(f"ramp_limit_{a}") for a in ("up", "down")))
    is_limited = np.isfinite(ramp)
    return np.where(
        is_limited, np.where(is_limited, ramp, 0) * reserve.response_time / hours, np.inf
    )


def _by_provider(providers: Providers, reserve: Reserve, field: str, default: float) -> Array:
    """Read a field over (provider, snapshot)."""
    layout, given = providers.layout, getattr(reserve, field)
    values = np.full((len(layout.participants), providers.shape[2]), default)
    try:
        if isinstance(given, pd.DataFrame):
            table = by_snapshot(reserve, layout.window, field, given)
            values[named_owners(layout, reserve, field, table.columns)] = table.to_numpy(float).T
        elif isinstance(given, Mapping | pd.Series):
            column = np.array(list(dict(given).values()), dtype=float)[:, None]
            values[named_owners(layout, reserve, field, given.keys())] = column
        elif given is not None:
            values[:] = float(given)
    except (TypeError, ValueError) as error:
        raise refusal(reserve, f"expected numbers, but {error}") from error
    if not (np.isfinite(values) | (values == default)).all():
        raise refusal(reserve, f"{field} must be finite, and never NaN")
    return values[providers.owner]
