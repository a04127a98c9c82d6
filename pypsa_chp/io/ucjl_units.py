"""UnitCommitment.jl's generators, storage and flexible loads, as PyPSA's attributes.

The meaning is that of the package's code: the repairs that it makes on reading, and the rows of its
default formulation. The file's costs are per time step, and PyPSA's per hour.
"""

import math
from itertools import accumulate

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.io.components import Attributes, CostCurve, start_up_columns
from pypsa_chp.io.ucjl_format import COSTS, OUTPUTS, UcjlObject
from pypsa_chp.network.model import file_rules
from pypsa_chp.tolerances import FEASIBILITY, STORED, TIGHT

RAMPS = ("Ramp up", "Ramp down", "Startup", "Shutdown")

# UnitCommitment.jl's own tolerances.
SLOPE_TOLERANCE = 1e-5  # per MW: a curve whose slopes fall by no more counts as convex
MINIMUM_TOLERANCE = 1e-7  # MW: a minimum output that changes by less counts as constant
OFF_TOLERANCE = 1e-3  # MW: the largest initial output of a unit that is off


def thermal(unit: UcjlObject) -> tuple[Attributes, CostCurve | None]:
    """Return a thermal unit's attributes, and its cost curve if that has several segments."""
    outputs, costs = _points(unit)
    least, most = outputs[0], outputs[-1]
    size = float(most.max())
    slopes, breakpoints = _segments(unit, outputs, costs)
    attributes = {
        "p_nom": size,
        "p_min_pu": least / (size or 1),
        "p_max_pu": most / size if size else 1.0,
        "marginal_cost": slopes[0] / unit.hours,
        "stand_by_cost": (costs[0] - slopes[0] * least) / unit.hours,
    }
    attributes |= _commitment(unit)
    attributes |= _ramps(unit, least, size, attributes["p_init"])
    curve = (breakpoints / size, slopes[:, 0] / unit.hours) if len(breakpoints) else None
    return attributes, curve


def _points(unit: UcjlObject) -> tuple[Array, Array]:
    """Return the cost curve's outputs in MW and costs per step, each by (point, time step)."""
    if not 0 < len(unit.offer_steps(OUTPUTS)) == len(unit.offer_steps(COSTS)):
        raise unit.error(
            f"{OUTPUTS!r} and {COSTS!r} must have the same number of points, 1 or more"
        )
    outputs, costs = (
        np.array([unit.as_series(point, key, least) for point in unit.offer_steps(key)])
        for key, least in ((OUTPUTS, 0.0), (COSTS, -math.inf))
    )
    if (np.diff(outputs, axis=0) < -FEASIBILITY).any():
        raise unit.error(f"the points of {OUTPUTS!r} must not fall")
    return outputs, costs


def _segments(unit: UcjlObject, outputs: Array, costs: Array) -> tuple[Array, Array]:
    """Return the slopes per MW and step by (segment, time step), and the inner breakpoints in MW.

    Segments that never have a width are dropped. A curve of several segments is static in PyPSA, so
    its slopes and inner breakpoints must not vary in time.
    """
    is_wide = np.diff(outputs, axis=0) > TIGHT
    is_used = np.any(is_wide, axis=1)
    if not is_used.any():
        return np.zeros((1, unit.periods)), np.zeros(0)
    slopes = np.where(is_wide, _convex_slopes(unit, outputs, costs), np.nan)[is_used]
    if len(slopes) == 1:
        return np.nan_to_num(slopes), np.zeros(0)
    breakpoints, slope = outputs[1:][is_used][:-1], np.nanmin(slopes, axis=1, keepdims=True)
    slope_varies = slopes - slope > TIGHT * (1 + np.abs(slope))
    if np.ptp(breakpoints, axis=1).max() > TIGHT or slope_varies.any():
        raise unit.error(
            "a cost curve of several segments may vary in time only at its ends and by a constant, "
            f"so this {OUTPUTS!r} cannot be priced"
        )
    rising = np.maximum.accumulate(slope)
    # A slope can still fall between segments that never have a width in the same time step.
    if (rising - slope > SLOPE_TOLERANCE).any():
        raise unit.error(f"the slopes of {COSTS!r} vary in time, so it cannot be priced")
    return rising.repeat(unit.periods, axis=1), breakpoints[:, 0]


def _convex_slopes(unit: UcjlObject, outputs: Array, costs: Array) -> Array:
    """Return the slopes by (segment, time step), each raised to the greatest one before it.

    As in UnitCommitment.jl, a repeated point makes a segment of slope 0. If the two costs differ,
    its slope is infinite.
    """
    widths, rises = np.diff(outputs, axis=0), np.diff(costs, axis=0)
    is_wide = widths > TIGHT
    vertical = np.where(np.abs(rises) > STORED, np.copysign(np.inf, rises), 0.0)
    given = np.divide(rises, widths, out=vertical, where=is_wide)
    slopes = np.maximum.accumulate(given)
    if np.isinf(slopes[is_wide]).any():
        raise unit.error(
            f"{COSTS!r} jumps where two points of {OUTPUTS!r} are equal. Remove one of them"
        )
    if (slopes[is_wide] - given[is_wide] > SLOPE_TOLERANCE).any():
        unit.repairs.append("a falling slope of the cost curve is raised to the one before")
    return slopes


