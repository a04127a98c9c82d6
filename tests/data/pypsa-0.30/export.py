"""Write this folder's files. Run it there, with PyPSA 0.30.

The networks have inputs that PyPSA 1 would read otherwise. `costs.json` has their costs in 0.30.
"""

import gzip
import json
from pathlib import Path

import pandas as pd
import pypsa


def market():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="h"))
    for bus, load in (("north", [20, 30, 90, 10]), ("south", [70, 150, 40, 130])):
        n.add("Bus", bus)
        n.add("Load", bus, bus=bus, p_set=load)
        n.add("Generator", f"{bus} peak", bus=bus, p_nom=200, marginal_cost=150)
    unit = {"committable": True, "p_nom": 100, "p_min_pu": 0.3, "start_up_cost": 400}
    off, ramps = {"up_time_before": 0}, {"ramp_limit_up": 0.4, "ramp_limit_shut_down": 0.5}
    n.add("Generator", "coal", bus="north", marginal_cost=20, down_time_before=5, **unit, **ramps)
    n.add("Generator", "gas", bus="south", marginal_cost=45, ramp_limit_start_up=0.3, **unit, **off)
    n.add("Generator", "wind", bus="north", p_nom=60, p_max_pu=[1, 0.8, 0, 0.6], p_set=10)
    n.add("Link", "cable", bus0="north", bus1="south", p_nom=50, p_min_pu=-1, marginal_cost=0.1)
    n.add("StorageUnit", "battery", bus="south", p_nom=15, marginal_cost=1, p_set=[0, 0, 0, 0])
    return n


def periods():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.investment_periods = [2030, 2040]
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=40)
    offer = pd.Series([10, 12, 80, 90], n.snapshots)
    n.add("Generator", "plant", bus="bus", p_nom=100, marginal_cost=offer)
    n.add("Store", "store", bus="bus", e_nom=30)
    return n


costs = {}
for name, n in (("market", market()), ("periods", periods())):
    n.export_to_netcdf(f"{name}.nc")
    if name == "market":
        n.export_to_csv_folder(name)
        n.export_to_hdf5(stored := Path("market.h5"))
        Path("market.h5.gz").write_bytes(gzip.compress(stored.read_bytes()))
        stored.unlink()
    n.optimize(multi_investment_periods=name == "periods", solver_options={"mip_rel_gap": 0})
    costs[name] = round(n.objective, 6)
    if name == "market":
        n.export_to_netcdf("solved.nc")
Path("costs.json").write_text(json.dumps(costs) + "\n")
