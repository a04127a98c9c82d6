"""Seeded markets that mix all features, for the property tests.

A market is drawn as plain data, so that it can be built in another order or in other units. All
numbers are drawn from ranges, which makes the cheapest schedule unique.
"""

import os
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from reference import curve

from pypsa_chp import Reserve
from pypsa_chp.network import versions

SCALE = int(os.environ.get("PROPERTY_SCALE", "1"))  # multiplies the number of examples

# By feature: the share of markets that have it.
FEATURES = {
    **dict.fromkeys(("grid", "reserves", "storage", "weights", "ramps"), 0.6),
    **dict.fromkeys(("outages", "soft limits", "lags", "budgets", "buyers", "curves"), 0.45),
    **dict.fromkeys(("scenarios", "rolling", "emissions", "heat", "own rows"), 0.3),
    **dict.fromkeys(("periods", "squares", "investment", "weightless", "dear shedding"), 0.15),
}

# The powers of MW and of money in each attribute's unit.
UNITS = {
    **dict.fromkeys(("p_nom", "p_nom_max", "p_set", "p_init", "inflow", "e_sum_max"), (1, 0)),
    **dict.fromkeys(("s_nom", "s_emergency", "e_nom", "e_initial", "constant"), (1, 0)),
    **dict.fromkeys(("state_of_charge_initial", "requirement", "maximum"), (1, 0)),
    **dict.fromkeys(("start_up_cost", "start_up_cost2", "shut_down_cost", "stand_by_cost"), (0, 1)),
    **dict.fromkeys(("marginal_cost", "capital_cost", "overload_cost"), (-1, 1)),
    **dict.fromkeys(("cost", "shortage_cost"), (-1, 1)),
    "marginal_cost_quadratic": (-2, 1),
}


def seeds(count, quick=1):
    slow = pytest.mark.slow
    return [k if k < quick else pytest.param(k, marks=slow) for k in range(count * SCALE)]


def joint_cap(n, snapshots):
    """A row of the user's, with its limit in `n.meta`."""
    output = n.model["Generator-p"].sel(name=["g0", "g1"]).sum("name")
    n.model.add_constraints(output <= n.meta["cap"], name="cap")


