"""UnitCommitment.jl's problem as its code defines it, for SCIP, and random instances."""

import numpy as np
from pyscipopt import Model, quicksum


def random_instance(seed, step=60, periods=6):
    rng, per_hour = np.random.default_rng(seed), 60 // step

    def series(low, high):
        return rng.uniform(low, high, periods).round(2).tolist()

    buses = ["north", "south", "east", "west"]
    generators = {}
    for k in range(5):
        outputs = np.cumsum(rng.uniform(5, 25, rng.integers(1, 5)))
        slopes = np.sort(rng.uniform(10, 60, len(outputs)))
        down, was_on = int(rng.integers(1, 3)), rng.random() < 0.5
        generators[f"g{k}"] = {
            "Bus": str(rng.choice(buses)),
            "Type": "Thermal",
            "Production cost curve (MW)": outputs.tolist(),
            "Production cost curve ($)": (
                150 + np.cumsum(slopes * np.diff(outputs, prepend=0))
            ).tolist(),
            "Startup delays (h)": [down, down + 1, down + 3],
            "Startup costs ($)": np.sort(rng.uniform(0, 900, 3)).tolist(),
            "Minimum uptime (h)": int(rng.integers(1, 3)),
            "Minimum downtime (h)": down,
            "Ramp up limit (MW)": rng.uniform(8, 30),
            "Ramp down limit (MW)": rng.uniform(8, 30),
            "Startup limit (MW)": outputs[0] + rng.uniform(0, 30),
            "Shutdown limit (MW)": outputs[0] + rng.uniform(0, 8),
            "Initial status (h)": 2 if was_on else -int(rng.integers(2, 5)),
            "Initial power (MW)": outputs[0] * was_on,
            "Reserve eligibility": [r for r in ("r1", "r2") if rng.random() < 0.7],
        }
    generators["g0"]["Must run?"] = True
    generators["g1"]["Commitment status"] = [None, True, *[None] * (periods - 3), False]
    generators["varying"] = {
        "Bus": "east",
        "Type": "Thermal",
        "Production cost curve (MW)": [series(1, 4), series(10, 20)],
        "Production cost curve ($)": [series(50, 90), 500],
        "Initial status (h)": -1,
        "Initial power (MW)": 0,
    }
    limits = {"Minimum power (MW)": 2, "Maximum power (MW)": series(5, 30)}
    generators["wind"] = {"Bus": "west", "Type": "Profiled", "Cost ($/MW)": series(0, 9), **limits}
    pairs = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    lines = {
        f"l{k}": {
            "Source bus": buses[a],
            "Target bus": buses[b],
            "Susceptance (S)": rng.uniform(5, 30),
        }
        for k, (a, b) in enumerate(pairs)
    }
    lines["l0"] |= {
        "Normal flow limit (MW)": series(8, 20),
        "Emergency flow limit (MW)": 22,
        "Flow limit penalty ($/MW)": series(20, 60),
    }
    lines["l1"]["Normal flow limit (MW)"], lines["l2"]["Emergency flow limit (MW)"] = (
        15,
        series(25, 40),
    )
    store = {
        "Bus": "south",
        "Minimum level (MWh)": series(0, 5),
        "Maximum level (MWh)": series(25, 40),
        "Allow simultaneous charging and discharging": [bool(a) for a in rng.random(periods) < 0.4],
        "Charge cost ($/MW)": series(-6, 2),
        "Discharge cost ($/MW)": 1.5,
        "Charge efficiency": series(0.7, 1),
        "Discharge efficiency": 0.9,
        "Loss factor": series(0, 0.05),
        "Minimum charge rate (MW)": 4,
        "Maximum charge rate (MW)": series(8, 14),
        "Minimum discharge rate (MW)": series(0, 5),
        "Maximum discharge rate (MW)": 12,
        "Initial level (MWh)": 15,
        "Last period minimum level (MWh)": 12,
    }
    return {
        "Parameters": {
            "Version": "0.4",
            "Time horizon (h)": periods // per_hour,
            "Time step (min)": step,
            "Power balance penalty ($/MW)": 140,
        },
        "Buses": {bus: {"Load (MW)": series(15, 50)} for bus in buses},
        "Generators": generators,
        "Storage units": {"pump": store},
        "Price-sensitive loads": {
            "g0": {"Bus": "north", "Revenue ($/MW)": series(20, 200), "Demand (MW)": 9}
        },
        "Transmission lines": lines,
        "Contingencies": {f"c{k}": {"Affected lines": [f"l{k}"]} for k in (1, 3, 4)},
        "Reserves": {
            "r1": {
                "Type": "spinning",
                "Amount (MW)": series(5, 20),
                "Shortfall penalty ($/MW)": series(10, 40),
            },
            "r2": {"Type": "Spinning", "Amount (MW)": 6, "Shortfall penalty ($/MW)": 70},
        },
    }


