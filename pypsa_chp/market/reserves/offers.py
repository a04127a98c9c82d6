"""What each provider offers of each product, as arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.hull.reserve_limits import DOWN, IDLE, UP, ReserveLimits
from pypsa_chp.market.reserves.product import Reserve, by_snapshot, expecting_numbers, refusal
from pypsa_chp.market.reserves.providers import Providers, by_unit, eligible_owners, named_owners
from pypsa_chp.network.model.file_rules import SHUT_DOWN_HEADROOM


@dataclass(frozen=True)
class Offers:
    """The reserve offers over (scenario, provider, snapshot, slot).

    Slots are as in `ReserveLimits`. MW are those of the provider's own `p`, which for a link differ
    from the MW that it delivers. The offers of a single slot lack the last axis, and may broadcast.
    """

    is_offered: Array
    least: Array  # MW to be held while on
    most: Array  # MW
    cost: Array  # per MW, with the weightings of scenario and snapshot
    response_share: Array  # of an extendable capacity, that ramps in the response time; else inf
    direction: Array  # UP, DOWN or IDLE
    is_ramped: Array  # `Reserve.within_ramp`
    duration: Array  # hours for which storage must be able to deliver
    product: Array  # the product's position

    @classmethod
    def of(cls, providers: Providers, reserves: Sequence[Reserve]) -> Offers:
        """Read and check the offers for all products."""
        slots = [slot for k, r in enumerate(reserves) for slot in _slots(providers, r, k)]

        def stacked(name: str) -> Array:
            parts = [np.broadcast_to(getattr(slot, name), providers.shape) for slot in slots]
            return np.stack(parts, axis=3)

        return cls(**{f.name: stacked(f.name) for f in fields(cls)})

    def reserve_limits(self, providers: Providers) -> ReserveLimits:
        """Return the offers' limits, with each provider in each scenario as a unit."""
        start_limit = np.nan_to_num(providers.series("ramp_limit_start_up"), nan=1.0)
        with np.errstate(invalid="ignore"):
            from_off = np.minimum(start_limit, providers.series("p_max_pu")) * providers.size
        offers_idle = (self.is_offered & (self.direction == IDLE)).any(axis=3)
        window = providers.layout.window
        return ReserveLimits(
            by_unit(self.least * self.is_offered),
            by_unit(np.where(self.is_offered, self.most, 0.0)),
            by_unit(self.direction[:, :, 0]),
            by_unit(np.any(self.is_ramped & self.is_offered, axis=2)),
            by_unit(np.where(offers_idle, np.maximum(from_off, 0), 0.0)),
            by_unit(headroom_share(providers) * np.nan_to_num(providers.size, posinf=0.0)),
            window.snapshots.isin(window.boundaries),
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


def _slots(providers: Providers, reserve: Reserve, product: int) -> Iterator[Offers]:
    """Yield a product's offers while on, and then those while off if it has any."""
    window = providers.layout.window
    provides = np.isin(providers.owner, eligible_owners(providers.layout, reserve))
    is_offered = providers.is_active & provides[:, None]
    _check_providers(providers, reserve, is_offered)
    delivery = np.nan_to_num(providers.delivery, nan=1.0)
    direction = np.sign(delivery).astype(int) * (UP if reserve.direction == "up" else DOWN)
    least = _by_provider(providers, reserve, "minimum", 0.0)
    most = _by_provider(providers, reserve, "maximum", np.inf)
    cost = _by_provider(providers, reserve, "cost", 0.0)
    if ((least < 0) | (least > most))[provides].any():
        raise refusal(reserve, "its limits must satisfy 0 <= minimum <= maximum")
    share, scale = _response_share(providers, reserve, direction), np.abs(delivery)
    with np.errstate(invalid="ignore"):
        in_time = np.where(np.isinf(share), np.inf, share * providers.size)
    least, most = least / scale, np.fmin(most / scale, in_time)
    if (is_slow := ((least > most) & is_offered).any(axis=(0, 2))).any():
        slow = providers.names(is_slow)
        raise refusal(reserve, f"{slow} cannot deliver the minimum in the response_time")
    cost = cost * scale * np.outer(window.probability, window.weighting)[:, None, :]
    share = np.where(np.isnan(providers.size), share, np.inf)  # a fixed size has it in `most`
    settings = map(np.array, (bool(reserve.within_ramp), float(reserve.duration), product))
    running = Offers(is_offered, least, most, cost, share, direction, *settings)
    yield running
    can_start = is_offered & (providers.columns("status") >= 0) & (delivery > 0)
    if not reserve.spinning and reserve.direction == "up" and can_start.any():
        idle = {"least": np.array(0.0), "direction": np.array(IDLE), "is_ramped": np.array(False)}
        yield replace(running, is_offered=can_start, **idle)


def _check_providers(providers: Providers, reserve: Reserve, is_offered: Array) -> None:
    """Refuse the providers for which this product is not defined."""
    provides, is_link = is_offered.any(axis=(0, 2)), providers.component == "Link"
    is_undefined = (np.isnan(providers.delivery) & is_offered).any(axis=(0, 2))
    is_sized = np.isfinite(providers.size).all(axis=(0, 2)) & ~providers.is_modular
    is_regular = is_sized & ~providers.flagged("maintainable")
    from_off = not reserve.spinning and reserve.direction == "up"
    for problem, is_culprit in {
        "a provider's sign must be 1, unlike that of": is_undefined & ~is_link,
        "a link needs a positive efficiency without a curve or a delay, unlike": is_undefined,
        "within_ramp is not defined for modular units. Leave out of `providers`": (
            provides & providers.is_modular & reserve.within_ramp
        ),
        "spinning=False needs units of fixed size without maintenance. Leave out of `providers`": (
            provides & providers.flagged("committable") & ~is_regular & from_off
        ),
    }.items():
        if is_culprit.any():
            raise refusal(reserve, f"{problem} {providers.names(is_culprit)}")


def _response_share(providers: Providers, reserve: Reserve, direction: Array) -> Array:
    """Return the share of its size by which each provider can ramp within the response time.

    The array runs over (scenario, provider, snapshot), and is infinite where there is no limit.
    """
    if reserve.response_time is None:
        return np.full(providers.shape, np.inf)
    hours = providers.layout.window.hours("generators")
    if not (np.isfinite(hours) & (hours > 0)).all():
        raise refusal(
            reserve,
            "response_time needs the hours of each snapshot, in a positive 'generators' weighting",
        )
    up, down = (providers.series(f"ramp_limit_{a}") for a in ("up", "down"))
    ramp = np.where(direction == UP, up, down)
    is_limited = np.isfinite(ramp)
    share = np.where(is_limited, ramp, 0) * reserve.response_time / hours
    return np.where(is_limited, share, np.inf)


def _by_provider(providers: Providers, reserve: Reserve, field: str, default: float) -> Array:
    """Return a product's field over (provider, snapshot), with `default` where it is not given."""
    layout, given = providers.layout, getattr(reserve, field)
    values = np.full((len(layout.participants), providers.shape[2]), default)
    with expecting_numbers(reserve):
        if isinstance(given, pd.DataFrame):
            table = by_snapshot(reserve, layout.window, field, given)
            values[named_owners(layout, reserve, field, table.columns)] = table.to_numpy(float).T
        elif isinstance(given, Mapping | pd.Series):
            column = np.array(list(dict(given).values()), dtype=float)[:, None]
            values[named_owners(layout, reserve, field, given.keys())] = column
        elif given is not None:
            values[:] = float(given)
    if not (np.isfinite(values) | (values == default)).all():
        raise refusal(reserve, f"{field} must be finite, and never NaN")
    return values[providers.owner]
