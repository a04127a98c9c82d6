"""Small networks, and answers for them that share no code with the package."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pypsa
import pyscipopt
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import pypsa_chp
from pypsa_chp.network import versions

EXACT = {"mip_rel_gap": 0.0, "log_to_console": False}


def close(expected, tolerance=1e-6):
    return pytest.approx(np.asarray(expected, dtype=float), rel=tolerance, abs=tolerance * 100)


def network(load, buses=("bus",)):
    """One load on the first bus."""
    n = pypsa.Network()
    n.set_snapshots(range(len(load)))
    n.snapshot_weightings = n.snapshot_weightings.astype(float)
    n.add("Carrier", "AC")
    n.add("Bus", list(buses))
    n.add("Load", "load", bus=buses[0], p_set=pd.Series(load, n.snapshots, dtype=float))
    return n


def add_unit(n, name, component="Generator", **attributes):
    defaults = {"committable": True, "up_time_before": 0}
    if component == "Generator":
        defaults["bus"] = n.buses.index[0]
    n.add(component, name, **(defaults | attributes))


def add_backstop(n, cost=300.0):
    """Let every bus shed and spill, so that any commitment is feasible."""
    for bus in n.buses.index:
        n.add("Generator", f"shed {bus}", bus=bus, p_nom=2000, marginal_cost=cost)
        n.add(
            "Generator", f"spill {bus}", bus=bus, p_nom=2000, p_min_pu=-1, p_max_pu=0,
            marginal_cost=-20.0,
        )  # fmt: skip


def small_market(load=(45, 120, 160, 70), buses=("bus",)):
    """Two units whose start-up costs and minimum outputs leave a duality gap, and a peaker."""
    n = network(load, buses)
    add_unit(n, "coal", p_nom=100, p_min_pu=0.4, marginal_cost=20, start_up_cost=900, min_up_time=2)
    add_unit(
        n, "gas", p_nom=80, p_min_pu=0.5, marginal_cost=45, stand_by_cost=150, start_up_cost=200
    )
    n.add("Generator", "peaker", bus=buses[0], p_nom=300, marginal_cost=110)
    return n


def blocks(buses=5, count=40):
    """Block-loaded links that must meet each load exactly: the market split problem."""
    sizes = np.random.default_rng(0).integers(1, 100, (buses, count))
    n = network([sizes[0].sum() // 2], [f"b{i}" for i in range(buses)])
    n.add("Bus", "fuel")
    n.add("Generator", "well", bus="fuel", p_nom=count, marginal_cost=1)
    for i in range(1, buses):
        n.add("Load", f"load {i}", bus=f"b{i}", p_set=sizes[i].sum() // 2)
    ports = {}
    for i in range(buses):
        ports |= {f"bus{i + 1}": f"b{i}", f"efficiency{i + 1 if i else ''}": sizes[i].astype(float)}
    names = [f"block {j}" for j in range(count)]
    add_unit(n, names, "Link", bus0="fuel", p_nom=1, p_min_pu=1, **ports)
    return n


def curve(points, costs):
    """A piecewise marginal cost: `costs[k]` holds up to `points[k]`."""
    if not versions.HAS_CURVES:
        pytest.skip("PyPSA has no curves")
    return dict(zip([0.0, *points], [costs[0], *costs], strict=True))


def random_unit(rng, snapshots, *, ramps=True, costs=("linear",)):
    """Attributes of a unit that can always stay as it is, drawn to reach PyPSA's corner cases."""

    def varying(value, spread):
        if rng.random() < 0.7:
            return value
        return pd.Series(value * rng.uniform(1 - spread, 1, len(snapshots)), snapshots)

    size, floor = float(rng.integers(20, 120)), float(rng.choice([0, 0.2, 0.4, 0.6]))
    unit = {
        "p_nom": size,
        "p_min_pu": varying(floor, 0.5),
        "p_max_pu": varying(1.0, 0.3),
        "marginal_cost": varying(float(rng.uniform(10, 70)), 0.4),
        "stand_by_cost": varying(float(rng.choice([0, 60, 300])), 0.5),
        "start_up_cost": varying(float(rng.choice([0, 150, 1200])), 0.5),
        "shut_down_cost": varying(float(rng.choice([0, 0, 90])), 0.5),
        "min_up_time": int(rng.choice([0, 1, 2, 3, 6])),
        "min_down_time": int(rng.choice([0, 1, 2, 3, 6])),
        "up_time_before": int(rng.choice([0, 1, 2, 12])),
    }
    if unit["up_time_before"] == 0:
        unit["down_time_before"] = int(rng.choice([0, 1, 12]))
    elif ramps and rng.random() < 0.6:
        unit["p_init"] = size * float(rng.uniform(floor, 0.7))
    if ramps:
        for name in ("up", "down"):
            if rng.random() < 0.8:
                unit[f"ramp_limit_{name}"] = varying(float(rng.uniform(0.1, 0.6)), 0.4)
        for name in ("start_up", "shut_down"):
            if rng.random() < 0.8:
                unit[f"ramp_limit_{name}"] = float(rng.uniform(0.3, 0.95))
    for name in ("start_up_cost", "shut_down_cost") if versions.HAS_EARLIER_HISTORY else ():
        unit[name] = np.mean(unit[name])  # such a PyPSA has no series of them
    kind = rng.choice(costs)
    if kind == "quadratic":
        unit["marginal_cost_quadratic"] = varying(float(rng.uniform(0.02, 0.3)), 0.5)
    if kind == "piecewise" and versions.HAS_CURVES:
        points = [*np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 4))), 1.0]
        unit["marginal_cost"] = curve(points, np.sort(rng.uniform(10, 80, len(points))))
    return unit


