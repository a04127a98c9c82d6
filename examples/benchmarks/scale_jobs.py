"""The jobs of `scale.py`. Each is timed in a process of its own, and prints its figures as JSON.

python examples/benchmarks/scale_jobs.py CASES JOB [ARGUMENT...]

They use public names only, so they also run on an earlier release.
"""

import gzip
import json
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from year import peak_megabytes

import pypsa_chp

sys.path.append(str(Path(__file__).parents[1]))
import rts_gmlc

HORIZON, OVERLAP = 36, 12
KILLED_AFTER = 100  # seconds
BUDGETED, BUDGET_SHARE = 100, 0.8

price = partial(pypsa_chp.price, progress=False)


def timed(call):
    start = time.perf_counter()
    result = call()
    figures = {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}
    if isinstance(result, xr.Dataset):
        names = ("schedule_cost", "schedule_gap", "certificate_gap", "hull_upper_bound")
        figures |= {name: result[name].item() for name in names if name in result}
    return figures


def rts(cases, days):
    """The nodal RTS-GMLC without reserves: the whole of 2020, or so many days from 6 July."""
    start = "2020-01-01" if int(days) == 366 else "2020-07-06"
    return rts_gmlc.build(cases / "rts-gmlc-source", start, int(days))[0]


def rolled(cases, days, effort=None):
    n, options = rts(cases, days), {} if effort is None else {"schedule_effort": float(effort)}
    figures = timed(lambda: pypsa_chp.price_rolling(n, HORIZON, OVERLAP, progress=False, **options))
    return figures | {"seconds a window": figures["seconds"] / int(days)}


def resumed(cases, days, effort, folder=None):
    """The rolled run with a checkpoint and a progress bar, killed once. Both parts are timed."""
    n, options = rts(cases, days), {"schedule_effort": float(effort), "progress": True}
    run = partial(pypsa_chp.price_rolling, n, HORIZON, OVERLAP, **options)
    if folder:  # in the process that is to be killed
        return timed(partial(run, checkpoint=folder))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, cases, "resumed", days, effort, folder]
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(command, timeout=KILLED_AFTER, check=True)
        finished = len(list(Path(folder).glob("*.npz")))
        figures = timed(partial(run, checkpoint=folder))
    return figures | {"seconds": KILLED_AFTER + figures["seconds"], "windows kept": finished}


def window_model(cases):
    """PyPSA's `create_model` for one window of the rolled run, as the median of three."""
    runs = [
        timed(partial(n.optimize.create_model, n.snapshots[:HORIZON]))["seconds"]
        for n in (rts(cases, 2) for _ in range(3))
    ]
    return {"seconds a window": np.median(runs)}


def one_call(cases, days):
    return timed(partial(price, rts(cases, days), schedule=None))


def reactor(cases, module):
    """A plant that is built in modules of so many MW, or in any size if that is 0."""
    n = pypsa.Network(cases / "model-energy.nc")
    size = {"p_nom_extendable": True, "p_nom_mod": float(module), "p_nom_max": 10_000}
    limits = {"p_min_pu": 0.7, "ramp_limit_up": 0.03, "ramp_limit_down": 0.03}
    costs = {"capital_cost": 580_000, "marginal_cost": 15}
    n.add("Generator", "reactor", bus="electricity", **size, **limits, **costs)
    return timed(partial(price, n, schedule=None))


