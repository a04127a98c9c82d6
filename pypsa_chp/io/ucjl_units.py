"""UnitCommitment.jl's generators, storage and flexible loads, as PyPSA's attributes.

The meaning is that of the package's code: the repairs that it makes on reading, and the rows of its
default formulation. The file's costs are per time step, and PyPSA's per hour.
"""

from __future__ import annotations

import math
from itertools import accumulate
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.io.components import Curve, start_up_columns
from pypsa_chp.io.ucjl_format import Entry
from pypsa_chp.network.model import file_rules
from pypsa_chp.tolerances import FEASIBILITY, STORED, TIGHT

OUTPUTS, COSTS = "Production cost curve (MW)", "Production cost curve ($)"
RAMPS = ("Ramp up", "Ramp down", "Startup", "Shutdown")
CONVEX = 1e-5  # the dip of a slope that UnitCommitment.jl lets pass, per MW
STEADY = 1e-7  # MW by which a minimum output may change, and count as constant there
OFF = 1e-3  # MW that it allows a unit which is off before the horizon

Attributes = dict[str, Any]  # numbers, or arrays over the time steps


def thermal(unit: Entry) -> tuple[Attributes, Curve | None]:
    outputs, costs = _points(unit)
    least, most = outputs[0], outputs[-1]
    size = float(most.max())
    slopes, kinks = _segments(unit, outputs, costs)
    attributes = {
        "p_nom": size,
        "p_min_pu": least / (size or 1),
        "p_max_pu": most / size if size else 1.0,
        "marginal_cost": slopes[0] / unit.hours,
        "stand_by_cost": (costs[0] - slopes[0] * least) / unit.hours,
    }
    attributes |= _commitment(unit)
    attributes |= _ramps(unit, least, size, attributes["p_init"])
    return attributes, (kinks / size, slopes[:, 0] / unit.hours) if len(kinks) else None


def _points(unit: Entry) -> tuple[Array, Array]:
    """Return the outputs and the costs of the curve, by (point, time step)."""
    outputs, costs = (
        np.array([unit.spread(point, key, least) for point in unit.listed(key)])
        for key, least in ((OUTPUTS, 0.0), (COSTS, -math.inf))
    )
    if not len(outputs) or len(outputs) != len(costs):
        raise unit.error(
            f"{OUTPUTS!r} and {COSTS!r} must have the same number of points, 1 or more"
        )
    if (np.diff(outputs, axis=0) < -FEASIBILITY).any():
        raise unit.error(f"the points of {OUTPUTS!r} must not fall")
    return outputs, costs


def _segments(unit: Entry, outputs: Array, costs: Array) -> tuple[Array, Array]:
    """Return the slopes by (segment, time step), and the outputs at which they change."""
    is_wide = np.diff(outputs, axis=0) > TIGHT
    is_used = np.any(is_wide, axis=1)
    if not is_used.any():
        return np.zeros((1, unit.periods)), np.zeros(0)
    slopes = np.where(is_wide, _convex_slopes(unit, outputs, costs), np.nan)[is_used]
    if len(slopes) == 1:
        return np.nan_to_num(slopes), np.zeros(0)
    kinks, slope = outputs[1:][is_used][:-1], np.nanmin(slopes, axis=1, keepdims=True)
    if np.ptp(kinks, axis=1).max() > TIGHT or (slopes - slope > TIGHT * (1 + np.abs(slope))).any():
        raise unit.error(
            "a cost curve of several segments may vary in time only at its ends and by a constant, "
            f"so this {OUTPUTS!r} cannot be priced"
        )
    rising = np.maximum.accumulate(slope)
    if (rising - slope > CONVEX).any():  # segments that never have a width in the same time step
        raise unit.error(f"the slopes of {COSTS!r} vary in time, so it cannot be priced")
    return rising.repeat(unit.periods, axis=1), kinks[:, 0]


def _convex_slopes(unit: Entry, outputs: Array, costs: Array) -> Array:
    """Return the slopes by (segment, time step), each raised to the greatest one before it.

    As in UnitCommitment.jl, a repeated point makes a segment of slope 0. If the two costs differ,
    its slope is infinite.
    """
    widths, rises = np.diff(outputs, axis=0), np.diff(costs, axis=0)
    is_wide = widths > TIGHT
    upright = np.where(np.abs(rises) > STORED, np.copysign(np.inf, rises), 0.0)
    given = np.divide(rises, widths, out=upright, where=is_wide)
    slopes = np.maximum.accumulate(given)
    if np.isinf(slopes[is_wide]).any():
        raise unit.error(
            f"{COSTS!r} jumps where two points of {OUTPUTS!r} are equal. Remove one of them"
        )
    if (slopes[is_wide] - given[is_wide] > CONVEX).any():
        unit.repairs.append("a falling slope of the cost curve is raised to the one before")
    return slopes