def random_network(seed, snapshots=5, units=4, *, grid=False, **kinds):
    rng = np.random.default_rng(seed)
    buses = ("a", "b", "c") if grid else ("bus",)
    n = network(rng.uniform(10, 50, snapshots) * units, buses)
    n.snapshot_weightings.loc[:, :] = rng.choice([0.5, 1.0, 1.0, 2.0], (snapshots, 1))
    for i in range(units):
        add_unit(n, f"g{i}", bus=str(rng.choice(buses)), **random_unit(rng, n.snapshots, **kinds))
    for start, end in itertools.combinations(buses, 2):
        size, reactance = rng.uniform(15, 60), rng.uniform(0.05, 0.2)
        n.add("Line", start + end, bus0=start, bus1=end, x=reactance, r=0.001, s_nom=size)
    add_backstop(n)
    return n


def round_market(seed, snapshots=4, units=4, *, grid=False):
    """Round numbers make limits meet, so that many prices are optimal."""
    rng = np.random.default_rng(seed)
    buses = ("a", "b", "c") if grid else ("bus",)
    n = network(20.0 * rng.integers(0, units + 3, snapshots), buses)
    n.snapshot_weightings.loc[:, :] = rng.choice([0.5, 1.0, 2.0], (snapshots, 1))
    for i in range(units):
        ramps = {"ramp_limit_up": 0.5, "ramp_limit_start_up": 0.5} if rng.random() < 0.3 else {}
        add_unit(
            n, f"g{i}", bus=str(rng.choice(buses)), p_nom=40, p_min_pu=rng.choice([0, 0.5]),
            marginal_cost=10 * rng.integers(1, 6), start_up_cost=200 * rng.integers(0, 3),
            stand_by_cost=rng.choice([0, 0, 80]), min_up_time=int(rng.integers(1, 3)), **ramps,
        )  # fmt: skip
    for start, end in itertools.combinations(buses, 2):
        n.add("Line", start + end, bus0=start, bus1=end, x=0.1, s_nom=20 * rng.integers(1, 4))
    add_backstop(n)
    return n


def optimum(n, **kwargs):
    """Return a copy that `n.optimize` has solved."""
    n = n.copy()
    outcome = n.optimize(include_objective_constant=False, solver_options=EXACT, **kwargs)
    assert outcome == ("ok", "optimal")
    n.model.solver_model = None
    return n


