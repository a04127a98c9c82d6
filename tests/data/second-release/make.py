"""Write the files of this folder. It was run with commit d83f23f installed, and must not be rerun.

The tests import `NETWORKS` and `RUNS` from here, so that they repeat each call as it was made.
"""

import json
import tempfile
from pathlib import Path

import pandas as pd
import pypsa

import pypsa_chp
from pypsa_chp import Reserve, add_hull, price, price_rolling

HERE = Path(__file__).parent


def limit_coal(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= 90, name="derated")


RESERVES = [
    Reserve("fast", 4, cost=2, counts_for=["slow"], within_ramp=True),
    Reserve("slow", [5, 10, 15, 10, 5, 5], ["coal", "peaker"], maximum=12, shortage_cost=400),
]
SECURE = {"reserves": RESERVES, "contingencies": True}
RULES = ["lmp", "chp", "aic", "join", "fast_start"]

# By the file of a priced network: the file that it came from, the call, and its keywords.
NETWORKS = {
    "priced": ("fresh", price, {}),
    "window": ("fresh", price, {"snapshots": pd.date_range("2030-01-01", periods=3, freq="h")}),
    "secure": ("fresh", price, SECURE | {"schemes": RULES, "ranges": True}),
    "hull": ("fresh", price, {"extra_functionality": add_hull}),
    "file": ("fresh-file", price, {}),
    "rolled": ("fresh", price_rolling, {"horizon": 3, "overlap": 1}),
    "rolled-file": ("fresh-file", price_rolling, {"horizon": 3}),
}

# By checkpoint folder: the network's file, and the keywords of `price_rolling`.
RUNS = {
    "run-secure": ("fresh", SECURE | {"horizon": 3, "overlap": 1, "schemes": RULES}),
    "run-even": ("fresh", {"horizon": 3, "ties": "even", "ranges": True, "mip_gap": 0}),
    "run-stored": ("rolled", {"horizon": 3, "overlap": 1, "commit_prices": True}),
    "run-hull": ("fresh", {"horizon": 3, "extra_functionality": add_hull}),
    "run-own-rows": (
        "fresh",
        {"horizon": 3, "overlap": 1, "extra_functionality": limit_coal, "commit_prices": True},
    ),
    "run-file": ("fresh-file", {"horizon": 3, "overlap": 1}),
}


def market():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="h"))
    n.add("Carrier", "AC")
    n.add("Bus", ["town", "mine"])
    n.add("Line", ["west", "east"], bus0="mine", bus1="town", x=0.1, r=0.01, s_nom=[85, 95])
    n.add("Load", "load", bus="town", p_set=pd.Series([47, 121, 163, 71, 152, 53.0], n.snapshots))
    n.add(
        "Generator",
        ["coal", "gas", "idle"],
        bus=["mine", "town", "town"],
        committable=True,
        up_time_before=0,
        p_nom=[100, 80, 1],
        p_min_pu=[0.4, 0.5, 0.5],
        marginal_cost=[20, 45, 15],
        start_up_cost=[900, 200, 1500],
        stand_by_cost=[0, 150, 0],
        min_up_time=2,
    )
    n.add("Generator", "peaker", bus="town", p_nom=300, marginal_cost=110)
    n.add("Store", "tank", bus="town", e_nom=20, e_initial=9, standing_loss=0.05)
    return n


def market_with_a_files_rules():
    """A market of UnitCommitment.jl, with a fixed status and storage that PyPSA cannot state."""

    def thermal(outputs, costs):
        curve = {"Production cost curve (MW)": outputs, "Production cost curve ($)": costs}
        before = {"Initial status (h)": -5, "Initial power (MW)": 0}
        return {"Bus": "b", "Type": "Thermal", "Startup costs ($)": [300]} | curve | before

    fixed = {"Commitment status": [None, None, None, True, None, None]}
    battery = {
        "Bus": "b",
        "Maximum level (MWh)": 20,
        "Minimum level (MWh)": 2,
        "Initial level (MWh)": 9,
        "Charge cost ($/MW)": 1.5,
        "Discharge cost ($/MW)": 2,
        "Maximum charge rate (MW)": 10,
        "Maximum discharge rate (MW)": 12,
    }
    content = {
        "Parameters": {"Version": "0.4", "Time horizon (h)": 6},
        "Buses": {"b": {"Load (MW)": [47, 121, 163, 71, 152, 53]}},
        "Generators": {
            "coal": thermal([30, 70, 100], [800, 1500, 2300]),
            "gas": thermal([20, 80], [1100, 3800]) | fixed,
        },
        "Storage units": {"battery": battery},
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "market.json").write_text(json.dumps(content))
        return pypsa_chp.read_market(path)[0]


def read(name):
    return pypsa_chp.read_market(HERE / f"{name}.nc")


if __name__ == "__main__":
    pypsa.options.general.allow_network_requests = False
    market().export_to_netcdf(HERE / "fresh.nc")
    market_with_a_files_rules().export_to_netcdf(HERE / "fresh-file.nc")
    for name, (source, call, keywords) in NETWORKS.items():
        n, options = read(source)
        call(n, **options, **keywords).to_netcdf(HERE / f"{name}-result.nc")
        n.export_to_netcdf(HERE / f"{name}.nc")
    for name, (source, keywords) in RUNS.items():
        n, options = read(source)
        result = price_rolling(n, checkpoint=HERE / name, **options, **keywords)
        result.to_netcdf(HERE / f"{name}-result.nc")
