"""Start-up lags and reserves as their definitions state them, on top of PyPSA's model, for SCIP."""

import numpy as np
import pandas as pd
from pyscipopt import quicksum
from reference import Plain, assert_settled, close, price, value

from pypsa_chp import Reserve

BIG = 2500  # MW; more than any unit here has


def add_lags(n, rng, component="Generator"):
    """Give most committables up to three colder starts, now and then cheaper than the hottest."""
    table = n.c[component].static
    for name in table.index[table.committable]:
        lags = np.sort(rng.choice([1, 2, 3, 4, 5, 7, 14], rng.integers(0, 4), replace=False))
        costs = rng.uniform(0, 2500, len(lags))
        for k, step in enumerate(
            zip(lags, np.sort(costs) if rng.random() < 0.7 else costs, strict=True)
        ):
            table.loc[name, [f"start_up_lag{k + 2}", f"start_up_cost{k + 2}"]] = step
    return n


def random_reserve(rng, name, providers, **fields):
    """A product with a shortage cost, and each field drawn unless it is given."""
    drawn = {
        "providers": [a for a in providers if rng.random() < 0.8],
        "minimum": {a: 1.0 for a in providers if rng.random() < 0.1},
        "maximum": {a: rng.uniform(1, 30) for a in providers if rng.random() < 0.5},
        "cost": {a: rng.uniform(0, 4) for a in providers},
        "direction": str(rng.choice(["up", "up", "down"])),
        "response_time": rng.choice([None, 2.0]),
        "within_ramp": rng.random() < 0.6,
        "spinning": rng.random() < 0.6,
        "shortage_cost": [(5, 40), (np.inf, 200)] if rng.random() < 0.5 else 90,
    }
    return Reserve(name, rng.uniform(10, 60), **(drawn | fields))


