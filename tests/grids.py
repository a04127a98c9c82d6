"""Small meshed grids, and models of their outages that share no code with the package."""

from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from reference import Plain, add_backstop, add_unit, network, random_unit


def triangle(load=(90.0,), **tight):
    """Power at 10 at a, at 50 at c, and load at c, with equal reactances. `tight` is for ac."""
    n = network(load, ("c", "a", "b"))
    n.add("Generator", "cheap", bus="a", p_nom=200, marginal_cost=10)
    n.add("Generator", "dear", bus="c", p_nom=200, marginal_cost=50)
    n.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=0.1, s_nom=500)
    n.add("Line", "ac", bus0="a", bus1="c", x=0.1, **({"s_nom": 50} | tight))
    return n


def meshed(seed, snapshots=3, units=4, *, retired=False):
    """Two linked islands with every kind of branch. PyPSA's outages fail on `retired`."""
    rng = np.random.default_rng(seed)
    ring = [f"b{i}" for i in range(6)]
    n = network(rng.uniform(20, 70, snapshots), [*ring, "spur", "x", "y", "z"])
    n.buses["v_nom"] = 20.0
    n.snapshot_weightings.loc[:, :] = rng.choice([0.5, 1.0, 2.0], (snapshots, 1))
    n.add("Load", ["b3", "spur", "y"], bus=["b3", "spur", "y"], p_set=rng.uniform(5, 40, 3))

    def line(name, start, end, **more):
        usual = {"x": rng.uniform(0.5, 2), "r": 0.1, "s_nom": rng.uniform(20, 55)}
        n.add("Line", name, bus0=start, bus1=end, **(usual | more))

    for start, end in [*pairwise(ring), "xy", "yz", "zx"]:
        line(f"{start}-{end}", start, end)
    line("parallel", "b1", "b0", s_max_pu=pd.Series(rng.uniform(0.5, 1, snapshots), n.snapshots))
    line("capacitor", "b1", "b4", x=-0.2, s_nom=90)
    line("typed", "b2", "b5", type="Al/St 240/40 2-bundle 220.0", length=4, x=0, r=0)
    if retired:
        line("retired", "b0", "b3", active=False)
    line("spur", "b2", "spur")
    shift = rng.uniform(-4, 4)
    n.add(
        "Transformer",
        "shifter",
        bus0="b5",
        bus1="b0",
        x=0.2,
        s_nom=60,
        tap_ratio=1.05,
        phase_shift=shift,
    )
    n.add("Link", "hvdc", bus0="b4", bus1="x", p_nom=20, p_min_pu=-1)
    for i in range(units):
        add_unit(n, f"g{i}", bus=str(rng.choice([*ring, "z"])), **random_unit(rng, n.snapshots))
    n.add("StorageUnit", "battery", bus="b2", p_nom=10, efficiency_store=0.9, marginal_cost=0.7)
    add_backstop(n)
    # Distinct costs make the best schedule unique, and with it the flows.
    for cost in ("start_up_cost", "shut_down_cost", "stand_by_cost"):
        n.generators[cost] += n.generators.committable * 5.0
        if cost in n.generators_t:
            n.generators_t[cost] += 5.0
    for kind in ("shed", "spill"):
        chosen = n.generators.index.str.startswith(kind)
        n.generators.loc[chosen, "marginal_cost"] *= rng.uniform(1, 1.2, chosen.sum())
    return n


def outages_of(n):
    names = n.passive_branches().index
    return pd.MultiIndex.from_tuples([a for a in names if a[1] not in ("spur", "retired")])


def secured(n, outages, model_kwargs=(), **kwargs):
    """Return a copy that PyPSA has solved against these outages."""
    n = n.copy()
    outcome = n.optimize.optimize_security_constrained(
        branch_outages=outages,
        model_kwargs=dict(model_kwargs, include_objective_constant=False),
        log_to_console=False,
        solver_options={"mip_rel_gap": 0},
        **kwargs,
    )
    assert outcome == ("ok", "optimal")
    n.model.solver_model = None
    return n