class Plain:
    """PyPSA's own model of a network, built once since that is the slow part, solved by SCIP."""

    def __init__(self, n, snapshots=None, extra_functionality=None, **kwargs):
        self.n = n = n.copy()
        self.m = n.optimize.create_model(
            snapshots, include_objective_constant=False, consistency_check=False, **kwargs
        )
        if extra_functionality:
            extra_functionality(n, versions.model_labels(n))
        self.found = self.m.matrices

    def optimum(self):
        return self._solve(np.full(len(self.found.b), np.nan))

    def lagrangian(self, result, scheme="chp", priced=()):
        """The dual function: an unlimited source and sink at every bus, at its price.

        `priced` maps the names of further system-wide constraints to their duals.
        """
        named = dict(priced)
        prices = result.marginal_price.sel(scheme=scheme) * result.weighting
        for name in [name for name in self.m.constraints if name.endswith("nodal_balance")]:
            labels = self.m.constraints[name].labels
            named[name] = prices.sel(bus=labels["name"].values).rename(bus="name")
        duals = np.full(max(self.found.clabels) + 2, np.nan)
        for name, dual in named.items():
            labels = self.m.constraints[name].labels
            duals[labels.values] = dual.transpose(*labels.dims).values
        return self._solve(duals[self.found.clabels])

    def _further_cost(self, scip, x):
        return 0

    def _solve(self, duals):
        found, scip = self.found, pyscipopt.Model()
        scip.hideOutput()
        scip.setParam("numerics/feastol", 1e-8)
        x = []
        for kind, lower, upper in zip(found.vtypes, found.lb, found.ub, strict=True):
            if kind == "S":
                on = scip.addVar(vtype="B")
                x.append(scip.addVar())
                scip.addCons(x[-1] >= lower * on)
                scip.addCons(x[-1] <= upper * on)
            else:
                x.append(scip.addVar(vtype=kind, lb=max(lower, -1e20), ub=min(upper, 1e20)))
        for i in np.flatnonzero(np.isnan(duals)):
            entries = slice(*found.A.indptr[i : i + 2])
            terms = zip(found.A.indices[entries], found.A.data[entries], strict=True)
            row, side = pyscipopt.quicksum(a * x[j] for j, a in terms), found.b[i]
            scip.addCons({"<": row <= side, ">": row >= side, "=": row == side}[found.sense[i]])
        duals = np.nan_to_num(duals)
        cost = pyscipopt.quicksum(c * v for c, v in zip(found.c - duals @ found.A, x, strict=True))
        for j, factor in enumerate([] if found.Q is None else found.Q.diagonal() / 2):
            if factor:
                square = scip.addVar()
                scip.addCons(square >= factor * x[j] ** 2)
                cost += square
        scip.setObjective(cost + self._further_cost(scip, x))
        scip.optimize()
        assert scip.getStatus() == "optimal"
        return scip.getObjVal() + duals @ found.b


def enumerated_hull(n, **kwargs):
    return enumeration(n, **kwargs)()


def enumeration(n, only=None, may_withdraw=False):
    """The hull's value for linear costs: every commitment of every unit, mixed in one LP.

    It is a function of further load, by (snapshot, bus). `only` is a result whose commitment
    alone is allowed.
    """
    plain = Plain(n)
    m, found = plain.m, plain.found
    matrix, column = sp.csr_array(found.A), {label: j for j, label in enumerate(found.vlabels)}
    lower = np.where(found.sense == "<", -np.inf, found.b)
    upper = np.where(found.sense == ">", np.inf, found.b)
    balances = [c.labels.values.ravel() for k, c in m.constraints.items() if "nodal" in k]
    shared = np.isin(found.clabels, np.concatenate(balances))
    own, free = np.zeros(len(lower), dtype=bool), np.ones(len(column), dtype=bool)
    spreads, blocks, choices = [], [], []
    for unit, name in enumerate(n.generators.index[n.generators.committable]):
        p, *switches = (
            [column[label] for label in m[f"Generator-{v}"].labels.sel(name=name).values]
            for v in ("p", "status", "start_up", "shut_down")
        )
        columns = np.concatenate([p, *switches])
        rows = (abs(matrix[:, columns]).sum(axis=1) > 0) & ~shared
        own |= rows
        free[columns] = False
        was_on = n.generators.up_time_before[name] > 0
        patterns = itertools.product([0.0, 1.0], repeat=len(p))
        if only is not None:
            patterns = [only.status.sel(participant=f"Generator/{name}").values]
        for status in patterns:
            change = np.diff(status, prepend=float(was_on))
            decided = np.concatenate([status, np.maximum(change, 0), np.maximum(-change, 0)])
            # This pattern's variables are its output and its weight, which scales all else.
            spread = np.zeros((len(column), len(p) + 1))
            spread[p, range(len(p))] = 1
            spread[columns[len(p) :], -1] = decided
            weight = np.eye(len(p) + 1)[-1]
            block = [-weight[None]]
            for sign, side in ((1, upper), (-1, lower)):
                chosen = np.flatnonzero(rows & np.isfinite(side))
                block.append(sign * (matrix[chosen] @ spread - np.outer(side[chosen], weight)))
            spreads.append(sp.csr_array(spread))
            blocks.append(np.vstack(block))
            choices.append(np.outer(np.arange(n.generators.committable.sum()) == unit, weight))
    spread = sp.hstack([*spreads, sp.eye_array(len(column), format="csr")[:, free]], format="csr")
    scaled = sp.block_diag([*blocks, sp.csr_array((0, free.sum()))])
    choice = np.hstack([*choices, np.zeros((len(choices[0]), free.sum()))])
    above, below = (np.flatnonzero(~own & np.isfinite(side)) for side in (upper, lower))
    rows = sp.vstack([scaled, matrix[above] @ spread, -matrix[below] @ spread, choice, -choice])

    def hull_value(more_load=()):
        more = np.zeros(len(upper))
        for (snapshot, bus), mw in dict(more_load).items():
            label = m.constraints["Bus-nodal_balance"].labels.sel(snapshot=snapshot, name=bus)
            more[found.clabels == label.item()] = mw
        sides = [np.zeros(scaled.shape[0]), (upper + more)[above], -(lower + more)[below]]
        sides += [np.ones(len(choice)), np.full(len(choice), may_withdraw - 1.0)]
        solved = linprog(found.c @ spread, rows, np.concatenate(sides), bounds=(None, None))
        assert solved.success
        return solved.fun

    return hull_value


