"""Time each pricing rule on a given schedule, and compare the side payments that they leave.

python examples/benchmarks/rules.py NETWORK.nc ... [--repeats 3]

A network that lists outages is priced with them. The rules take turns, since the machine's speed
may drift. Each time is that of a whole call on the stored schedule, with its settlement.
"""

import argparse
import logging
import time
import warnings

import pandas as pd
import pypsa

import pypsa_chp

TIMED = ("aic_cycle", "chp_committed", "join", "min_make_whole")
OTHERS = ("lmp", "chp", "chp_qualified", "aic", "fast_start", "relaxed")
CALLS = {name: {"schemes": [name]} for name in ("chp", *TIMED)}
CALLS["chp, even ties"] = {"schemes": ["chp"], "ties": "even"}
MOST_RATIO, MIP_GAP = 3, 1e-3


def seconds(n, **options):
    start = time.perf_counter()
    pypsa_chp.price(n, **options)
    return time.perf_counter() - start


def times(n, options, repeats):
    runs = [
        {name: seconds(n, **options, **call) for name, call in CALLS.items()}
        for _ in range(repeats)
    ]
    table = pd.DataFrame({"seconds": pd.DataFrame(runs).median()})
    table["ratio"] = table["seconds"] / table["seconds"]["chp"]
    is_met = table["ratio"][list(TIMED)] <= MOST_RATIO
    table[f"at most {MOST_RATIO}"] = is_met.map({True: "met", False: "MISSED"})
    return table.round(2).fillna("")


def comparison(n, options):
    result = pypsa_chp.price(n, schemes=[*OTHERS, *TIMED], **options)
    table = result.chp.summary()
    larger = result.make_whole.clip(min=result.local_lost_opportunity_cost).sum("participant")
    table["join"] = (larger + result.network_shortfall).to_pandas()
    return table.round(3).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    pd.options.display.float_format = "{:,.2f}".format
    for path in arguments.networks:
        n = pypsa.Network(path)
        market = {"contingencies": n.meta.get("outages"), "progress": False}
        solved = pypsa_chp.price(n, mip_gap=MIP_GAP if market["contingencies"] else None, **market)
        options = market | {"schedule": "stored", "assign": False}
        print(f"\n{path}: the schedule costs {solved.schedule_cost.item():,.0f}")
        print(comparison(n, options).to_string())
        print(times(n, options, arguments.repeats).to_string(), flush=True)


if __name__ == "__main__":
    main()