def orders(cases, binary):
    """Sixty orders of five steps, each accepted as a whole, or else to any degree."""
    count, steps, hours, random = 60, 5, 24, np.random.default_rng(0)
    names = pd.Index([f"{i}/{k}" for i in range(count) for k in range(steps)], name="name")
    order = xr.DataArray(np.repeat(np.arange(count), steps), [names])
    size = xr.DataArray(random.uniform(20, 100, len(names)), [names])
    least = size * np.tile([0.8] + [0.0] * (steps - 1), count)
    offers = np.sort(random.uniform(30, 90, (count, steps))).ravel()
    n = pypsa.Network(snapshots=range(hours))
    n.add("Bus", "zone")
    n.add("Generator", names, bus="zone", p_nom=size.values, marginal_cost=offers)
    n.add("Generator", "imports", bus="zone", p_nom=1e5, marginal_cost=180)
    shape = 0.35 + 0.25 * np.sin(np.arange(hours) / 4)
    n.add("Load", "demand", bus="zone", p_set=size.values.sum() * shape)

    def accept(n, snapshots):
        kind = {"binary": True} if binary == "binary" else {"lower": 0, "upper": 1}
        labels = [pd.RangeIndex(count, name="order")]
        taken = n.model.add_variables(coords=labels, name="taken", **kind).sel(order=order)
        output = n.model["Generator-p"].sel(name=names)
        n.model.add_constraints(output - taken * size <= 0, name="most")
        n.model.add_constraints(output - taken * least >= 0, name="least")

    return timed(partial(price, n, schedule=None, extra_functionality=accept))


def budgets(cases, name, count=BUDGETED):
    """Give the units that produce most, and are free to stop, less energy than they would use."""
    n = pypsa.Network(cases / f"{name}.nc")
    hull = price(n, schedule=None, assign=False)
    energy = hull.hull_dispatch.sum("snapshot").to_pandas()
    energy.index = energy.index.str.removeprefix("Generator/")
    free = n.generators.query("committable and min_up_time <= up_time_before + 24").index
    largest = energy[free].nlargest(int(count))
    n.generators.loc[largest.index, "e_sum_max"] = BUDGET_SHARE * largest
    return timed(partial(price, n, schedule=None, time_limit=300))


def hull(cases, name):
    n, market = pypsa_chp.read_market(cases / name)
    return timed(partial(price, n, schedule=None, **market))


def even(cases, name):
    return timed(partial(price, pypsa.Network(cases / name), schedule=None, ties="even"))


def noisy(cases, name, count=2):
    """Evaluate prices with noise at every bus, in the first snapshots and with all outages."""
    n = pypsa.Network(cases / name)
    snapshots, random = n.snapshots[: int(count)], np.random.default_rng(0)
    noise = random.normal(size=(len(snapshots), len(n.buses)))
    prices = pd.DataFrame(30 + noise, snapshots, n.buses.index)
    market = {"snapshots": snapshots, "contingencies": n.meta["outages"]}
    return timed(partial(pypsa_chp.evaluate, n, prices, schedule=None, progress=False, **market))


def read(path):
    """Read a market. A JSON file loses its licence text, which an earlier release refuses."""
    if path.suffix != ".gz":
        return pypsa_chp.read_market(path)
    content = json.loads(gzip.decompress(path.read_bytes()))
    content.pop("LICENSE", None)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.stem)).write_text(json.dumps(content))
        return pypsa_chp.read_market(copy)


def default(cases, name):
    n, market = read(cases / name)
    return timed(partial(price, n, **market))


def rules(cases, name):
    """Whole calls on a stored schedule, one for each rule, with the outages that the case lists."""
    n = pypsa.Network(cases / name)
    market = {"contingencies": n.meta.get("outages"), "mip_gap": 3e-3}
    price(n, **market)
    stored = partial(price, n, schedule="stored", assign=False, **market)
    others = ["lmp", "chp_qualified", "chp_committed", "aic", "aic_cycle", "join"]
    others += ["min_make_whole", "fast_start", "relaxed"]
    seconds = {rule: timed(partial(stored, schemes=[rule]))["seconds"] for rule in ["chp", *others]}
    return seconds | {"slowest rule over chp": max(seconds.values()) / seconds["chp"]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    pypsa.options.general.allow_network_requests = False
    for reserves in ([], [pypsa_chp.Reserve("up", 1, within_ramp=True)]):  # loads the kernels
        price(pypsa_chp.examples.miso_ramping(), reserves=reserves)
    folder, job, *arguments = sys.argv[1:]
    print(json.dumps(globals()[job](Path(folder), *arguments)))
