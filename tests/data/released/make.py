"""Write the files of this folder. It was run with commit 275912b installed, and must not be rerun.

The tests import `RUNS` from here, so that they resume each checkpoint with the same arguments.
"""

from pathlib import Path

import pandas as pd
import pypsa

import pypsa_chp

HERE = Path(__file__).parent


def limit_coal(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= 90, name="derated")


SPINNING = pypsa_chp.Reserve("spinning", [5, 10, 15, 10, 5, 5], ["coal", "peaker"], maximum=12)

# By checkpoint folder: the network's file, and the keywords of `price_rolling`.
RUNS = {
    "solving": ("fresh.nc", {"horizon": 3, "overlap": 1, "reserves": [SPINNING], "mip_gap": 0}),
    "stored": ("rolled.nc", {"horizon": 3, "commit_prices": True}),
    "own-rows": ("fresh.nc", {"horizon": 3, "overlap": 1, "extra_functionality": limit_coal}),
}


def market():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="h"))
    n.add("Carrier", "AC")
    n.add("Bus", ["town", "mine"])
    n.add("Line", "tie", bus0="mine", bus1="town", x=0.1, r=0.01, s_nom=95)
    n.add("Load", "load", bus="town", p_set=pd.Series([47, 121, 163, 71, 152, 53.0], n.snapshots))
    n.add(
        "Generator",
        ["coal", "gas"],
        bus=["mine", "town"],
        committable=True,
        up_time_before=0,
        p_nom=[100, 80],
        p_min_pu=[0.4, 0.5],
        marginal_cost=[20, 45],
        start_up_cost=[900, 200],
        stand_by_cost=[0, 150],
        min_up_time=2,
    )
    n.add("Generator", "peaker", bus="town", p_nom=300, marginal_cost=110)
    n.add("Store", "tank", bus="town", e_nom=20, e_initial=9, standing_loss=0.05)
    return n


if __name__ == "__main__":
    pypsa.options.general.allow_network_requests = False
    market().export_to_netcdf(HERE / "fresh.nc")
    for name, solve in (
        ("priced", pypsa_chp.price),
        ("rolled", lambda n: pypsa_chp.price_rolling(n, 3)),
    ):
        n = market()
        solve(n)
        n.export_to_netcdf(HERE / f"{name}.nc")
    for name, (file, keywords) in RUNS.items():
        n = pypsa.Network(HERE / file)
        result = pypsa_chp.price_rolling(n, checkpoint=HERE / name, **keywords)
        result[["marginal_price", "total_uplift", "schedule_cost"]].to_netcdf(HERE / f"{name}.nc")