def random_fleet(seed, step=60, periods=6):
    """One bus whose load swings, and units with the odd data that the package accepts."""
    rng = np.random.default_rng(seed)

    def sometimes(chance, entries):
        return entries if rng.random() < chance else {}

    generators = {}
    for k in range(5):
        outputs = np.cumsum(rng.uniform(8, 25, rng.integers(1, 5))).tolist()
        costs = 200 + np.cumsum(rng.uniform(10, 60, len(outputs)) * np.diff(outputs, prepend=0))
        least, rise, fall = outputs[0], rng.uniform(8, 25), rng.uniform(5, 25)
        down, was_on = int(rng.integers(1, 3)), rng.random() < 0.5
        # The second set of delays leaves room for a start sooner than the first.
        delays = [down, *rng.integers(1, 6, 2).tolist()], [down + 1, 2 * down + 1]
        delays = delays[rng.integers(2)]
        power = rng.uniform(max(least - 8, 0), min(outputs[-1] + 4, least + fall + 4))
        generators[f"g{k}"] = unit = {
            "Bus": "b",
            "Type": "Thermal",
            "Production cost curve (MW)": outputs,
            "Production cost curve ($)": costs.tolist(),
            "Startup delays (h)": delays,
            "Startup costs ($)": rng.uniform(0, 400, len(delays)).tolist(),
            "Minimum uptime (h)": int(rng.choice([1, 1, 2])),
            "Minimum downtime (h)": down,
            "Initial status (h)": int(rng.integers(1, 4)) * (1 if was_on else -1),
            "Initial power (MW)": power * was_on,
            "Reserve eligibility": ["r"],
            **sometimes(0.7, {"Ramp up limit (MW)": rise}),
            **sometimes(0.7, {"Ramp down limit (MW)": fall}),
            **sometimes(0.6, {"Startup limit (MW)": least + rng.uniform(-5, 40)}),
            **sometimes(0.7, {"Shutdown limit (MW)": least + rng.uniform(-1, 15)}),
            **sometimes(0.2, {"Commitment status": [*[None] * (periods - 1), True]}),
        }
        if len(outputs) == 2 and rng.random() < 0.6:
            outputs[0] = (least - rng.integers(0, 2, periods)).tolist()
            unit |= {"Startup limit (MW)": least + rng.uniform(-3, 6), "Shutdown limit (MW)": least}
    dump = {"Minimum power (MW)": -300, "Maximum power (MW)": 0, "Cost ($/MW)": -30}
    reserve = {"Amount (MW)": rng.uniform(0, 60, periods).tolist(), "Shortfall penalty ($/MW)": 90}
    load = rng.uniform(60, 160, periods) * rng.choice([0.2, 1], periods)
    return {
        "Parameters": {
            "Version": "0.4",
            "Time horizon (h)": periods * step // 60,
            "Time step (min)": step,
            "Power balance penalty ($/MW)": 200,
        },
        "Buses": {"b": {"Load (MW)": load.tolist()}},
        "Generators": generators | {"dump": {"Bus": "b", "Type": "Profiled", **dump}},
        "Reserves": {"r": {"Type": "spinning", **reserve}},
    }


