"""Read start-up costs that depend on the time off, for which PyPSA has no attributes.

PyPSA's `start_up_cost` is the cost of the hottest start. Each further pair of columns, from
`start_up_lag2` and `start_up_cost2` on, is a step: a start after at least that many snapshots off
has that cost. Its surcharge is what it costs beyond the hottest start.
"""

from __future__ import annotations

import re

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.hull.start_up_categories import NEVER, StartUpCategories
from pypsa_chp.network.components import COMMITTABLE
from pypsa_chp.network.data.solution import has_statuses, statuses_before, stored_values
from pypsa_chp.network.window import Window

_STEP_COLUMN = re.compile(r"start_up_(?:lag|cost(?=\d))(\d*)")


def _step_numbers(window: Window, component: str) -> list[str]:
    """Return the numbers with which the steps' columns end, rising; "" for a lag without one."""
    c = window.n.c[component]
    matches = (_STEP_COLUMN.fullmatch(str(name)) for name in (*c.static.columns, *c.dynamic))
    return sorted({match[1] for match in matches if match}, key=lambda text: int(text or 0))


def _numbers(window: Window, component: str, attribute: str) -> Array:
    """Read a column of committables, with NaN for all others."""
    values = window.checked_series(component, attribute)
    return np.where(window.flagged(component, "committable")[:, None], values, np.nan)


def read_steps(window: Window, component: str) -> tuple[Array, Array]:
    """Return the lags by (scenario, name, step), and the costs by (scenario, name, snapshot, step).

    Lags count snapshots. A unit with fewer steps than others is padded with the lag NEVER and the
    cost NaN. Steps that make no sense raise a `PricingError`.
    """
    names = window.names(component)
    shape = len(window.probability), len(names)
    lags, costs = np.zeros((*shape, 0)), np.zeros((*shape, len(window.snapshots), 0))
    previous = np.zeros(shape)

    def refuse(is_bad: Array | np.bool_, problem: str) -> None:
        if is_bad.any():
            raise PricingError(f"{component} '{names[np.nonzero(is_bad)[1][0]]}': {problem}.")

    for number in _step_numbers(window, component):
        lag_name, cost_name = f"start_up_lag{number}", f"start_up_cost{number}"
        series, cost = (_numbers(window, component, a) for a in (lag_name, cost_name))
        lag, has_lag = series[..., 0], ~np.isnan(series).all(axis=2)
        has_cost, is_finite = ~np.isnan(cost).all(axis=2), np.isfinite(cost).all(axis=2)
        if int(number or 0) < 2:
            is_set = has_lag | (has_cost & bool(number))
            refuse(is_set, f"{lag_name} is no step. After start_up_cost, the numbers begin with 2")
            continue
        varies = has_lag & (series != lag[..., None]).any(axis=2)
        refuse(varies, f"{lag_name} must not vary in time")
        is_invalid = has_lag & ~((lag >= 1) & (lag < NEVER) & (np.floor(lag) == lag))
        refuse(is_invalid, f"{lag_name} must be a whole number of snapshots, 1 or more, or NaN")
        refuse(lag <= previous, f"{lag_name} is not above the lag before it. The lags must rise")
        refuse(has_lag & ~is_finite, f"{lag_name} has no finite {cost_name}. Give both, or neither")
        refuse(has_cost & ~has_lag, f"{cost_name} has no {lag_name}. Give both, or neither")
        refuse(
            has_lag & window.flagged(component, "p_nom_mod"),
            f"{lag_name} cannot be priced for a modular unit, which has no one time off",
        )
        previous = np.fmax(previous, lag)
        lags = np.concatenate([lags, lag[..., None]], axis=2)
        costs = np.concatenate([costs, cost[..., None]], axis=3)
    most_steps = (~np.isnan(lags)).sum(axis=2).max(initial=0)
    order = np.argsort(lags, axis=2)[..., :most_steps]  # NaN sorts last
    lags = np.nan_to_num(np.take_along_axis(lags, order, axis=2), nan=NEVER).astype(np.int64)
    return lags, np.take_along_axis(costs, order[:, :, None, :], axis=3)


def longest_lag(window: Window, component: str) -> int:
    lags = read_steps(window.over(window.positions[:1]), component)[0]
    return int(lags[lags < NEVER].max(initial=0))


def _time_off(window: Window, component: str, most: int) -> Array:
    """Count, by (scenario, name), the snapshots off just before the window, up to `most`.

    A unit that is off in all stored results before the window adds its `down_time_before`.
    """
    stored = statuses_before(window, component, most + 1)
    off = np.logical_and.accumulate(~(stored > 0.5), axis=2).sum(axis=2)
    before = np.nan_to_num(window.static(component, "down_time_before").astype(float))
    return np.clip(off + (off == stored.shape[2]) * before, 0, most).astype(np.int64)


def read_categories(window: Window, component: str, was_on: Array) -> StartUpCategories:
    """Return the start-up categories with one unit for each (scenario, name), in that order.

    `was_on` is the status just before the window, over (scenario, name).
    """
    lags, costs = read_steps(window, component)
    hottest = window.series(component, "start_up_cost")[..., None]
    surcharge = np.nan_to_num(costs - hottest) * window.probability[:, None, None, None]
    time_off = _time_off(window, component, int(lags[lags < NEVER].max(initial=0)))
    min_down = np.nan_to_num(window.static(component, "min_down_time").astype(float))
    min_down = np.clip(min_down, 1, len(window.snapshots) + 1).astype(np.int64)
    arrays = lags, surcharge, time_off * (was_on < 0.5), was_on, min_down
    return StartUpCategories(*(a.reshape(was_on.size, *a.shape[2:]) for a in arrays))


def stored_surcharges(window: Window) -> Array:
    """Return what the stored starts cost beyond the hottest, in each of the window's snapshots."""
    whole = window.whole
    total = np.zeros(len(whole.snapshots))
    for component in COMMITTABLE:
        if _step_numbers(whole, component) and has_statuses(whole, component):
            status, start = (
                np.nan_to_num(stored_values(whole, component, a)).reshape(-1, len(total))
                for a in ("status", "start_up")
            )
            unknown = np.zeros((len(whole.probability), len(whole.names(component))))
            categories = read_categories(whole, component, unknown)
            total += (categories.surcharges(np.round(status)) * start).sum(axis=0)
    return total[window.positions]