def _commitment(unit: Entry) -> Attributes:
    up, down = (
        unit.steps(unit.value(key, 1), key)
        for key in ("Minimum uptime (h)", "Minimum downtime (h)")
    )
    key = "Initial status (h)"
    before, power = unit.steps(unit.value(key), key, -math.inf), unit.scalar("Initial power (MW)")
    if before == 0 or (before < 0 and power > OFF):
        raise unit.error(f"{key!r} must be positive, or negative with an 'Initial power (MW)' of 0")
    attributes = {
        "min_up_time": up,
        "min_down_time": down,
        "up_time_before": max(before, 0),
        "down_time_before": max(-before, 0),
        "p_init": power if before > 0 else np.nan,
        **_starts(unit, max(up, 1), max(down, 1)),
    }
    must_run, status = unit.flags("Must run?", 0) > 0, unit.flags("Commitment status", np.nan)
    if (must_run & (status == 0)).any():
        raise unit.error("'Commitment status' is false where 'Must run?' is true")
    status[must_run] = 1.0
    if before > 0 and (status == 1).all():  # this needs no rule of its own
        attributes |= {"min_up_time": unit.periods + 1, "up_time_before": 1}
    elif not np.isnan(status).all():
        attributes[file_rules.FIXED_STATUS] = status
    return attributes


def _starts(unit: Entry, min_up: int, min_down: int) -> Attributes:
    """Return the columns of the start-up costs. The minimum times are in time steps."""
    delays, prices = "Startup delays (h)", "Startup costs ($)"
    given_lags = [unit.steps(delay, delays) for delay in unit.listed(delays, [1])]
    given_costs = [unit.checked(cost, repr(prices), 0.0) for cost in unit.listed(prices, [0.0])]
    if not given_lags or len(given_lags) != len(given_costs):
        raise unit.error(f"{delays!r} and {prices!r} must have the same length, 1 or more")
    lags = list(accumulate(given_lags, lambda previous, lag: max(lag, previous + 1)))
    costs = list(accumulate(given_costs, max))
    if lags != given_lags:
        unit.repairs.append("a start-up delay that does not rise is set one step after the last")
    if costs != given_costs:
        unit.repairs.append("a falling start-up cost is raised to the one before")
    if lags[0] > min_down and costs[0] < costs[-1]:
        # A start sooner than the first delay fits no category, so it pays for the coldest. But the
        # package lets any earlier stop choose the category, which time off alone cannot express.
        warm_until = lags[costs.index(costs[-1])]
        if min_down + min_up + min_down < warm_until:
            raise unit.error(
                f"the first of {delays!r} must not exceed 'Minimum downtime (h)' in a unit that "
                "can stop twice within its delays, since a start's cost then depends on both stops"
            )
        lags, costs = [min_down, *lags], [costs[-1], *costs]
    return start_up_columns(lags, costs)


def _ramps(unit: Entry, least: Array, size: float, before: float) -> Attributes:
    """Return the limits on ramps, starts and stops, per unit of `size`.

    `least` is the minimum output by time step, and `before` the initial output, or NaN if the unit
    was off. The package's default rows are those of Morales-España, Latorre and Ramos (2013), which
    ramp the output above the minimum. So the ordinary limits hold in starts and stops too, except
    in a time step in which that minimum changes.
    """
    up, down, start, stop = (unit.scalar(f"{a} limit (MW)", math.inf) for a in RAMPS)
    if start < least.max():
        unit.repairs.append("a start-up limit below the minimum output is raised to it")
        start = float(least.max())
    widest = float(np.fmax(size, before))
    if not size or min(up, down, start, stop) >= widest:
        return {}
    up, down = min(up, widest), min(down, widest)
    is_steady = np.abs(np.diff(least, prepend=least[0])) < STEADY
    starts = np.minimum(np.where(is_steady, least + up, np.inf), min(start, size))
    # Before a stop, the ramp down limits output plus reserve, and the shut-down limit output alone.
    with_reserve = np.minimum(np.where(is_steady, least + down, stop), widest)
    stops = np.minimum(with_reserve, stop)

    # PyPSA's rows also bind in reverse: a stop needs an output of the start-up limit less the ramp
    # up, and a start one of the shut-down limit less the ramp down.
    if (np.maximum(starts[1:] - up - least[:-1], (stops - down - least)[1:]) > STORED).any():
        raise unit.error(
            f"a first point of {OUTPUTS!r} that varies in time can be priced with ramp limits only "
            "if the start-up and shut-down limits are within one ramp of it"
        )
    if math.isnan(before):  # only a unit that was on has a ramp into the first time step
        starts[0] = min(start, size)
    elif before + up < least[0] - STORED:
        raise unit.error(
            "'Initial power (MW)' is more than 'Ramp up limit (MW)' below the minimum output, "
            "which leaves the unit no schedule"
        )
    elif before + up < starts[0] - STORED:  # it cannot start there, so this only frees its stop
        starts[0] = before + up
    limits: Attributes = {
        "ramp_limit_up": up,
        "ramp_limit_down": down,
        "ramp_limit_start_up": starts,
        "ramp_limit_shut_down": stops,
    }
    if (with_reserve > stops).any():
        limits[file_rules.SHUT_DOWN_HEADROOM] = with_reserve - stops
    return {name: mw / size for name, mw in limits.items()}