class Published:
    """The package's default formulation, after the repairs that it makes on reading.

    Reserve counts against the next ramp down only before a stop, as the manual says, unless
    `in_every_ramp_down` asks for the package's own row.
    """

    def __init__(self, file, *, in_every_ramp_down=False):
        optional = ("Price-sensitive loads", "Storage units", "Transmission lines", "Contingencies")
        self.file, self.scip, self.cost = {key: {} for key in optional} | file, Model(), 0
        self.in_every_ramp_down = in_every_ramp_down
        self.per_hour = 60 // file["Parameters"]["Time step (min)"]
        self.times = range(file["Parameters"]["Time horizon (h)"] * self.per_hour)
        self.injected = {bus: [[] for _ in self.times] for bus in file["Buses"]}
        self.held = {name: [[] for _ in self.times] for name in file["Reserves"]}

    def optimum(self):
        file = self.file
        for unit in file["Generators"].values():
            if unit["Type"] == "Thermal":
                self._thermal(unit)
            else:
                self._between(
                    unit["Bus"],
                    unit["Minimum power (MW)"],
                    unit["Maximum power (MW)"],
                    unit["Cost ($/MW)"],
                )
        for load in file["Price-sensitive loads"].values():
            self._between(load["Bus"], -np.array(load["Demand (MW)"]), 0, load["Revenue ($/MW)"])
        for bus, load in ((name, np.array(a["Load (MW)"])) for name, a in file["Buses"].items()):
            self._between(bus, -load, -load, 0)
            self._between(bus, 0, load, file["Parameters"]["Power balance penalty ($/MW)"])
        for store in file["Storage units"].values():
            self._storage(store)
        for name, reserve in file["Reserves"].items():
            short = self._paid(0, np.inf, reserve["Shortfall penalty ($/MW)"])
            for t, amount in enumerate(self._series(reserve["Amount (MW)"])):
                self.scip.addCons(quicksum(self.held[name][t]) + short[t] >= amount)
        if file["Transmission lines"]:
            self._grid()
        for t in self.times:
            self.scip.addCons(quicksum(quicksum(at[t]) for at in self.injected.values()) == 0)
        self.scip.hideOutput()
        self.scip.setObjective(self.cost)
        self.scip.optimize()
        assert self.scip.getStatus() == "optimal"
        return self.scip.getObjVal()

    def _series(self, given):
        return np.broadcast_to(given, len(self.times)).tolist()

    def _paid(self, least, most, price, kind="C"):
        bounds = zip(self._series(least), self._series(most), strict=True)
        x = [self.scip.addVar(vtype=kind, lb=a, ub=min(b, 1e20)) for a, b in bounds]
        self.cost += quicksum(c * v for c, v in zip(self._series(price), x, strict=True))
        return x

    def _between(self, bus, least, most, price):
        for t, x in enumerate(self._paid(least, most, price)):
            self.injected[bus][t].append(x)

    def _commitment(self, unit, running_cost):
        """Return the statuses, the starts and the stops."""
        add, get = self.scip.addCons, unit.get
        up, down, before = (
            get(key, 1) * self.per_hour
            for key in ("Minimum uptime (h)", "Minimum downtime (h)", "Initial status (h)")
        )
        fixed = get("Commitment status", [get("Must run?") or None] * len(self.times))
        bounds = [a is True for a in fixed], [a is not False for a in fixed]
        on = self._paid(*bounds, running_cost, "B")
        starts, stops = (self._paid(0, 1, 0, "B") for _ in range(2))

        def within(switches, first, last, *, initial):
            """Count the switches in some steps, and the one that began the initial state."""
            known = initial and first <= -abs(before) <= last
            return quicksum(switches[max(first, 0) : max(last + 1, 0)]) + int(known)

        delays = [hours * self.per_hour for hours in get("Startup delays (h)", [1])]
        costs = list(get("Startup costs ($)", [0]))
        for k in range(1, len(delays)):
            delays[k], costs[k] = max(delays[k], delays[k - 1] + 1), max(costs[k], costs[k - 1])
        categories = [self._paid(0, 1, cost, "B") for cost in costs]
        for t in self.times:
            add(on[t] - (on[t - 1] if t else int(before > 0)) == starts[t] - stops[t])
            add(starts[t] + stops[t] <= 1)
            add(within(starts, t - up + 1, t, initial=before > 0) <= on[t])
            add(within(stops, t - down + 1, t, initial=before < 0) <= 1 - on[t])
            add(quicksum(category[t] for category in categories) == starts[t])
            for k, category in enumerate(categories[:-1]):
                first, last = t - delays[k + 1] + 1, t - delays[k]
                add(category[t] <= within(stops, first, last, initial=before < 0))
        return on, starts, stops

    def _thermal(self, unit):
        add, get = self.scip.addCons, unit.get
        outputs, costs = (
            np.array([self._series(a) for a in unit[f"Production cost curve ({b})"]])
            for b in ("MW", "$")
        )
        least, most = outputs[0], outputs[-1]
        rise, fall, start, stop = (
            get(f"{a} limit (MW)", 1e3) for a in ("Ramp up", "Ramp down", "Startup", "Shutdown")
        )
        start = max(start, *least)
        on, starts, stops = self._commitment(unit, costs[0])
        segments, slope = [], -np.inf
        for width, cost in zip(np.diff(outputs, axis=0), np.diff(costs, axis=0), strict=True):
            slope = np.maximum(slope, cost / width)
            segments.append(self._paid(0, width, slope))
        above = [quicksum(segment[t] for segment in segments) + 0 * on[t] for t in self.times]
        power = [above[t] + least[t] * on[t] for t in self.times]
        reserve = [0] * len(self.times)
        for name in get("Reserve eligibility", []):
            for t, held in enumerate(self._paid(0, np.inf, 0)):
                self.held[name][t].append(held)
                reserve[t] = reserve[t] + held

        if unit["Initial status (h)"] > 0:
            initial = unit["Initial power (MW)"]
            add(least[0] + above[0] + reserve[0] <= initial + rise)
            add(least[0] + above[0] >= initial - fall)
            add(stops[0] <= int(initial <= stop))
        for t in self.times:
            self.injected[unit["Bus"]][t].append(power[t])
            add(power[t] + reserve[t] <= most[t] * on[t] - max(most[t] - start, 0) * starts[t])
            if t == 0:
                continue
            add(power[t - 1] <= most[t - 1] * on[t - 1] - max(most[t - 1] - stop, 0) * stops[t])
            if least[t] == least[t - 1]:
                add(above[t] + reserve[t] - above[t - 1] <= rise)
                excess = above[t - 1] - above[t] - fall
            else:
                add(power[t] + reserve[t] - power[t - 1] <= rise * on[t - 1] + start * starts[t])
                excess = power[t - 1] - power[t] - fall * on[t] - stop * stops[t]
            add(excess <= 0)
            add(excess + reserve[t - 1] <= (0 if self.in_every_ramp_down else most[t - 1] * on[t]))

    def _storage(self, store):
        add, given = self.scip.addCons, {key: self._series(a) for key, a in store.items()}
        level = [
            *self._paid(store["Minimum level (MWh)"], store["Maximum level (MWh)"], 0),
            store["Initial level (MWh)"],
        ]
        into, out = (
            self._paid(0, np.inf, store[f"{a} cost ($/MW)"]) for a in ("Charge", "Discharge")
        )
        for t in self.times:
            modes = [self.scip.addVar(vtype="B") for _ in range(2)]
            for flow, mode, name in zip((into, out), modes, ("charge", "discharge"), strict=True):
                add(flow[t] >= given[f"Minimum {name} rate (MW)"][t] * mode)
                add(flow[t] <= given[f"Maximum {name} rate (MW)"][t] * mode)
            add(quicksum(modes) <= 1 + given["Allow simultaneous charging and discharging"][t])
            gain = (
                into[t] * given["Charge efficiency"][t] - out[t] / given["Discharge efficiency"][t]
            )
            add(level[t] == (1 - given["Loss factor"][t]) * level[t - 1] + gain / self.per_hour)
            self.injected[store["Bus"]][t].append(out[t] - into[t])
        add(level[-2] >= store["Last period minimum level (MWh)"])

    def _grid(self):
        lines, buses = self.file["Transmission lines"], list(self.injected)
        ends = np.array(
            [
                [(b == a["Source bus"]) - (b == a["Target bus"]) for b in buses]
                for a in lines.values()
            ]
        )
        over = [
            self._paid(0, np.inf, a.get("Flow limit penalty ($/MW)", 5000)) for a in lines.values()
        ]
        for lost in (None, *(c["Affected lines"][0] for c in self.file["Contingencies"].values())):
            admittance = ends * np.array(
                [[a["Susceptance (S)"] * (name != lost)] for name, a in lines.items()]
            )
            factors = admittance @ np.linalg.pinv(ends.T @ admittance)
            for line, row, excess in zip(lines.values(), factors, over, strict=True):
                limit = line.get(f"{'Emergency' if lost else 'Normal'} flow limit (MW)", 1e6)
                for t, most in enumerate(self._series(limit)):
                    flow = quicksum(
                        f * quicksum(self.injected[b][t]) for f, b in zip(row, buses, strict=True)
                    )
                    self.scip.addCons(flow <= most + excess[t])
                    self.scip.addCons(-flow <= most + excess[t])