def price(n, *args, **kwargs):
    """Price with a proven schedule, without the warnings that odd test data earn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(can never st|cannot start or stop|has both)")
        return pypsa_chp.price(n, *args, **({"mip_gap": 1e-9, "assign": False} | kwargs))


def value(result, name, scheme="chp"):
    return result[name].sel(scheme=scheme).values.squeeze()


def assert_settled(result):
    """The identities that hold for every network."""
    assert result.certificate_gap <= 1e-7
    assert result.total_uplift.values == close(result.schedule_cost - result.dual_value)
    assert not (result.lost_opportunity_cost < 0).any()
    assert (result.network_shortfall >= -1e-5).all()
    paid = result.total_uplift.drop_sel(scheme="chp_qualified", errors="ignore")
    assert (paid >= value(result, "total_uplift") - 2e-7 * abs(result.schedule_cost)).all()


def assert_agrees_with_pypsa(n, snapshots=None, *, priced=lambda result: (), **kwargs):
    """Check the schedule against PyPSA's MILP, and the certificate's lower bound likewise."""
    plain = Plain(n, snapshots, kwargs.get("extra_functionality"), **kwargs.get("model_kwargs", {}))
    result = price(n, snapshots, schedule="solve", **kwargs)
    assert result.schedule_cost.item() == close(plain.optimum())
    assert value(result, "dual_value") == close(plain.lagrangian(result, priced=priced(result)))
    assert_settled(result)
    return result


def assert_same_outputs(ours, theirs):
    """Compare every output table but the prices, which PyPSA lacks for a MILP."""
    for c in theirs.components:
        own = ours.c[c.name]
        if c.static.empty or c.name == "SubNetwork":
            continue
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        for attribute in c.static.columns.intersection(outputs).drop("mu", errors="ignore"):
            a, b = own.static[attribute], c.static[attribute]
            same = b.tolist() if b.dtype.kind in "OT" else close(b)
            assert a.tolist() == same, (c.name, attribute)
        inputs = c.defaults.index.difference(outputs)
        for attribute in {*c.dynamic, *own.dynamic} - {
            *inputs,
            "marginal_price",
            "convex_hull_price",
        }:
            a, b = own.dynamic[attribute], c.dynamic[attribute]
            name = f"{c.name} {attribute}"
            if a.empty != b.empty:  # a file drops a table of exact zeros, but not one of noise
                assert (b if a.empty else a).abs().max(axis=None) < 1e-9, name
                assert (c.name, attribute) == ("Bus", "p")
            elif not b.empty:
                kinds = {"check_dtype": False, "check_column_type": False, "check_freq": False}
                pd.testing.assert_frame_equal(a, b, atol=1e-4, rtol=1e-6, obj=name, **kinds)


def heard(call, *args, **kwargs):
    """Return a call's result, and the package's warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **kwargs)
    return result, "\n".join(
        str(w.message) for w in caught if w.category is pypsa_chp.PricingWarning
    )


def reloaded(n, folder, **kwargs):
    path = folder / f"network-{len(list(folder.iterdir()))}.nc"
    n.export_to_netcdf(path, **kwargs)
    return pypsa.Network(path)
