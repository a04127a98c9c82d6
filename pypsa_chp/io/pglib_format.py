"""The pglib-uc JSON format: its fields, checked, in MW and in the file's own terms."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits
from pypsa_chp.io.json_object import JsonObject

# The instances give outputs as sums of rounded decimals, so equal ones may differ by this, in MW.
SAME_OUTPUT = 1e-6


@dataclass(frozen=True)
class Thermal:
    """One thermal unit. `outputs` and `costs` are the points of its hourly cost curve."""

    minimum: float
    maximum: float
    ramp_up: float
    ramp_down: float
    ramp_start_up: float
    ramp_shut_down: float
    min_up_time: int
    min_down_time: int
    must_run: bool
    initially_on: bool
    initial_output: float
    time_up: int
    time_down: int
    start_up_lags: tuple[int, ...]  # hottest first
    start_up_costs: tuple[float, ...]
    outputs: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True)
class Renewable:
    """One renewable unit's output limits in each period."""

    minimum: np.ndarray
    maximum: np.ndarray


@dataclass(frozen=True)
class Instance:
    """A whole file."""

    demand: np.ndarray
    reserves: np.ndarray
    thermal: dict[str, Thermal]
    renewable: dict[str, Renewable]


def parse(path: Path, content: Any) -> Instance:
    """Read a file's content, or raise an error that names the unit and the field at fault."""
    if not isinstance(content, dict) or "thermal_generators" not in content:
        raise PricingError(f"{path} is not a pglib-uc instance: it has no 'thermal_generators'.")
    file = JsonObject(content, str(path))
    known = {"time_periods", "demand", "reserves", "thermal_generators", "renewable_generators"}
    for key in content.keys() - known:
        if (meant := key.strip().lower().replace(" ", "_")) in known:
            raise file.error(f"{key!r} must be spelled {meant!r}")
    periods = file.whole("time_periods")
    thermal, renewable = (
        file.named(f"{a}_generators", "generator") for a in ("thermal", "renewable")
    )
    if not periods or not (thermal or renewable):
        raise file.error("there must be at least one time period and one generator")
    if shared := thermal.keys() & renewable.keys():
        raise file.error(f"{min(shared)!r} names both a thermal and a renewable generator")
    limits.check_extent(path, len(thermal) + len(renewable), periods)
    return Instance(
        demand=file.series("demand", periods, least=-math.inf),
        reserves=file.series("reserves", periods) if "reserves" in content else np.zeros(periods),
        thermal={name: _thermal(unit) for name, unit in thermal.items()},
        renewable={name: _renewable(unit, periods) for name, unit in renewable.items()},
    )


def _thermal(unit: JsonObject) -> Thermal:
    minimum = unit.number("power_output_minimum")
    maximum = unit.number("power_output_maximum", least=minimum)
    points = unit.records("piecewise_production")
    outputs = np.array([point.number("mw") for point in points])
    ends = max(abs(outputs[0] - minimum), abs(outputs[-1] - maximum))
    if ends > SAME_OUTPUT or (np.diff(outputs) <= 0).any():
        raise unit.error(
            f"the 'mw' of 'piecewise_production' must rise from the minimum output {minimum:g} "
            f"to the maximum output {maximum:g}"
        )
    starts = sorted((math.ceil(s.number("lag")), s.number("cost")) for s in unit.records("startup"))
    if len({lag for lag, _ in starts}) < len(starts):
        raise unit.error("two entries of 'startup' have the same 'lag'")
    return Thermal(
        minimum=minimum,
        maximum=maximum,
        ramp_up=unit.number("ramp_up_limit"),
        ramp_down=unit.number("ramp_down_limit"),
        ramp_start_up=unit.number("ramp_startup_limit"),
        ramp_shut_down=unit.number("ramp_shutdown_limit"),
        min_up_time=unit.whole("time_up_minimum"),
        min_down_time=unit.whole("time_down_minimum"),
        must_run=bool(unit.whole("must_run", most=1)),
        initially_on=bool(unit.whole("unit_on_t0", most=1)),
        initial_output=unit.number("power_output_t0"),
        time_up=unit.whole("time_up_t0"),
        time_down=unit.whole("time_down_t0"),
        start_up_lags=tuple(lag for lag, _ in starts),
        start_up_costs=tuple(cost for _, cost in starts),
        outputs=outputs,
        costs=np.array([point.number("cost", least=-math.inf) for point in points]),
    )


def _renewable(unit: JsonObject, periods: int) -> Renewable:
    minimum = unit.series("power_output_minimum", periods)
    maximum = unit.series("power_output_maximum", periods)
    if (above := np.flatnonzero(minimum > maximum + SAME_OUTPUT)).size:
        raise unit.error(f"power_output_minimum[{above[0]}] is above the maximum")
    return Renewable(minimum, maximum)
