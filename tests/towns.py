"""One-bus markets that are small enough to price by hand."""

import pandas as pd
import pypsa


def town(load, **generators):
    n = pypsa.Network()
    n.set_snapshots(range(len(load)))
    n.add("Bus", "b")
    n.add("Load", "demand", bus="b", p_set=pd.Series(load, dtype=float))
    for name, attributes in generators.items():
        n.add("Generator", name, bus="b", **attributes)
    return n


def unit(p_nom, marginal_cost, p_min_pu=0.0, **more):
    return dict(
        committable=True, p_nom=p_nom, marginal_cost=marginal_cost, p_min_pu=p_min_pu, **more
    )


def plant(p_nom, marginal_cost, **more):
    return dict(p_nom=p_nom, marginal_cost=marginal_cost, **more)


def prices(result, scheme):
    return result.marginal_price.sel(scheme=scheme, bus="b").values.ravel().tolist()
