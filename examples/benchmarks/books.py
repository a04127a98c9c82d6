"""Time order books, and check them against the exchange's decisions and published figures.

    python examples/benchmarks/books.py CASES [--only italy|iberia|steps|units ...]

CASES has the folders italy-2025-04 and iberia, and the network rts-gmlc.nc.
"""

import argparse
import logging
import resource
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pypsa_chp

sys.path.insert(0, str(Path(__file__).parents[1]))
from order_books import iberian_book, italian_book, read_italy

EUROPEAN = {"clearing": "european", "schemes": ["european", "chp"], "progress": False}
PARTLY_ACCEPTED = ("2025-04-05", "2025-04-16", "2025-04-24")  # the file lacks these blocks' ratios
HALF_CENT = 0.005


def timed(n, **options):
    began = time.perf_counter()
    return pypsa_chp.price(n, **options), time.perf_counter() - began


def figures(n, options):
    """Clear and price a book, and find its hull prices alone."""
    _, alone = timed(n, schedule=None, assign=False, progress=False, **options)
    result, seconds = timed(n, **EUROPEAN, **options)
    totals = result.chp.summary().loc["european"]
    shown = totals[["welfare", "welfare_loss", "least_uplift", "paradoxically_rejected"]]
    return result, {"seconds": seconds, "hull alone": alone, **shown}


def italy(cases):
    for day, tables in read_italy(cases / "italy-2025-04").items():
        if day in PARTLY_ACCEPTED:
            continue
        n, options = italian_book(tables)
        result, row = figures(n, options)
        status = tables["blocks"].groupby("order")["published_status"].first()
        row["blocks"] = len(status)
        row["unlike exchange"] = ((result["acceptance"].to_series() > 0) != (status == "ACC")).sum()
        prices = tables["prices"].pivot_table("price", "snapshot", "zone")
        given = pypsa_chp.evaluate(n, prices[n.buses.index], schedule="stored", progress=False)
        # Nobody may gain more from another dispatch than the rounding of the prices explains.
        row["regret at published prices"] = given["local_lost_opportunity_cost"].sum().item()
        row["rounding allows"] = HALF_CENT * abs(given["offer_dispatch"]).sum().item()
        row["losses at published prices"] = given["make_whole"].sum().item()
        yield day, row


def iberia(cases):
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(cases / "iberia" / "books.tar.xz") as archive:
            archive.extractall(folder, filter="data")
        for number in range(1, 11):
            yield number, figures(*iberian_book(Path(folder, "data", f"daminst-{number}")))[1]


def steps(cases):
    """Split each step of an Italian day into ten, at prices a cent apart."""
    tables = read_italy(cases / "italy-2025-04")["2025-04-09"]
    whole = tables["steps"]
    parts = [
        whole.assign(price=whole.price + k / 100, quantity=whole.quantity / 10) for k in range(10)
    ]
    for table in (whole, pd.concat(parts)):
        yield len(table), figures(*italian_book(tables | {"steps": table}))[1]


def units(cases):
    """Clear RTS-GMLC with every unit free to stop at once, and load shedding at 10,000."""
    n, _ = pypsa_chp.read_market(cases / "rts-gmlc.nc")
    table = n.generators
    table["min_up_time"] = table["min_up_time"].clip(upper=24)
    table.loc[table["up_time_before"] > 0, "up_time_before"] = 24
    table["p_init"], table["shut_down_cost"] = np.nan, 0.0
    n.add("Generator", "shedding", bus=n.buses.index[0], p_nom=1e5, marginal_cost=1e4)
    result, seconds = timed(n, **EUROPEAN)
    names = "schedule_cost", "welfare_loss", "least_uplift"
    row = {"seconds": seconds, "gap in %": 100 * result["schedule_gap"].item()}
    yield "rts-gmlc", row | {name: result[name].item() for name in names}


def main():
    jobs = {job.__name__: job for job in (iberia, italy, steps, units)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=Path)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    pypsa_chp.price(pypsa_chp.examples.schiro(), progress=False)  # loads the kernels
    for name in arguments.only:
        table = pd.DataFrame(dict(jobs[name](arguments.cases))).T
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{name}, peak so far {peak:,.0f} MB")
        print(table.to_string(float_format="{:,.2f}".format), flush=True)


if __name__ == "__main__":
    main()