@dataclass(frozen=True)
class Market:
    features: set
    weights: np.ndarray
    cap: float
    components: list = field(default_factory=list)  # (component, name, attributes)
    reserves: list = field(default_factory=list)  # the fields of each
    rolling: dict = field(default_factory=dict)
    power: float = 1.0  # the size of one MW, and of one unit of money, in the units used
    money: float = 1.0

    def add(self, component, name, **attributes):
        self.components.append((component, name, attributes))

    def _converted(self, attributes, snapshots):
        def one(name, value):
            power, money = UNITS.get(name, (0, 0))
            factor = self.power**power * self.money**money
            if isinstance(value, np.ndarray):
                return pd.Series(value * factor, snapshots)
            if isinstance(value, dict):
                return {key: item * factor for key, item in value.items()}
            return value * factor if name in UNITS else value

        return {name: one(name, value) for name, value in attributes.items()}

    def build(self):
        """Return the network and the keywords that shape its market."""
        n, count, has = pypsa.Network(), len(self.weights), self.features.__contains__
        n.set_snapshots(range(count // 2 if has("periods") else count))
        if has("periods"):
            n.investment_periods = [2030, 2040]
            n.investment_period_weightings["objective"] = [1.0, 0.6]
        n.snapshot_weightings = pd.DataFrame(
            dict.fromkeys(n.snapshot_weightings, self.weights), n.snapshots
        )
        if has("weightless"):
            n.snapshot_weightings.loc[n.snapshots[1], "objective"] = 0.0
        for component, name, attributes in self.components:
            n.add(component, name, **self._converted(attributes, n.snapshots))
        if has("scenarios"):
            n.set_scenarios({"calm": 0.35, "cold": 0.65})
            load = n.loads_t.p_set
            load[("cold", "town")] = load[("cold", "town")].to_numpy()[::-1] * 1.15
        n.meta["cap"] = self.cap * self.power
        options = {
            "reserves": [Reserve(**self._converted(r, n.snapshots)) for r in self.reserves],
            "contingencies": has("outages"),
            "multi_investment_periods": has("periods"),
            "extra_functionality": joint_cap if has("own rows") else None,
            "mip_gap": 0,
        }
        return n, options

    def disguised(self, rng):
        """The same market in other units and another order, with idle components."""
        idle = [
            ("Generator", "no size", {"bus": "a", "p_nom": 0.0, "marginal_cost": 1.0}),
            (
                "Generator",
                "retired",
                {"bus": "a", "p_nom": 50.0, "committable": True, "active": False},
            ),
            ("Load", "none", {"bus": "a"}),
        ]
        if not versions.HAS_CURVES:  # PyPSA 1.2 fails on an inactive committable
            del idle[1]
        components = self.components + idle
        shuffled = [components[k] for k in rng.permutation(len(components))]
        shuffled.sort(key=lambda entry: entry[0] not in ("Carrier", "Bus"))
        power, money = rng.choice([0.1, 1.0, 30.0]), rng.choice([0.01, 1.0, 150.0])
        reserves = self.reserves[::-1]
        return replace(self, components=shuffled, reserves=reserves, power=power, money=money)


def draw(seed, *, having=(), lacking=()):
    rng = np.random.default_rng([seed, 18])
    features = {name for name, share in FEATURES.items() if rng.random() < share}
    features = (features | set(having)) - set(lacking)
    if not versions.HAS_CURVES:  # PyPSA 1.2 fails on committables with scenarios
        features.discard("scenarios")
    for feature, bars in {
        "rolling": {"periods", "investment"},
        "scenarios": {"curves"},  # PyPSA cannot build curves with either of these
        "periods": {"curves"},
        "weightless": {"dear shedding"},
    }.items():
        features -= bars if feature in features else set()
    if "grid" not in features:
        features -= {"outages", "soft limits"}
    count = 6 if "rolling" in features else 4
    weights = rng.choice([0.5, 1.0, 2.0], count) if "weights" in features else np.ones(count)
    market = Market(features, weights, rng.uniform(50, 110))
    if "rolling" in features:
        overlap = int(rng.integers(2))
        market.rolling.update(
            horizon=3 + overlap, overlap=overlap, commit_prices=rng.random() < 0.4
        )
    buses = _add_grid(market, rng)
    for k in range(3):
        market.add("Generator", f"g{k}", bus=str(rng.choice(buses)), **_unit(market, rng, k))
    _add_others(market, rng, buses)
    if "reserves" in features:
        _add_reserves(market, rng)
    return market


def _add_grid(market, rng):
    has, count = market.features.__contains__, len(market.weights)
    buses = ["a", "b", "c"] if has("grid") else ["a"]
    market.add("Carrier", "AC")
    market.add("Carrier", "fuel", co2_emissions=0.4)
    for bus in buses:
        market.add("Bus", bus)
        shedding = (1e9 if has("dear shedding") else 300.0) * rng.uniform(1, 1.2)
        market.add("Generator", f"shed {bus}", bus=bus, p_nom=400.0, marginal_cost=shedding)
        spill = {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": -rng.uniform(40, 60)}
        market.add("Generator", f"spill {bus}", bus=bus, p_nom=400.0, **spill)
    market.add("Load", "town", bus="a", p_set=rng.uniform(25, 150, count))
    for start, end in ("ab", "bc", "ca") if has("grid") else ():
        line = {"x": rng.uniform(0.05, 0.2), "r": 0.01, "s_nom": rng.uniform(25, 70)}
        if has("soft limits") and rng.random() < 0.7:
            line |= {"s_emergency": line["s_nom"] * 1.3, "overload_cost": rng.uniform(15, 90)}
        market.add("Line", start + end, bus0=start, bus1=end, **line)
    return buses


def _unit(market, rng, number):
    has, size = market.features.__contains__, rng.uniform(35, 90)
    unit = {
        "committable": True,
        "carrier": "fuel" if number else "AC",
        "p_nom": size,
        "p_min_pu": rng.uniform(0.2, 0.6),
        "marginal_cost": rng.uniform(10, 70),
        "stand_by_cost": rng.uniform(5, 200),
        "start_up_cost": rng.uniform(20, 900),
        "shut_down_cost": rng.uniform(1, 40),
        "min_up_time": int(rng.choice([1, 1, 2, 3])),
        "min_down_time": int(rng.choice([1, 1, 2])),
        "up_time_before": int(rng.choice([0, 0, 1, 4])),
    }
    if not unit["up_time_before"]:
        unit["down_time_before"] = int(rng.choice([1, 5]))
    if has("ramps") and rng.random() < 0.7:
        unit |= {f"ramp_limit_{a}": rng.uniform(0.3, 0.5) for a in ("up", "down")}
        unit |= {f"ramp_limit_{a}": unit["p_min_pu"] + 0.2 for a in ("start_up", "shut_down")}
    if has("lags") and rng.random() < 0.7:
        unit |= {"start_up_lag2": 2.0, "start_up_cost2": unit["start_up_cost"] * rng.uniform(1, 3)}
    if has("budgets") and number == 1:
        unit["e_sum_max"] = size * rng.uniform(2.5, 3.5)
    if has("curves") and number == 0 and versions.HAS_CURVES:
        unit["marginal_cost"] = curve([0.7, 1.0], np.sort(rng.uniform(10, 80, 2)))
    if has("squares") and number == 2:
        unit["marginal_cost_quadratic"] = rng.uniform(0.02, 0.2)
    if has("periods") and number == 2 and rng.random() < 0.5:
        unit |= {"build_year": 2040, "lifetime": 30, "up_time_before": 0}
    return unit


def _add_others(market, rng, buses):
    has, count = market.features.__contains__, len(market.weights)

    def somewhere():
        return str(rng.choice(buses))

    wind = {"p_nom": 40.0, "p_max_pu": rng.uniform(0, 1, count), "marginal_cost": rng.uniform(1, 3)}
    if has("investment"):
        wind |= {"p_nom_extendable": True, "p_nom_max": 90.0, "capital_cost": rng.uniform(30, 90)}
    market.add("Generator", "wind", bus=somewhere(), **wind)
    if has("storage"):
        battery = {"efficiency_store": 0.9, "standing_loss": 0.02, "max_hours": rng.uniform(1, 3)}
        battery |= {"marginal_cost": rng.uniform(0.5, 2, count), "p_nom": rng.uniform(8, 25)}
        battery |= {"cyclic_state_of_charge": rng.random() < 0.3, "state_of_charge_initial": 5.0}
        market.add("StorageUnit", "battery", bus=somewhere(), **battery)
    if has("buyers"):
        bids = {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": rng.uniform(20, 80, count)}
        market.add("Generator", "buyer", bus=somewhere(), p_nom=rng.uniform(10, 40), **bids)
    if has("heat"):
        market.add("Carrier", "heat")
        market.add("Bus", "heat", carrier="heat")
        market.add("Load", "homes", bus="heat", p_set=rng.uniform(10, 60, count))
        market.add("Generator", "boiler", bus="heat", p_nom=90.0, marginal_cost=rng.uniform(20, 40))
        tank = {"e_nom": 15.0, "e_initial": 4.0, "standing_loss": 0.03}
        market.add("Store", "tank", bus="heat", **tank)
        pump = {"p_nom": 15.0, "p_min_pu": 0.3, "efficiency": 2.5, "up_time_before": 0}
        pump |= {"start_up_cost": rng.uniform(10, 90), "stand_by_cost": rng.uniform(1, 9)}
        market.add("Link", "pump", bus0=somewhere(), bus1="heat", committable=True, **pump)
    if has("emissions"):
        market.add("GlobalConstraint", "co2", sense="<=", constant=rng.uniform(150, 250))


def _add_reserves(market, rng):
    providers = ["g0", "g1", "g2", *["StorageUnit/battery"] * ("storage" in market.features)]

    def product(name, **fields):
        offers = dict(zip(providers, rng.uniform(0.5, 6, len(providers)), strict=True))
        needed = rng.uniform(3, 14, len(market.weights))
        usual = {"providers": providers, "cost": offers, "shortage_cost": rng.uniform(60, 200)}
        market.reserves.append({"name": name, "requirement": needed} | usual | fields)

    product("fast", maximum=9.0, counts_for=["slow"], within_ramp=rng.random() < 0.5)
    product("slow", spinning=rng.random() < 0.6)
    if rng.random() < 0.4:
        product("down", direction="down")
