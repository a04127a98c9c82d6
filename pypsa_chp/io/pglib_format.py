"""Parse and check the JSON of pglib-uc. Values keep the file's units: MW, hours and money."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_chp.io.disk import limits
from pypsa_chp.io.json_object import JsonObject

# The instances give outputs as sums of rounded decimals, so equal ones may differ by this, in MW.
SAME_OUTPUT = 1e-6


@dataclass(frozen=True)
class PglibThermalUnit:
    """One entry of "thermal_generators". Outputs and ramps are in MW, and times in hours."""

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
    up_time_before: int
    down_time_before: int
    start_up_lags: tuple[int, ...]  # by start-up category, hottest first
    start_up_costs: tuple[float, ...]
    outputs: np.ndarray  # (point,) of the cost curve, rising from `minimum` to `maximum`
    costs: np.ndarray  # (point,): money per hour


@dataclass(frozen=True)
class PglibInstance:
    """The content of one file, with its generators by name."""

    demand: np.ndarray  # (period,), MW
    reserves: np.ndarray  # (period,): the requirement of spinning reserve, MW
    thermal: dict[str, PglibThermalUnit]
    renewable: dict[str, tuple[np.ndarray, np.ndarray]]  # least and most output: (period,), MW


def parse(path: Path, content: Any) -> PglibInstance:
    """Read a file's content, or raise an error that names the unit and the field at fault."""
    file = JsonObject(content, str(path))
    known = {"time_periods", "demand", "reserves", "thermal_generators", "renewable_generators"}
    for key in content.keys() - known:
        if (meant := key.strip().lower().replace(" ", "_")) in known:
            raise file.error(f"{key!r} must be spelled {meant!r}")
    periods = file.whole_number("time_periods")
    thermal = file.named_objects("thermal_generators", "generator")
    renewable = file.named_objects("renewable_generators", "generator")
    if not periods or not (thermal or renewable):
        raise file.error("there must be at least one time period and one generator")
    if shared := thermal.keys() & renewable.keys():
        raise file.error(f"{min(shared)!r} names both a thermal and a renewable generator")
    limits.check_extent(path, len(thermal) + len(renewable), periods, is_json=True)
    return PglibInstance(
        demand=file.series("demand", periods, least=-math.inf),
        reserves=file.series("reserves", periods) if "reserves" in content else np.zeros(periods),
        thermal={name: _thermal(unit) for name, unit in thermal.items()},
        renewable={name: _renewable(unit, periods) for name, unit in renewable.items()},
    )


def _thermal(unit: JsonObject) -> PglibThermalUnit:
    minimum = unit.number("power_output_minimum")
    maximum = unit.number("power_output_maximum", least=minimum)
    points = unit.objects("piecewise_production")
    outputs = np.array([point.number("mw") for point in points])
    mismatch = max(abs(outputs[0] - minimum), abs(outputs[-1] - maximum))
    if mismatch > SAME_OUTPUT or (np.diff(outputs) <= 0).any():
        raise unit.error(
            f"the 'mw' of 'piecewise_production' must rise from the minimum output {minimum:g} "
            f"to the maximum output {maximum:g}"
        )
    starts = sorted((math.ceil(s.number("lag")), s.number("cost")) for s in unit.objects("startup"))
    if len({lag for lag, _ in starts}) < len(starts):
        raise unit.error("two entries of 'startup' have the same 'lag'")
    return PglibThermalUnit(
        minimum=minimum,
        maximum=maximum,
        ramp_up=unit.number("ramp_up_limit"),
        ramp_down=unit.number("ramp_down_limit"),
        ramp_start_up=unit.number("ramp_startup_limit"),
        ramp_shut_down=unit.number("ramp_shutdown_limit"),
        min_up_time=unit.whole_number("time_up_minimum"),
        min_down_time=unit.whole_number("time_down_minimum"),
        must_run=bool(unit.whole_number("must_run", most=1)),
        initially_on=bool(unit.whole_number("unit_on_t0", most=1)),
        initial_output=unit.number("power_output_t0"),
        up_time_before=unit.whole_number("time_up_t0"),
        down_time_before=unit.whole_number("time_down_t0"),
        start_up_lags=tuple(lag for lag, _ in starts),
        start_up_costs=tuple(cost for _, cost in starts),
        outputs=outputs,
        costs=np.array([point.number("cost", least=-math.inf) for point in points]),
    )


def _renewable(unit: JsonObject, periods: int) -> tuple[np.ndarray, np.ndarray]:
    minimum = unit.series("power_output_minimum", periods)
    maximum = unit.series("power_output_maximum", periods)
    if (above := np.flatnonzero(minimum > maximum + SAME_OUTPUT)).size:
        raise unit.error(f"power_output_minimum[{above[0]}] is above the maximum")
    return minimum, maximum
