"""Clear and price the nodal RTS-GMLC market day by day, with a look-ahead.

python examples/rts_gmlc.py FOLDER --start 2020-07-06 --days 14 -o rts.nc --report rts.html

FOLDER holds the tables and day-ahead series of RTS-GMLC (DOE, NREL and Alliance;
github.com/GridMod/RTS-GMLC), at any depth. Assumed here, since the source does not say: the prices
of lost load and of a reserve shortage; all thermal units on and free to stop at the start; starts
and stops within one hour's ramp; hydro and rooftop solar that can be curtailed.
"""

import argparse
import logging
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import pypsa_chp

LOST_LOAD, SHORTAGE = 10_000.0, 1_000.0  # per MWh
THERMAL = ("CC", "CT", "STEAM", "NUCLEAR")
PROFILES = ("wind", "pv", "rtpv", "hydro")
BASE_MVA = 100


class Source:
    """The folder's tables, and its series over some hours."""

    def __init__(self, folder: Path, hours: pd.DatetimeIndex) -> None:
        self.folder, self.hours = folder, hours

    def table(self, name: str) -> pd.DataFrame:
        path = min(self.folder.rglob(f"{name}.csv"), default=None)
        if path is None:
            raise pypsa_chp.PricingError(f"{self.folder} has no {name}.csv of RTS-GMLC.")
        return pd.read_csv(path)

    def series(self, name: str) -> pd.DataFrame:
        table, date = self.table(f"DAY_AHEAD_{name}"), ["Year", "Month", "Day"]
        if "Period" not in table:  # a row for each day, and a column for each hour
            table = table.melt(date, var_name="Period", value_name=name)
        hour = pd.to_timedelta(table["Period"].astype(int) - 1, "h")
        table = table.set_index(pd.to_datetime(table[date]) + hour).drop(columns=[*date, "Period"])
        if not self.hours.isin(table.index).all():
            first, last = table.index.min(), table.index.max()
            raise pypsa_chp.PricingError(f"The series run from {first:%F} to {last:%F} only.")
        return table.loc[self.hours].astype(float)


def build(folder: Path, start: str, days: int) -> tuple[pypsa.Network, list[pypsa_chp.Reserve]]:
    """Return the network over so many days, and its seven reserve products."""
    source = Source(Path(folder), pd.date_range(start, periods=24 * days, freq="h"))
    buses, units = (source.table(name) for name in ("bus", "gen"))
    buses.index, units.index = buses["Bus ID"].astype(str), units["GEN UID"]
    units["bus"] = units["Bus ID"].astype(str)
    units["area"] = units["bus"].map(buses["Area"])

    n = pypsa.Network(name="RTS-GMLC")
    if not hasattr(n.c["Generator"], "piecewise"):
        raise pypsa_chp.PricingError("The heat rates of RTS-GMLC need PyPSA 1.3 or later.")
    n.set_snapshots(source.hours)
    n.add("Carrier", ["AC", "DC", "lost load", *units["Category"].unique()])
    add_grid(n, source, buses)
    for name, unit in units[units["Unit Type"].isin(THERMAL)].iterrows():
        n.add("Generator", name, bus=unit["bus"], carrier=unit["Category"], **thermal(unit))
    add_profiles(n, source, units)
    add_storage(n, source, units)
    return n, [reserve(n, source, units, row) for _, row in source.table("reserves").iterrows()]


def add_grid(n: pypsa.Network, source: Source, buses: pd.DataFrame) -> None:
    n.add("Bus", buses.index, x=buses["lng"], y=buses["lat"], carrier="AC")
    lines, links = (source.table(name).set_index("UID") for name in ("branch", "dc_branch"))

    def ends(table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"bus0": table["From Bus"].astype(str), "bus1": table["To Bus"].astype(str)}

    tap = lines["Tr Ratio"].where(lines["Tr Ratio"] > 0, 1.0)
    ratings = {"s_nom": lines["Cont Rating"], "s_emergency": lines["STE Rating"]}
    n.add(
        "Line", lines.index, x=lines["X"] * tap / BASE_MVA, carrier="AC", **ends(lines), **ratings
    )
    n.add("Link", links.index, p_nom=links["MW Load"], p_min_pu=-1, carrier="DC", **ends(links))

    loaded = buses[buses["MW Load"] > 0]
    share = loaded["MW Load"] / loaded.groupby("Area")["MW Load"].transform("sum")
    regional = source.series("regional_Load")[loaded["Area"].astype(str)]
    load = regional.set_axis(loaded.index, axis=1) * share
    n.add("Load", load.columns, bus=load.columns, p_set=load)
    shedding = {"p_nom": load.max(), "p_max_pu": load / load.max(), "marginal_cost": LOST_LOAD}
    n.add(
        "Generator", load.columns, " lost load", bus=load.columns, carrier="lost load", **shedding
    )


