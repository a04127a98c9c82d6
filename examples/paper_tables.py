"""Rebuild the tables of Hua and Baldick: Examples 1 and 2, and Example 4 from network files.

python examples/paper_tables.py [NETWORK.nc ...] [--seconds 300]
"""

import argparse
import time

import pandas as pd
import pypsa

import pypsa_chp


def table(result):
    prices = result.marginal_price.isel(bus=0).to_pandas().rename(columns="price {}".format)
    return prices.join(result.lost_opportunity_cost.to_pandas()).round(2)


def example_1():
    return table(
        pypsa_chp.price(pypsa_chp.examples.schiro(), schemes=["lmp", "chp", "chp_qualified"])
    )


def example_2():
    n = pypsa_chp.examples.miso_ramping()
    rows = [table(pypsa_chp.price(n))]
    for window in (1, 2, 3):
        result = pypsa_chp.price(n, schemes=["chp"], method="primal", ramp_window=window)
        rows.append(table(result).rename({"chp": f"primal, window {window}"}))
    return pd.concat(rows)


def without_ramps(n):
    n = n.copy()
    n.generators[n.generators.filter(like="ramp_limit").columns] = float("nan")
    return n


def example_4(n, seconds):
    schemes = ["lmp", "chp", "fast_start", "relaxed", "aic"]
    result = pypsa_chp.price(n, schemes=schemes, schedule_time_limit=seconds)
    start = time.perf_counter()
    primal = pypsa_chp.price(n, schemes=["chp"], method="primal", assign=False)
    figures = {
        "schedule cost": result.schedule_cost.item(),
        "schedule gap, %": 100 * result.schedule_gap.item(),
        "hull value": result.dual_value.sel(scheme="chp").item(),
        "CHP-Primal objective": primal.primal_objective.item(),
        "CHP-Primal seconds": time.perf_counter() - start,
    }
    uplift = pd.concat([result.chp.summary(), primal.chp.summary().rename({"chp": "primal"})])
    return pd.Series(figures), uplift[
        ["lost_opportunity_cost", "network_shortfall", "total_uplift"]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--seconds", type=float, default=300, help="limit for each schedule")
    arguments = parser.parse_args()
    pd.options.display.float_format = "{:,.2f}".format
    print("Example 1", example_1().to_string(), "", "Example 2", example_2().to_string(), sep="\n")
    for path in arguments.networks:
        n = pypsa.Network(path)
        for title, network in {path: n, f"{path} without ramp limits": without_ramps(n)}.items():
            parts = example_4(network, arguments.seconds)
            print(f"\nExample 4: {title}", *(part.to_string() for part in parts), sep="\n")
