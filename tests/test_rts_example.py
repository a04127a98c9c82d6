"""`examples/rts_gmlc.py`, on a folder of two buses in the source's layout."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

import pypsa_chp

SCRIPT = str(Path(__file__).parents[1] / "examples" / "rts_gmlc.py")
STEAM = {
    "Unit Type": "STEAM",
    "Category": "Coal",
    "PMax MW": 100,
    "PMin MW": 40,
    "Min Down Time Hr": 2,
    "Min Up Time Hr": 1,
    "Ramp Rate MW/Min": 2,
    "Start Time Warm Hr": 4,
    "Start Time Cold Hr": 8,
    "Start Heat Hot MBTU": 100,
    "Start Heat Warm MBTU": 200,
    "Start Heat Cold MBTU": 300,
    "Non Fuel Start Cost $": 0,
    "Non Fuel Shutdown Cost $": 0,
    "Fuel Price $/MMBTU": 2,
    "Output_pct_0": 0.4,
    "Output_pct_1": 0.7,
    "Output_pct_2": 1,
    "HR_avg_0": 12_000,
    "HR_incr_1": 9_000,
    "HR_incr_2": 10_000,
    "VOM": 0,
}


@pytest.fixture
def folder(tmp_path):
    def table(name, rows):
        pd.DataFrame(rows).to_csv(tmp_path / f"{name}.csv", index=False)

    def series(name, column, values):
        days = {"Year": 2020, "Month": 1, "Day": [1] * 24 + [2] * 24}
        table(f"DAY_AHEAD_{name}", days | {"Period": [*range(1, 25)] * 2, column: values})

    table("bus", {"Bus ID": [1, 2], "Area": 1, "MW Load": [0, 50], "lng": [0, 1], "lat": 0})
    free = {"Bus ID": 2, "Category": "Wind", "PMax MW": 1}
    profiles = ("wind", "pv", "rtpv", "hydro")
    steam = STEAM | {"GEN UID": "steam", "Bus ID": 1}
    table("gen", [steam, *(free | {"GEN UID": name} for name in profiles)])
    for name in (*profiles, "Natural_Inflow"):
        series(name, name, 0)
    ends = {"From Bus": [1], "To Bus": 2}
    ratings = {"Cont Rating": 200, "STE Rating": 220}
    table("branch", ends | ratings | {"UID": "A1", "X": 0.1, "Tr Ratio": 0})
    table("dc_branch", ends | {"UID": "DC1", "MW Load": 10})
    table("storage", {"GEN UID": ["none"], "position": "tail"})
    product = {"Reserve Product": ["Reg_Up"], "Timeframe (sec)": 300, "Direction": "Up"}
    table("reserves", product | {"Eligible Regions": 1, "Eligible Device SubCategories": "(Coal)"})
    is_running = [1] * 19 + [0] * 9 + [1] * 20  # nine hours off, across midnight
    series("regional_Load", "1", [80 * on for on in is_running])
    series("regional_Reg_Up", "Reg_Up", [12 * on for on in is_running])
    return tmp_path


@pytest.mark.needs_pypsa("1.3")
def test_two_days_cost_what_the_heat_rates_say(folder, monkeypatch):
    flags = ["--start", "2020-01-01", "--days", "2", "-o", str(folder / "out.nc")]
    monkeypatch.setattr(sys, "argv", ["rts", str(folder), *flags])
    monkeypatch.setattr("logging.disable", lambda level: None)
    runpy.run_path(SCRIPT, run_name="__main__")
    result = pypsa_chp.open_result(folder / "out.nc")
    hour, cold_start = 2 * (40 * 12 + 30 * 9 + 10 * 10), 2 * 300
    assert result.cost.sel(participant="Generator/steam") == pytest.approx(39 * hour + cold_start)
    # Five minutes of its ramp give 10 of the 12 MW.
    assert result.reserve_shortage.sum() == pytest.approx(39 * 2)


def test_dates_outside_the_series_are_refused(folder):
    with pytest.raises(pypsa_chp.PricingError, match="2020-01-01 to 2020-01-02 only"):
        runpy.run_path(SCRIPT)["build"](folder, "2020-01-02", 2)