def _commitment(unit: UcjlObject) -> Attributes:
    """Return the minimum times, initial state, start-up costs and any fixed status."""
    up, down = unit.duration("Minimum uptime (h)", 1), unit.duration("Minimum downtime (h)", 1)
    key = "Initial status (h)"  # the time on so far, or minus the time off
    before, power = unit.duration(key, least=-math.inf), unit.scalar("Initial power (MW)")
    if before == 0 or (before < 0 and power > OFF_TOLERANCE):
        raise unit.error(f"{key!r} must be positive, or negative with an 'Initial power (MW)' of 0")
    attributes = {
        "min_up_time": up,
        "min_down_time": down,
        "up_time_before": max(before, 0),
        "down_time_before": max(-before, 0),
        "p_init": power if before > 0 else np.nan,
        **_start_up_categories(unit, max(up, 1), max(down, 1)),
    }
    must_run, status = unit.flags("Must run?", 0) > 0, unit.flags("Commitment status", np.nan)
    if (must_run & (status == 0)).any():
        raise unit.error("'Commitment status' is false where 'Must run?' is true")
    status[must_run] = 1.0
    if before > 0 and (status == 1).all():  # a long minimum up time says this in PyPSA's terms
        attributes |= {"min_up_time": unit.periods + 1, "up_time_before": 1}
    elif not np.isnan(status).all():
        attributes[file_rules.FIXED_STATUS] = status
    return attributes


def _start_up_categories(unit: UcjlObject, min_up: int, min_down: int) -> Attributes:
    """Return the columns of the start-up categories. The minimum times are in time steps."""
    delays, prices = "Startup delays (h)", "Startup costs ($)"
    given_lags = [unit.as_steps(delay, delays) for delay in unit.offer_steps(delays, [1])]
    given_costs = [
        unit.as_number(cost, repr(prices), 0.0) for cost in unit.offer_steps(prices, [0.0])
    ]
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


def _ramps(unit: UcjlObject, least: Array, size: float, before: float) -> Attributes:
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
    is_steady = np.abs(np.diff(least, prepend=least[0])) < MINIMUM_TOLERANCE
    starts = np.minimum(np.where(is_steady, least + up, np.inf), min(start, size))
    # Before a stop, the ramp down limits output plus reserve, and the shut-down limit output alone.
    stops_with_reserve = np.minimum(np.where(is_steady, least + down, stop), widest)
    stops = np.minimum(stops_with_reserve, stop)

    # PyPSA's rows also bind in reverse: a stop needs an output of the start-up limit less the ramp
    # up, and a start one of the shut-down limit less the ramp down.
    above_minimum = np.maximum(starts[1:] - up - least[:-1], (stops - down - least)[1:])
    if (above_minimum > STORED).any():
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
    if (stops_with_reserve > stops).any():
        limits[file_rules.SHUT_DOWN_HEADROOM] = stops_with_reserve - stops
    return {name: mw / size for name, mw in limits.items()}


def can_exceed_ramp_down(attributes: Attributes) -> bool:
    """Tell whether a unit's maximum output is ever more than a ramp down above its next minimum."""
    if "ramp_limit_down" not in attributes:
        return False
    fall = attributes["p_max_pu"][:-1] - attributes["p_min_pu"][1:] - attributes["ramp_limit_down"]
    return bool((fall * attributes["p_nom"] > FEASIBILITY).any())


def without_commitment(least: Array, most: Array, cost: Array) -> Attributes:
    """Return a generator's attributes from its limits in MW and cost per MWh, each by time step."""
    size = float(np.abs([least, most]).max())
    p_min_pu, p_max_pu = least / (size or 1), most / (size or 1)
    return {"p_nom": size, "p_min_pu": p_min_pu, "p_max_pu": p_max_pu, "marginal_cost": cost}


def profiled(unit: UcjlObject) -> Attributes:
    """Return the attributes of a profiled unit, such as a wind farm."""
    least = unit.over_time("Minimum power (MW)", 0.0, -math.inf)
    most = unit.over_time("Maximum power (MW)", least=-math.inf)
    if (least > most).any():
        raise unit.error("'Minimum power (MW)' is above 'Maximum power (MW)'")
    cost = unit.over_time("Cost ($/MW)", least=-math.inf)
    return without_commitment(least, most, cost / unit.hours)


def flexible_load(load: UcjlObject) -> Attributes:
    """Return a price-sensitive load as the attributes of a generator with negative output."""
    demand = load.over_time("Demand (MW)")
    revenue = load.over_time("Revenue ($/MW)", least=-math.inf)
    return without_commitment(-demand, np.zeros(load.periods), revenue / load.hours)


def storage(unit: UcjlObject) -> Attributes:
    """Return a StorageUnit's attributes, with the further columns that `file_rules` applies."""
    lowest = unit.over_time("Minimum level (MWh)", 0.0)
    highest = unit.over_time("Maximum level (MWh)")
    lowest[-1] = max(lowest[-1], unit.scalar("Last period minimum level (MWh)", lowest[-1]))
    highest[-1] = min(highest[-1], unit.scalar("Last period maximum level (MWh)", highest[-1]))
    into = unit.over_time("Charge efficiency", 1.0)
    out = unit.over_time("Discharge efficiency", 1.0)
    loss = unit.over_time("Loss factor", 0.0)
    if np.max([into, out, loss]) > 1 or not out.all():
        raise unit.error(
            "efficiencies and 'Loss factor' must be at most 1, and 'Discharge efficiency' above 0"
        )
    charge, discharge = (unit.over_time(f"Maximum {a} rate (MW)") for a in ("charge", "discharge"))
    size = float(max(charge.max(), discharge.max())) or 1.0
    charge_cost = unit.over_time("Charge cost ($/MW)", least=-math.inf) / unit.hours
    discharge_cost = unit.over_time("Discharge cost ($/MW)", least=-math.inf) / unit.hours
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
