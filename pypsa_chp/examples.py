"""Small example networks: the two of Hua and Baldick, and an invented day-ahead market.

Each is built in memory, so nothing is downloaded.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError

__all__ = ["day_ahead", "miso_ramping", "schiro"]


def schiro() -> pypsa.Network:
    """Return Example 1 of Hua and Baldick: one period, and a block-loaded unit left off.

    Generator ``"1"`` serves the 35 MW alone. The LMP is 50 and the convex hull price is 12.

    Examples
    --------
    >>> schiro().generators.marginal_cost.tolist()
    [50.0, 10.0]
    """
    return _two_units(
        "Hua and Baldick, Example 1",
        demand=[35.0],
        p_nom=50.0,
        p_min_pu=[0.2, 1.0],
        marginal_cost=[50.0, 10.0],
        start_up_cost=100.0,
    )


def miso_ramping() -> pypsa.Network:
    """Return Example 2 of Hua and Baldick: three periods, and a unit started early to ramp.

    The LMP is 60 throughout. The convex hull prices are 60, 60 and 65.6.

    Examples
    --------
    >>> miso_ramping().loads_t.p_set["load"].tolist()
    [70.0, 100.0, 170.0]
    """
    ramp = [1.2, 0.6]
    return _two_units(
        "Hua and Baldick, Example 2",
        demand=[70.0, 100.0, 170.0],
        p_nom=100.0,
        marginal_cost=[60.0, 56.0],
        stand_by_cost=[0.0, 600.0],
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
        ramp_limit_start_up=ramp,
        ramp_limit_shut_down=ramp,
    )


def _two_units(name: str, demand: list[float], **attributes: Any) -> pypsa.Network:
    """Return one bus with two committable generators that are off at the start."""
    n = pypsa.Network(name=name)
    n.set_snapshots(range(len(demand)))
    n.add("Carrier", ["AC", "thermal"])
    n.add("Bus", "bus", carrier="AC")
    n.add("Load", "load", bus="bus", p_set=pd.Series(demand, n.snapshots))
    common: dict[str, Any] = {"carrier": "thermal", "committable": True, "up_time_before": 0}
    n.add("Generator", ["1", "2"], bus="bus", **common, **attributes)
    return n


class _Technology(NamedTuple):
    """What the thermal units of one carrier share.

    The ramp per hour and both costs are per MW of capacity, and the minimum times are in hours.
    """

    p_min_pu: float
    ramp: float
    min_up_time: int
    min_down_time: int
    start_up_cost: float
    stand_by_cost: float


_TECHNOLOGIES = {
    "coal": _Technology(0.40, 0.30, 8, 6, 70.0, 3.0),
    "combined cycle": _Technology(0.45, np.nan, 4, 3, 45.0, 4.0),
    "gas turbine": _Technology(0.70, np.nan, 2, 1, 30.0, 8.0),
    "oil": _Technology(1.00, np.nan, 1, 1, 15.0, 0.0),
}

# zone, carrier, capacity in MW, marginal cost, on at the start
_UNITS = [
    ("North", "coal", 400.0, 24.0, True),
    ("North", "coal", 350.0, 26.5, True),
    ("North", "coal", 250.0, 29.0, False),
    ("North", "combined cycle", 220.0, 43.0, False),
    ("North", "gas turbine", 60.0, 84.0, False),
    ("Centre", "coal", 300.0, 31.0, True),
    ("Centre", "combined cycle", 320.0, 39.0, True),
    ("Centre", "combined cycle", 260.0, 48.0, False),
    ("Centre", "combined cycle", 180.0, 55.0, False),
    ("Centre", "gas turbine", 110.0, 66.0, False),
    ("Centre", "gas turbine", 80.0, 93.0, False),
    ("Centre", "oil", 40.0, 128.0, False),
    ("South", "combined cycle", 300.0, 51.0, True),
    ("South", "combined cycle", 240.0, 60.0, False),
    ("South", "gas turbine", 120.0, 75.0, False),
    ("South", "gas turbine", 100.0, 102.0, False),
    ("South", "gas turbine", 70.0, 120.0, False),
    ("South", "gas turbine", 50.0, 141.0, False),
    ("South", "oil", 45.0, 135.0, False),
    ("South", "oil", 30.0, 150.0, False),
]

_PEAK_LOAD = {"North": 620.0, "Centre": 1340.0, "South": 1235.0}

# Share of the peak in each hour of the day.
_LOAD_SHAPE = np.array(
    [
        *(0.62, 0.58, 0.56, 0.55, 0.56, 0.61, 0.71, 0.82, 0.88, 0.87, 0.85, 0.83),
        *(0.81, 0.80, 0.80, 0.83, 0.89, 0.97, 1.00, 0.96, 0.89, 0.81, 0.73, 0.66),
    ]
)

_COLOURS = {
    "AC": "#70757a",
    "coal": "#4d4d4d",
    "combined cycle": "#d98c3f",
    "gas turbine": "#c2452d",
    "oil": "#7b4b94",
    "import": "#8c6d4f",
    "wind": "#3b8bc2",
    "battery": "#4ca66b",
    "load shedding": "#e377c2",
    "spill": "#bcbd22",
}


def day_ahead(days: int = 1) -> pypsa.Network:
    """Return an invented day-ahead market: three zones, 20 thermal units, wind and a battery.

    Coal and wind in the North reach the South over lines that congest. Each zone can shed
    load at a price of 1,000 and spill surplus at -100, so every day can be cleared without
    looking at the next.

    Parameters
    ----------
    days
        Number of days, of 24 hourly snapshots each. Load and wind differ from day to day,
        and a longer network begins with the days of a shorter one.

    Examples
    --------
    >>> len(day_ahead(days=2).snapshots)
    48
    """
    if isinstance(days, bool) or not isinstance(days, int | np.integer) or days < 1:
        raise PricingError(f"days must be a whole number of at least 1, not {days!r}.")
    n = pypsa.Network(name="Three-zone day-ahead market")
    n.set_snapshots(pd.date_range("2030-01-07", periods=24 * days, freq="h"))
    n.add("Carrier", list(_COLOURS), color=list(_COLOURS.values()))
    _add_grid(n)
    _add_thermal_units(n)
    _add_load_and_wind(n)
    _add_shedding_and_spill(n)
    n.add(
        "Generator", "South import", bus="South", carrier="import", p_nom=100.0, marginal_cost=110.0
    )
    n.add(
        "StorageUnit",
        "South battery",
        bus="South",
        carrier="battery",
        p_nom=60.0,
        max_hours=3.0,
        efficiency_store=0.94,
        efficiency_dispatch=0.94,
        marginal_cost=2.0,
        state_of_charge_initial=60.0,
    )
    return n


def _add_grid(n: pypsa.Network) -> None:
    n.add("Bus", list(_PEAK_LOAD), carrier="AC", v_nom=380.0, x=[9, 10, 9], y=[54, 51, 48])
    n.add(
        "Line",
        ["North-Centre", "Centre-South", "North-South"],
        bus0=["North", "Centre", "North"],
        bus1=["Centre", "South", "South"],
        carrier="AC",
        x=[30.0, 30.0, 60.0],
        r=[3.0, 3.0, 6.0],
        s_nom=[480.0, 400.0, 400.0],
    )


def _add_thermal_units(n: pypsa.Network) -> None:
    units = pd.DataFrame(_UNITS, columns=["bus", "carrier", "p_nom", "marginal_cost", "on"])
    number = units.groupby(["bus", "carrier"]).cumcount() + 1
    units.index = pd.Index(units.bus + " " + units.carrier + " " + number.astype(str))
    shared = pd.DataFrame([_TECHNOLOGIES[carrier] for carrier in units.carrier], units.index)
    # A unit must be able to reach its minimum output in the hour in which it starts.
    start_ramp = np.maximum(shared.ramp, shared.p_min_pu)
    n.add(
        "Generator",
        units.index,
        bus=units.bus,
        carrier=units.carrier,
        committable=True,
        p_nom=units.p_nom,
        p_min_pu=shared.p_min_pu,
        marginal_cost=units.marginal_cost,
        start_up_cost=shared.start_up_cost * units.p_nom,
        stand_by_cost=shared.stand_by_cost * units.p_nom,
        min_up_time=shared.min_up_time,
        min_down_time=shared.min_down_time,
        up_time_before=shared.min_up_time.where(units.on, 0),
        down_time_before=shared.min_down_time.where(~units.on, 0),
        ramp_limit_up=shared.ramp,
        ramp_limit_down=shared.ramp,
        ramp_limit_start_up=start_ramp,
        ramp_limit_shut_down=start_ramp,
    )


def _add_load_and_wind(n: pypsa.Network) -> None:
    # Sums of waves with unrelated periods vary like weather, without a random generator whose
    # stream could change between NumPy releases.
    hour = np.arange(len(n.snapshots))
    day = hour // 24

    def wave(period: float, phase: float = 0.0) -> np.ndarray:
        return np.cos(2 * np.pi * hour / period + phase)

    season = 0.94 + 0.06 * wave(8760)
    weekend = np.where(day % 7 >= 5, 0.92, 1.0)
    for phase, (zone, peak) in enumerate(_PEAK_LOAD.items()):
        load = peak * _LOAD_SHAPE[hour % 24] * season * weekend * (1 + 0.02 * wave(79, phase))
        n.add("Load", f"{zone} load", bus=zone, p_set=pd.Series(load.round(1), n.snapshots))
    for zone, p_nom, lag in [("North", 600.0, 0.0), ("Centre", 200.0, 0.5)]:
        wind = 0.42 + 0.25 * wave(41, -lag) + 0.2 * wave(151, 1.2) + 0.06 * wave(11, lag)
        n.add(
            "Generator",
            f"{zone} wind",
            bus=zone,
            carrier="wind",
            p_nom=p_nom,
            p_max_pu=pd.Series(wind.clip(0.02, 0.95).round(3), n.snapshots),
        )


def _add_shedding_and_spill(n: pypsa.Network) -> None:
    """Let each zone shed all its load, and spill the full output of its thermal units."""
    for zone, peak in _PEAK_LOAD.items():
        n.add(
            "Generator",
            [f"{zone} load shedding", f"{zone} spill"],
            bus=zone,
            carrier=["load shedding", "spill"],
            p_nom=[1.1 * peak, sum(unit[2] for unit in _UNITS if unit[0] == zone)],
            p_min_pu=[0.0, -1.0],
            p_max_pu=[1.0, 0.0],
            marginal_cost=[1000.0, -100.0],
        )