class Defined(Plain):
    """For whole networks without scenarios, whose weightings are all alike in each snapshot."""

    def __init__(self, n, reserves=(), extra_functionality=None):
        super().__init__(n, None, extra_functionality)
        self.reserves, self._duals = reserves, None
        self._meets = np.array(
            [[b is a or b.name in a.counts_for for b in reserves] for a in reserves]
        )
        self._column = {label: j for j, label in enumerate(self.found.vlabels)}
        self.hours, self.times = n.snapshot_weightings.objective.values, range(len(n.snapshots))

    def optimum(self):
        self._duals = None
        return super().optimum()

    def lagrangian(self, result, scheme="chp"):
        if self.reserves:
            paid = result.reserve_price.sel(scheme=scheme).values * self.hours[:, None]
            self._duals = np.linalg.solve(self._meets, paid.T).T
        return super().lagrangian(result, scheme)

    def at_duals(self, energy, reserve):
        """The dual function on one bus. Those of the reserves are by (snapshot, requirement)."""
        self._duals = reserve
        (balance,) = (c.labels for name, c in self.m.constraints.items() if "nodal" in name)
        duals = np.full(max(self.found.clabels) + 1, np.nan)
        duals[balance.values.ravel()] = energy
        return self._solve(duals[self.found.clabels])

    def _variable(self, component, attribute, name):
        labels = self.m[f"{component}-{attribute}"].labels.sel(name=name).values
        return [self._x[self._column[label]] for label in np.ravel(labels)]

    def _series(self, component, attribute, name):
        return self.n.get_switchable_as_dense(component, attribute)[name].values

    def _further_cost(self, scip, x):
        self._scip, self._x, cost = scip, x, 0
        for component in ("Generator", "Link", "Process"):
            for name, unit in self.n.c[component].static.query("committable").iterrows():
                cost += self._colder_starts(component, name, unit)
        self._held = {}
        for label in dict.fromkeys(a for r in self.reserves for a in self._providers(r)):
            cost += self._provide(label, *label.split("/"))
        return cost + self._requirements()

    def _colder_starts(self, component, name, unit):
        on, cost = self._variable(component, "status", name), 0
        before = self._series(component, "start_up_cost", name)
        for k in range(2, 9):
            if pd.isna(lag := unit.get(f"start_up_lag{k}")):
                continue
            for t in self.times:
                if lag > t and unit.down_time_before < lag - t:
                    continue
                conditions = [on[t], *(1 - on[s] for s in range(max(t - int(lag), 0), t))]
                holds = self._scip.addVar(vtype="B")
                for condition in conditions:
                    self._scip.addCons(holds <= condition)
                self._scip.addCons(holds >= quicksum(conditions) - len(conditions) + 1)
                cost += (unit[f"start_up_cost{k}"] - before[t]) * holds
            before = np.full(len(before), unit[f"start_up_cost{k}"])
        return cost

    def _providers(self, reserve):
        units = self.n.generators.query("committable").index
        names = units if reserve.providers is None else reserve.providers
        return [name if "/" in name else f"Generator/{name}" for name in names]

    def _provide(self, label, component, name):
        unit, add, cost = self.n.c[component].static.loc[name], self._scip.addCons, 0
        own = [r for r in self.reserves if label in self._providers(r)]
        size = self._variable(component, "p_nom", name)[0] if unit.p_nom_extendable else unit.p_nom
        on = (
            self._variable(component, "status", name)
            if unit.get("committable")
            else [1] * len(self.times)
        )

        def field(reserve, key, default):
            given = getattr(reserve, key)
            if isinstance(given, dict):
                return given.get(label, given.get(name, default))
            return default if given is None else given

        for r in own:
            self._held[label, r.name] = held = [self._scip.addVar(ub=BIG) for _ in self.times]
            for t in self.times:
                add(held[t] >= field(r, "minimum", 0) * on[t])
                add(held[t] <= field(r, "maximum", BIG))
                if r.spinning or r.direction == "down":
                    add(held[t] <= BIG * on[t])
                cost += field(r, "cost", 0) * self.hours[t] * held[t]
        if component == "StorageUnit":
            self._limit_storage(label, name, unit, own, size)
        else:
            self._limit_unit(label, component, name, unit, own, size, on)
        return cost

    def _limit_storage(self, label, name, unit, own, size):
        out, into, level = (
            self._variable("StorageUnit", a, name)
            for a in ("p_dispatch", "p_store", "state_of_charge")
        )
        for t in self.times:
            up, down, drawn, stored = (
                quicksum(
                    self._held[label, r.name][t] * r.duration**power
                    for r in own
                    if r.direction == way
                )
                for power in (0, 1)
                for way in ("up", "down")
            )
            self._scip.addCons(out[t] - into[t] + up <= unit.p_max_pu * size)
            self._scip.addCons(out[t] - into[t] - down >= unit.p_min_pu * size)
            self._scip.addCons(level[t] >= drawn / unit.efficiency_dispatch)
            self._scip.addCons(level[t] + stored * unit.efficiency_store <= unit.max_hours * size)

    def _limit_unit(self, label, component, name, unit, own, size, on):
        p, add = self._variable(component, "p", name), self._scip.addCons
        delivery = unit.efficiency if component == "Link" else 1
        top, bottom, rise, fall = (
            self._series(component, a, name)
            for a in ("p_max_pu", "p_min_pu", "ramp_limit_up", "ramp_limit_down")
        )
        start, stop = np.nan_to_num([unit.ramp_limit_start_up, unit.ramp_limit_shut_down], nan=1)
        was_on = unit.up_time_before > 0 or not unit.committable
        p, on = [*p, unit.p_init if was_on else 0], [*on, int(was_on)]  # index -1 is the past
        for t in self.times:
            held = {r: self._held[label, r.name][t] / delivery for r in own}
            up, down, called_up, called_down = (
                quicksum(held[r] for r in own if r.direction == way and r.within_ramp >= ramped)
                for ramped in (False, True)
                for way in ("up", "down")
            )
            off = BIG * (1 - on[t])
            add(p[t] + up <= top[t] * size)
            add(p[t] - down >= bottom[t] * size - off)
            add(p[t] + up <= start * size + BIG * on[t])
            for r in own:
                ramp = (rise if r.direction == "up" else fall)[t]
                if r.response_time is not None and not np.isnan(ramp):
                    add(held[r] <= ramp * size * r.response_time / self.hours[t])
            # As in PyPSA, a direction has limits if either of its two is set, and the other is 1.
            has_rise = not np.isnan([rise[t], unit.ramp_limit_start_up]).all()
            has_fall = not np.isnan([fall[t], unit.ramp_limit_shut_down]).all()
            up_limit, down_limit = np.nan_to_num([rise[t], fall[t]], nan=1)
            if has_rise and (t or not np.isnan(p[-1])):
                add(p[t] + called_up - p[t - 1] <= up_limit * size + off + BIG * (1 - on[t - 1]))
                add(p[t] + called_up <= start * size + off + BIG * on[t - 1])
            if has_fall and (t or not np.isnan(p[-1])):
                add(
                    p[t - 1] - p[t] + called_down <= down_limit * size + off + BIG * (1 - on[t - 1])
                )
                if not unit.p_nom_extendable:
                    add(p[t] - called_down >= (stop - down_limit) * size - off - BIG * on[t - 1])
            if has_fall and t < self.times[-1]:
                add(p[t] + called_up <= stop * size + off + BIG * on[t + 1])

    def _requirements(self):
        cost = 0
        for j, reserve in enumerate(self.reserves):
            steps = [] if reserve.shortage_cost is None else reserve.shortage_cost
            steps = steps if isinstance(steps, list) else [(BIG, steps)]
            names = [r.name for k, r in enumerate(self.reserves) if self._meets[k, j]]
            for t, needed in enumerate(np.broadcast_to(reserve.requirement, len(self.times))):
                short = [self._scip.addVar(ub=min(width, BIG)) for width, _ in steps]
                self._scip.addCons(quicksum([self._scip.addVar(), *short]) <= needed)
                cost += quicksum(
                    s * step[1] * self.hours[t] for s, step in zip(short, steps, strict=True)
                )
                met = quicksum(
                    [*short, *(r[t] for (_, name), r in self._held.items() if name in names)]
                )
                if self._duals is None:
                    self._scip.addCons(met >= needed)
                else:
                    cost += self._duals[t, j] * (needed - met)
        return cost


def assert_agrees_with_definitions(n, reserves=(), **kwargs):
    """Check the schedule's cost, and the dual value of each scheme."""
    defined = Defined(n, reserves, kwargs.get("extra_functionality"))
    result = price(n, reserves=reserves, schedule="solve", **kwargs)
    assert result.schedule_cost.item() == close(defined.optimum())
    for scheme in set(result.scheme.values) - {"chp_qualified"}:
        assert value(result, "dual_value", scheme) == close(defined.lagrangian(result, scheme))
    assert_settled(result)
    return result
