"""Larger and simpler versions of a case, named as `case:variant`."""

import numpy as np
import pandas as pd


def tenfold(n):
    """Repeat the generators ten times, with costs scaled by up to 5 % either way."""
    rng, big = np.random.default_rng(0), n.copy()
    curves = [n.c.generators.piecewise["marginal_cost"]]
    for copy in range(1, 10):
        factor = pd.Series(rng.uniform(0.95, 1.05, len(n.generators)), n.generators.index)
        static = n.generators.copy()
        for cost in ("marginal_cost", "start_up_cost", "stand_by_cost"):
            static[cost] *= factor
        big.add(
            "Generator", static.index + f" {copy}", **static.rename(lambda s, k=copy: f"{s} {k}")
        )
        for attribute, series in n.generators_t.items():
            for name in series:
                big.generators_t[attribute][f"{name} {copy}"] = series[name]
        costs = curves[0].columns.get_level_values("attribute") == "marginal_cost"
        scaled = curves[0] * np.where(costs, factor[curves[0].columns.get_level_values("name")], 1)
        curves.append(scaled.rename(columns=lambda s, k=copy: f"{s} {k}", level="name"))
    big.c.generators.piecewise["marginal_cost"] = pd.concat(curves, axis=1)
    big.loads_t.p_set *= 10
    return big


def week(n):
    """Repeat the series over 168 hours, with the load scaled by up to 2 % each day."""
    long, hours = n.copy(), np.arange(168)
    long.set_snapshots(hours)
    for component in ("Generator", "Load"):
        for attribute, series in n.c[component].dynamic.items():
            repeated = series.iloc[hours % len(series)].set_axis(long.snapshots)
            long.c[component].dynamic[attribute] = repeated
    long.loads_t.p_set *= np.random.default_rng(0).uniform(0.98, 1, 7).repeat(24)[:, None]
    # A minimum time past the horizon stands for "must run".
    long.generators.loc[
        n.generators.min_up_time > n.generators.up_time_before + 47, "min_up_time"
    ] += 120
    return long


def one_bus(n):
    """Remove the lines and transformers, and move everything else to the first bus."""
    flat, bus = n.copy(), n.buses.index[0]
    for component in ("Line", "Transformer"):
        flat.remove(component, flat.c[component].static.index)
    for component in ("Generator", "Load", "StorageUnit", "Store"):
        flat.c[component].static["bus"] = bus
    flat.remove("Link", flat.links.index)
    flat.remove("Bus", flat.buses.index[1:])
    return flat


VARIANTS = {"units": tenfold, "week": week, "one-bus": one_bus}