def model_of(solved):
    """Return the model on a network, for the dual function."""
    plain = Plain.__new__(Plain)
    plain.n, plain.m, plain.found = solved, solved.model, solved.model.matrices
    return plain


def written_out(n, outages):
    """Return PyPSA's model with emergency limits and overloads, for a network without extendables.

    Each outage has its own angles and flows, so that no factor enters.
    """
    table = n.passive_branches().query("active")
    penalty = table.reindex(columns=["overload_cost"])["overload_cost"]

    def add(n, snapshots):
        m, branches = n.model, n.passive_branches().loc[table.index]
        labels = pd.Index([name for _, name in table.index], name="branch")

        def by_branch(values):
            return xr.DataArray(np.asarray(values, dtype=float), [labels])

        placing = {
            c: xr.DataArray(
                pd.DataFrame(np.eye(len(labels)), labels.rename("name"), labels).loc[
                    table.loc[c].index
                ]
            )
            for c in table.index.unique(0)
        }
        flow = sum(m[f"{c}-s"] @ matrix for c, matrix in placing.items())
        usable = pd.concat([n.get_switchable_as_dense(c, "s_max_pu") for c in placing], axis=1)[
            labels
        ]
        normal = xr.DataArray(usable.rename_axis(columns="branch")) * by_branch(branches.s_nom)
        emergency = by_branch(branches.reindex(columns=["s_emergency"]).s_emergency).fillna(0)
        emergency = normal.where(emergency == 0, emergency)
        most = by_branch(np.where(penalty.notna(), np.inf, 0)) + 0 * normal
        overload = m.add_variables(0, most, name="overload")
        weight = xr.DataArray(n.snapshot_weightings.objective) * by_branch(penalty.fillna(0))
        m.add_objective(m.objective.expression + (overload * weight).sum(), overwrite=True)
        m.remove_constraints([f"{c}-fix-s-{side}" for c in placing for side in ("lower", "upper")])

        cases = pd.Index([name for _, name in outages], name="case")
        is_lost = xr.DataArray(cases.to_numpy()[:, None] == labels.to_numpy(), [cases, labels])
        ends = [
            pd.get_dummies(branches[port]).reindex(columns=n.buses.index, fill_value=0)
            for port in ("bus0", "bus1")
        ]
        incidence = xr.DataArray(
            ends[0].to_numpy(float) - ends[1].to_numpy(float),
            [labels, n.buses.index.rename("node")],
        )
        # The change in angles and flows that an outage causes.
        turn = m.add_variables(coords=[snapshots, cases, incidence.indexes["node"]], name="turn")
        change = m.add_variables(coords=[snapshots, cases, labels], name="change")
        m.add_constraints((change * incidence).sum("branch") == 0, name="current")
        law = (turn * incidence).sum("node") - change * by_branch(1e3 * branches.x_pu_eff)
        m.add_constraints(law == 0, name="voltage", mask=~is_lost)
        m.add_constraints(change + flow == 0, name="lost", mask=is_lost)
        for way in (1, -1):
            m.add_constraints(way * flow - overload <= normal, name=f"normal {way}")
            m.add_constraints(way * (change + flow) - overload <= emergency, name=f"after {way}")

    n = n.copy()
    n.calculate_dependent_values()
    return Plain(n, extra_functionality=add)


def steered(n):
    n.transformers[["phase_shift_min", "phase_shift_max"]] = -3.0, 5.0
    return {}


def softened(seed):
    n, rng = meshed(seed, retired=True), np.random.default_rng(seed)
    if seed % 2:
        steered(n)
    for table in (n.lines, n.transformers):
        table["s_nom"] *= 0.75
        table["s_emergency"] = (table.s_nom * rng.uniform(0.9, 1.3, len(table))).where(
            rng.random(len(table)) < 0.7
        )
        table["overload_cost"] = np.where(
            rng.random(len(table)) < 0.7, rng.uniform(5, 80, len(table)), np.nan
        )
    return n
