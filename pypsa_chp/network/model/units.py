"""Read committable units from a network, with the meaning that PyPSA's rows give their data.

This restates PyPSA's `define_operational_constraints_for_committables` and
`define_ramp_limit_constraints`, and must follow any change in them. A unit whose rows `Units`
cannot express exactly is left out, and keeps PyPSA's rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.hull.start_up_categories import StartUpCategories
from pypsa_chp.hull.units import Units
from pypsa_chp.network import versions
from pypsa_chp.network.components import RAMPS
from pypsa_chp.network.data.start_up_costs import read_categories
from pypsa_chp.network.state.initial import dispatch_before, unit_history
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING, STORED


@dataclass(frozen=True)
class Committables:
    """The committable units of one component that `Units` can describe."""

    component: str
    index: Array  # positions among the component's names
    units: Units  # one for each (scenario, entry of `index`), in that order
    complete: Array  # like `index`: the unit has no side constraints or costs beyond `units`

    def take(self, chosen: Array) -> Committables:
        """Keep the units in a mask over `index`, in all scenarios."""
        if chosen.all():
            return self
        scenarios = len(self.units) // max(len(self.index), 1)
        units = self.units.take(np.tile(chosen, scenarios))
        return Committables(self.component, self.index[chosen], units, self.complete[chosen])


def read_curves(window: Window, component: str) -> tuple[Array, Array, Array]:
    """Return the breakpoints, the slopes and the convexity of the piecewise marginal costs.

    Breakpoints are per unit of capacity, over (name, segment + 1), and padded with segments of no
    width. Slopes are per MWh, over (name, segment). Both are zero for a name without a convex
    curve. The flags by name count one without any curve as convex.
    """
    names = window.names(component)
    curved = window.has_curve(component, "marginal_cost")
    if not curved.any():
        return np.zeros((len(names), 2)), np.zeros((len(names), 1)), np.ones(len(names), dtype=bool)
    frame = versions.curves(window.n.c[component])["marginal_cost"]
    axis = next(a for a in frame.columns.unique("attribute") if a != "marginal_cost")
    points, costs = (
        frame.xs(a, level="attribute", axis=1).reindex(columns=names).to_numpy(dtype=float).T
        for a in (axis, "marginal_cost")
    )
    given = ~np.isnan(points) & ~np.isnan(costs)
    count = given.sum(axis=1)
    padded = np.minimum(np.arange(max(given.shape[1], 2)), np.maximum(count - 1, 0)[:, None])
    points, costs = (np.take_along_axis(a, padded, axis=1) for a in (points, costs))
    slopes = costs[:, 1:]  # PyPSA gives each segment the marginal cost at its upper end
    rising = (np.diff(points) > 0).sum(axis=1) == count - 1
    noise = ROUNDING * np.maximum(np.abs(slopes[:, 1:]), 1.0)
    convex = (count > 1) & rising & (np.diff(slopes) >= -noise).all(axis=1)
    usable = (curved & convex)[:, None]
    return np.where(usable, points, 0.0), np.where(usable, slopes, 0.0), convex | ~curved


def _ramp_limits(window: Window, component: str, running: str, switching: str) -> list[Array]:
    """Return one direction's ramp limits in MW, while running and at a start or stop.

    PyPSA takes a limit that is not set as 1 per unit. It writes no row if neither is set, nor from
    one investment period to the next. Both limits are infinite there.
    """
    limits = [window.series(component, f"ramp_limit_{a}") for a in (running, switching)]
    absent = np.isnan(limits[0]) & np.isnan(limits[1])
    if window.snapshots.nlevels > 1:
        periods = window.snapshots.get_level_values("period")
        absent[..., 1:] |= periods[1:] != periods[:-1]
    nominal = window.static(component, "p_nom")[..., None]
    return [np.where(absent, np.inf, np.where(np.isnan(a), 1, a) * nominal) for a in limits]


def _costs(window: Window, component: str, committable: Array) -> dict[str, Array]:
    """Return the cost fields of `Units` over (scenario, name, snapshot), weighted as by PyPSA.

    Costs of starts and stops carry only the scenario's probability, not the snapshot's weighting.
    """
    probability = window.probability[:, None, None]
    curved = window.has_curve(component, "marginal_cost")[:, None]
    linear = np.where(curved, 0.0, window.series(component, "marginal_cost"))
    weight = np.broadcast_to(probability * window.weighting, linear.shape)
    costs = {
        "weight": weight,
        "linear": weight * linear,
        "quadratic": weight * window.series(component, "marginal_cost_quadratic"),
        "stand_by": weight * window.series(component, "stand_by_cost"),
    }
    for name, attribute in (("start_cost", "start_up_cost"), ("stop_cost", "shut_down_cost")):
        cost = window.series(component, attribute)
        # PyPSA leaves such a cost out of the objective if it sums to zero over all committables.
        costs[name] = probability * cost * (cost[:, committable].sum() != 0)
    return costs


@np.errstate(invalid="ignore")
def read_units(window: Window, component: str) -> Committables:
    """Describe the committables of fixed size that are active throughout the window.

    Set points, the range of the cost curve, the first ramp and minimum times from before the window
    are all folded into the limits on output and into `may_run` and `may_idle`.
    """
    count, active = len(window.positions), window.active(component)
    committable = window.flagged(component, "committable") & active.any(axis=(0, 2))
    nominal = window.static(component, "p_nom").astype(float)[..., None]
    lower = floor = window.series(component, "p_min_pu") * nominal
    upper = capacity = window.series(component, "p_max_pu") * nominal
    # By (scenario, name): whether `Units` can express the unit. Each step below adds conditions.
    regular = (active & np.isfinite(lower) & np.isfinite(upper)).all(axis=2)

    # Output must lie on the cost curve and meet `p_set`. A set point other than 0 forbids idling.
    points, slopes, convex = read_curves(window, component)
    breakpoints = points * np.where(np.isfinite(nominal), nominal, 0.0)
    curved = (window.has_curve(component, "marginal_cost") & convex)[:, None]
    lower = np.where(curved, np.maximum(lower, breakpoints[..., :1]), lower)
    upper = np.where(curved, np.minimum(upper, breakpoints[..., -1:]), upper)
    set_point = window.series(component, "p_set")
    lower, upper = np.fmax(lower, set_point), np.fmin(upper, set_point)
    may_idle = ~(np.abs(set_point) > FEASIBILITY)

    # Minimum times. Stored statuses must be whole, and must themselves obey those still running.
    min_up = np.maximum(window.static(component, "min_up_time").astype(float), 1.0)
    min_down = np.maximum(window.static(component, "min_down_time").astype(float), 1.0)
    regular &= (min_up % 1 == 0) & (min_down % 1 == 0)
    history = unit_history(window, component)
    was_running = history.ramp_status > 0.5
    regular &= history.is_consistent & (np.abs(history.ramp_status - was_running) <= STORED)
    was_on = history.status > 0.5
    must_run, must_idle = (
        np.arange(count) < a[..., None] for a in (history.up_left, history.down_left)
    )
    may_idle &= ~must_run

    ramp_up, start_ramp = _ramp_limits(window, component, "up", "start_up")
    ramp_down, stop_ramp = _ramp_limits(window, component, "down", "shut_down")
    ramps = ramp_up, start_ramp, ramp_down, stop_ramp
    regular &= np.all([(a >= 0).all(axis=2) for a in ramps], axis=0)
    regular &= np.all([~np.isinf(window.series(component, a)).any(axis=2) for a in RAMPS], axis=0)
    before = dispatch_before(window, component, was_running)
    regular &= was_running | ~(np.abs(before) > STORED)
    # The first snapshot's ramps start from a known output, so they are plain limits. PyPSA's rows
    # also bind in reverse: a start needs p >= stop - down, and a stop needs before >= start - up.
    up, start, down, stop = (np.where(np.isnan(before), np.inf, a[..., 0]) for a in ramps)
    deployed_upper, deployed_lower = capacity.copy(), floor.copy()
    for top, bottom in ((upper, lower), (deployed_upper, deployed_lower)):
        top[..., 0] = np.fmin(top[..., 0], np.where(was_running, before + up, start))
        bottom[..., 0] = np.fmax(bottom[..., 0], np.where(was_running, before - down, stop - down))
    cannot_stop = (before > stop + FEASIBILITY) | (before < start - up - FEASIBILITY)
    may_idle[..., 0] &= ~(was_running & cannot_stop)
    for ramp in ramps:
        ramp[..., 0] = np.inf

    costs = _costs(window, component, committable)
    regular &= ((costs["start_cost"] >= 0) & (costs["stop_cost"] >= 0)).all(axis=2)
    regular &= ((costs["weight"] >= 0) & (costs["quadratic"] >= 0)).all(axis=2)
    for attribute in ("p_nom_extendable", "p_nom_mod", "maintainable"):
        regular &= ~window.flagged(component, attribute)
    index = np.flatnonzero(committable & regular.all(axis=0))
    arrays = costs | {
        "lower": np.minimum(lower, upper),
        "upper": upper,
        "capacity": capacity,
        "floor": floor,
        "deployed_upper": deployed_upper,
        "deployed_lower": deployed_lower,
        "ramp_up": ramp_up,
        "ramp_down": ramp_down,
        "start_ramp": start_ramp,
        "stop_ramp": stop_ramp,
        "may_run": ~must_idle & (lower <= upper + FEASIBILITY),
        "may_idle": may_idle,
        "min_up": np.minimum(min_up, count + 1).astype(np.int64),
        "min_down": np.minimum(min_down, count + 1).astype(np.int64),
        "initially_on": was_on,
        "breakpoints": breakpoints,
        "slopes": np.broadcast_to(slopes, (len(nominal), *slopes.shape)),
    }
    categories = read_categories(window, component, was_on)
    categories = categories.take(_in_each_scenario(window, component, index))
    units = Units(
        lags=categories.lags,
        surcharge=categories.surcharge,
        time_off=categories.time_off,
        **{k: a[:, index].reshape(-1, *a.shape[2:]) for k, a in arrays.items()},
    )
    complete = convex & ~_has_side_constraints(window, component)
    return Committables(component, index, units, complete[index])


def _in_each_scenario(window: Window, component: str, index: Array) -> Array:
    """Return the positions of these names in an axis that runs over (scenario, name)."""
    first = np.arange(len(window.probability)) * len(window.names(component))
    return np.add.outer(first, index).ravel()


def read_lagged(window: Window, component: str) -> tuple[Array, StartUpCategories]:
    """Return the positions of the units with start-up costs by time off, and their categories.

    Unlike `read_units`, this covers every committable that is active at some time.
    """
    active = window.active(component)
    was_on = np.nan_to_num(unit_history(window, component).status) * active[..., 0]
    is_whole = np.abs(was_on - np.round(was_on)) <= STORED
    categories = read_categories(window, component, np.where(is_whole, np.round(was_on), was_on))
    has_lags = (categories.longest > 0).reshape(was_on.shape) & active.any(axis=2)
    index = np.flatnonzero(has_lags.any(axis=0))
    return index, categories.take(_in_each_scenario(window, component, index))


def _has_side_constraints(window: Window, component: str) -> Array:
    """Flag, by name, the units with an energy budget or a piecewise efficiency."""
    c, more = window.n.c[component], np.zeros(len(window.names(component)), dtype=bool)
    for attribute in versions.curves(c):
        if attribute not in ("marginal_cost", "capital_cost"):
            more |= window.has_curve(component, attribute)
    for attribute in ("e_sum_min", "e_sum_max"):
        if attribute in c.static:
            more |= np.isfinite(window.static(component, attribute).astype(float)).any(axis=0)
    return more