def can_exceed_ramp_down(attributes: Attributes) -> bool:
    """Tell whether a thermal unit's output plus reserve can be over one ramp down from its next."""
    if "ramp_limit_down" not in attributes:
        return False
    fall = attributes["p_max_pu"][:-1] - attributes["p_min_pu"][1:] - attributes["ramp_limit_down"]
    return bool((fall * attributes["p_nom"] > FEASIBILITY).any())


def between(least: Array, most: Array, cost: Array) -> Attributes:
    """Describe a generator without commitment by its limits in MW."""
    size = float(np.abs([least, most]).max())
    return {
        "p_nom": size,
        "p_min_pu": least / (size or 1),
        "p_max_pu": most / (size or 1),
        "marginal_cost": cost,
    }


def profiled(unit: Entry) -> Attributes:
    least = unit.over_time("Minimum power (MW)", 0.0, -math.inf)
    most = unit.over_time("Maximum power (MW)", least=-math.inf)
    if (least > most).any():
        raise unit.error("'Minimum power (MW)' is above 'Maximum power (MW)'")
    return between(least, most, unit.over_time("Cost ($/MW)", least=-math.inf) / unit.hours)


def flexible_load(load: Entry) -> Attributes:
    demand, revenue = (
        load.over_time("Demand (MW)"),
        load.over_time("Revenue ($/MW)", least=-math.inf),
    )
    return between(-demand, np.zeros(load.periods), revenue / load.hours)


def storage(unit: Entry) -> Attributes:
    lowest, highest = (
        unit.over_time("Minimum level (MWh)", 0.0),
        unit.over_time("Maximum level (MWh)"),
    )
    lowest[-1] = max(lowest[-1], unit.scalar("Last period minimum level (MWh)", lowest[-1]))
    highest[-1] = min(highest[-1], unit.scalar("Last period maximum level (MWh)", highest[-1]))
    into, out, loss = shares = [
        unit.over_time(key, default)
        for key, default in (
            ("Charge efficiency", 1.0),
            ("Discharge efficiency", 1.0),
            ("Loss factor", 0.0),
        )
    ]
    if np.max(shares) > 1 or not out.all():
        raise unit.error(
            "efficiencies and 'Loss factor' must be at most 1, and 'Discharge efficiency' above 0"
        )
    charge, discharge = (unit.over_time(f"Maximum {a} rate (MW)") for a in ("charge", "discharge"))
    size = float(max(charge.max(), discharge.max())) or 1.0
    charge_cost, discharge_cost = (
        unit.over_time(f"{a} cost ($/MW)", least=-math.inf) / unit.hours
        for a in ("Charge", "Discharge")
    )
    return {
        "p_nom": size,
        "p_min_pu": -charge / size,
        "p_max_pu": discharge / size,
        "max_hours": highest.max() / size,
        "marginal_cost": discharge_cost,
        "efficiency_store": into,
        "efficiency_dispatch": out,
        "standing_loss": 1 - (1 - loss) ** (1 / unit.hours),
        # PyPSA spares the initial level the first snapshot's loss.
        "state_of_charge_initial": unit.scalar("Initial level (MWh)", 0.0) * (1 - loss[0]),
        file_rules.LEVEL_MIN: lowest,
        file_rules.LEVEL_MAX: highest,
        file_rules.CHARGE_COST: charge_cost,
        file_rules.CHARGE_MIN: unit.over_time("Minimum charge rate (MW)", 0.0),
        file_rules.DISCHARGE_MIN: unit.over_time("Minimum discharge rate (MW)", 0.0),
        file_rules.ONE_WAY: 1 - unit.flags("Allow simultaneous charging and discharging", 1),
    }