def thermal(unit: pd.Series) -> dict:
    size, fuel = unit["PMax MW"], unit["Fuel Price $/MMBTU"]
    least, ramp = unit["PMin MW"] / size, unit["Ramp Rate MW/Min"] * 60 / size
    shares = unit.filter(like="Output_pct_").dropna().to_numpy(float)[1:]
    slopes = unit.filter(like="HR_incr_").dropna().to_numpy(float) / 1000 * fuel + unit["VOM"]
    at_minimum = unit["HR_avg_0"] / 1000 * fuel + unit["VOM"]
    min_down = math.ceil(unit["Min Down Time Hr"])
    # A start after so many hours off takes this heat. Of two with one lag, the colder stays.
    heats = {min_down: unit["Start Heat Hot MBTU"]}
    for state in ("Warm", "Cold"):
        heats[max(math.ceil(unit[f"Start Time {state} Hr"]), *heats)] = unit[
            f"Start Heat {state} MBTU"
        ]
    starts = {}
    for step, (lag, heat) in enumerate(heats.items(), start=1):
        cost = heat * fuel + unit["Non Fuel Start Cost $"]
        later = {f"start_up_lag{step}": lag, f"start_up_cost{step}": cost}
        starts |= later if step > 1 else {"start_up_cost": cost}
    return starts | {
        "committable": True,
        "p_nom": size,
        "p_min_pu": least,
        # PyPSA's curve starts at zero, so the stand-by cost makes up the cost at minimum output.
        "marginal_cost": dict(zip([0.0, *shares[:-1], 1.0], [slopes[0], *slopes], strict=True)),
        "stand_by_cost": (at_minimum - slopes[0]) * unit["PMin MW"],
        "shut_down_cost": unit["Non Fuel Shutdown Cost $"],
        "min_up_time": math.ceil(unit["Min Up Time Hr"]),
        "min_down_time": min_down,
        "up_time_before": math.ceil(unit["Min Up Time Hr"]),
        **dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp),
        **dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), np.clip(ramp, least, 1)),
    }


def add_profiles(n: pypsa.Network, source: Source, units: pd.DataFrame) -> None:
    available = pd.concat([source.series(name) for name in PROFILES], axis=1)
    own = units.loc[available.columns]
    size = np.maximum(own["PMax MW"], available.max())
    n.add(
        "Generator",
        own.index,
        bus=own["bus"],
        carrier=own["Category"],
        p_nom=size,
        p_max_pu=available / size,
    )


def add_storage(n: pypsa.Network, source: Source, units: pd.DataFrame) -> None:
    """Add the battery, and the solar thermal plant as storage that the sun fills."""
    heads = source.table("storage").query("position == 'head'").set_index("GEN UID")
    sun = source.series("Natural_Inflow")
    for name, unit in units[units["Unit Type"].isin(["STORAGE", "CSP"])].iterrows():
        size, one_way = unit["PMax MW"], math.sqrt(unit["Storage Roundtrip Efficiency"] / 100 or 1)
        n.add(
            "StorageUnit",
            name,
            bus=unit["bus"],
            carrier=unit["Category"],
            p_nom=size,
            p_min_pu=-unit["Pump Load MW"] / size,
            max_hours=1000 * heads.loc[name, "Max Volume GWh"] / size,
            state_of_charge_initial=1000 * heads.loc[name, "Initial Volume GWh"],
            efficiency_store=one_way,
            efficiency_dispatch=one_way,
            inflow=sun.get(name, 0.0),
        )


def reserve(
    n: pypsa.Network, source: Source, units: pd.DataFrame, row: pd.Series
) -> pypsa_chp.Reserve:
    def listed(column: str) -> list[str]:
        return str(row[column]).strip("()").split(",")

    name = row["Reserve Product"]
    is_eligible = units["Category"].isin(listed("Eligible Device SubCategories"))
    is_eligible &= units["area"].astype(str).isin(listed("Eligible Regions"))
    return pypsa_chp.Reserve(
        name,
        source.series(f"regional_{name}").iloc[:, 0],
        providers=[
            f"StorageUnit/{a}" if a in n.storage_units.index else a
            for a in units.index[is_eligible]
        ],
        direction=row["Direction"].lower(),
        response_time=row["Timeframe (sec)"] / 3600,
        shortage_cost=SHORTAGE,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--start", default="2020-07-06", help="the first day")
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--look-ahead", type=int, default=12, help="hours beyond each day")
    parser.add_argument("--mip-gap", type=float, help="by default, until the search stalls")
    parser.add_argument("--schedule-effort", type=float, default=1.0, help="0.1 suits a year")
    parser.add_argument("--no-reserves", action="store_true", help="clear energy alone")
    parser.add_argument("--checkpoint", help="a folder from which a stopped run resumes")
    parser.add_argument("-o", "--output", help="the result, as NetCDF")
    parser.add_argument("--report", help="an HTML report")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    try:
        n, reserves = build(given.folder, given.start, given.days)
        result = pypsa_chp.price_rolling(
            n,
            horizon=24 + given.look_ahead,
            overlap=given.look_ahead,
            reserves=[] if given.no_reserves else reserves,
            mip_gap=given.mip_gap,
            schedule_effort=given.schedule_effort,
            checkpoint=given.checkpoint,
        )
    except (pypsa_chp.PricingError, ValueError) as error:
        sys.exit(f"error: {error}")
    if given.output:
        result.to_netcdf(given.output)
    if given.report:
        result.chp.to_html(given.report, title="RTS-GMLC")
    print(result.chp.summary().round(2).to_string())
    if not given.no_reserves:
        print(result.reserve_price.mean("snapshot").to_pandas().round(2).to_string())


if __name__ == "__main__":
    main()
