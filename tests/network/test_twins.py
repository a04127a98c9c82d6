"""Twin networks go through the same random steps, one with PyPSA and one with this package."""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from mixed import SCALE
from reference import EXACT, add_unit, assert_same_outputs, close, network

import pypsa_chp

SNAPSHOTS = 6
QUIET = {"include_objective_constant": False, "solver_options": EXACT}
LEVELS = {"StorageUnit": "state_of_charge", "Store": "e"}


def market(number, lines, storage):
    """Every cost is different in every snapshot, so that each optimum is unique."""
    rng = np.random.default_rng(number)
    buses = ("a", "b", "c") if lines else ("a",)
    n = network(rng.uniform(30, 170, SNAPSHOTS), buses)

    def cost(level):
        return pd.Series(level * rng.uniform(0.7, 1.3, SNAPSHOTS), n.snapshots)

    for name, size, level, more in (
        ("coal", 90, 20, {"min_up_time": 3, "up_time_before": 1, "ramp_limit_up": 0.7}),
        ("gas", 60, 45, {"min_down_time": 2, "down_time_before": 1}),
        ("dam", 40, 12, {"min_up_time": 2, "e_sum_max": 83.0}),  # for the MILP oracle
    ):
        switching = {f"{a}_cost": rng.uniform(20, 400) for a in ("start_up", "shut_down")}
        more |= switching | {"bus": rng.choice(buses), "stand_by_cost": rng.uniform(10, 90)}
        add_unit(n, name, p_nom=size, p_min_pu=0.3, marginal_cost=cost(level), **more)
    n.add(
        "Generator", "wind", bus=buses[-1], p_nom_extendable=True, p_nom_max=50, capital_cost=55,
        marginal_cost=cost(1), p_max_pu=pd.Series(rng.uniform(0, 1, SNAPSHOTS), n.snapshots),
    )  # fmt: skip
    for bus in buses:
        n.add("Generator", f"shed {bus}", bus=bus, p_nom=400, marginal_cost=cost(300))
        dumping = {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": cost(-20)}
        n.add("Generator", f"dump {bus}", bus=bus, p_nom=400, **dumping)
    for start, end in ("ab", "bc", "ca") if lines else ():
        n.add("Line", start + end, bus0=start, bus1=end, x=rng.uniform(0.1, 0.2), r=0.01, s_nom=55)
    if storage:
        n.add(
            "StorageUnit", "battery", bus="a", p_nom=15, max_hours=3, efficiency_store=0.9,
            state_of_charge_initial=20.5, marginal_cost=cost(1), marginal_cost_storage=cost(0.1),
        )  # fmt: skip
        cyclic = storage == "cyclic"
        tank = {"e_nom": 25, "e_cyclic": cyclic, "e_initial": 0 if cyclic else 7.5}
        n.add("Store", "tank", bus=buses[-1], marginal_cost_storage=cost(0.2), **tank)
    return n


def initial_levels(n):
    return {c: n.c[c].static[f"{level}_initial"].copy() for c, level in LEVELS.items()}


def set_initial_levels(n, levels):
    for component, values in levels.items():
        n.c[component].static[f"{LEVELS[component]}_initial"] = values


class Twins(RuleBasedStateMachine):
    """`theirs` is solved by PyPSA alone. It is given the storage levels that the manual names."""

    lines = storage = None

    @initialize(number=st.integers(0, 1000))
    def build(self, number):
        self.ours, self.theirs = (market(number, self.lines, self.storage) for _ in range(2))
        self.solved, self.last = np.zeros(SNAPSHOTS, dtype=bool), None

    def price(self, call, *args, **kwargs):
        """Call with "auto", and insist where that says that it kept the stored schedule."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = call(self.ours, *args, mip_gap=0, **kwargs)
            said = " ".join(str(warning.message) for warning in caught)
            if "keeps its stored" in said or "nothing shows that it was rolled" in said:
                result = call(self.ours, *args, mip_gap=0, schedule="solve")
        assert result.certificate_gap <= 1e-7
        assert result.total_uplift.values == close(result.schedule_cost - result.dual_value)
        return result

    def compare(self):
        # Without lines PyPSA leaves only a window's rows here, and then cannot export the table.
        angles = self.theirs.buses_t.v_ang
        self.theirs.buses_t.v_ang = angles.reindex(self.theirs.snapshots, fill_value=0.0)
        assert_same_outputs(self.ours, self.theirs)

    @rule()
    def solve_whole(self):
        self.solve_window(0, SNAPSHOTS)

    @rule(start=st.integers(0, SNAPSHOTS - 1), length=st.integers(1, 4))
    def solve_window(self, start, length):
        if self.solved.any() and not self.solved[:start].any():
            start = 0  # PyPSA would take the zeros before a later window for a history
        n, window = self.theirs, self.theirs.snapshots[start : start + length]
        levels = initial_levels(n)
        if start and self.solved[start - 1] and self.storage:
            stored = {c: n.c[c].dynamic[level].iloc[start - 1] for c, level in LEVELS.items()}
            set_initial_levels(n, stored)
        assert n.optimize(window, **QUIET) == ("ok", "optimal")
        self.settle_pypsas(pypsa_chp.price, n.objective, window, schedule="auto")
        set_initial_levels(n, levels)

        # A rolled schedule is up to date, so "auto" may settle it.
        mode = "solve" if self.last == "roll" else "auto"
        result = self.price(pypsa_chp.price, window, schedule=mode)
        assert result.schedule_cost.item() == close(n.objective)
        self.solved[start : start + length], self.last = True, "window"
        self.compare()

    @rule(horizon=st.integers(3, 4), overlap=st.integers(0, 1))
    def roll(self, horizon, overlap):
        n, levels = self.theirs, initial_levels(self.theirs)
        n.optimize.optimize_with_rolling_horizon(horizon=horizon, overlap=overlap, **QUIET)
        result = self.price(pypsa_chp.price_rolling, horizon, overlap)
        if not n.generators.p_nom_extendable.any():
            assert result.schedule_cost.item() == close(n.statistics.opex().sum())
            cost = result.schedule_cost.item()
            self.settle_pypsas(pypsa_chp.price_rolling, cost, horizon, overlap, schedule="stored")
        set_initial_levels(n, levels)
        self.solved[:], self.last = True, "roll"
        self.compare()

    def settle_pypsas(self, call, cost, *args, **kwargs):
        """What PyPSA has just solved is settled as it is."""
        result = call(self.theirs, *args, schemes=["lmp"], assign=False, **kwargs)
        assert result.schedule_source == "stored"
        assert result.schedule_cost.item() == close(cost)

    @rule(
        name=st.sampled_from(["coal", "gas", "dam"]),
        attribute=st.sampled_from(["marginal_cost", "start_up_cost", "p_nom", "load"]),
        factor=st.sampled_from([0.31, 1.17]),
    )
    def edit(self, name, attribute, factor):
        for n in (self.ours, self.theirs):
            if attribute == "load":
                n.loads_t.p_set.iloc[len(name)] *= factor
            elif attribute == "marginal_cost":
                n.generators_t.marginal_cost[name] *= factor
            else:  # a smaller unit could not follow on from its stored output
                scale = factor if attribute == "start_up_cost" else 1.03
                n.generators.loc[name, attribute] *= scale if name != "dam" else 1.0

    @rule(kind=st.sampled_from(["netcdf", "csv_folder"]))
    def export_and_import(self, kind):
        with tempfile.TemporaryDirectory() as folder:
            for name in ("ours", "theirs"):
                path = Path(folder, name + (".nc" if kind == "netcdf" else ""))
                getattr(getattr(self, name), f"export_to_{kind}")(path)
                setattr(self, name, pypsa.Network(path))
        self.compare()

    @precondition(lambda self: self.solved.any())
    @rule()
    def fix_capacities(self):
        for n in (self.ours, self.theirs):
            n.optimize.fix_optimal_capacities()


def run(lines, storage, examples, steps):
    machine = type("Twins", (Twins,), {"lines": lines, "storage": storage})
    chosen = settings(
        max_examples=examples,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    number = int(os.environ.get("TWINS_SEED", 0)) + 10 * lines + len(storage or "")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run_state_machine_as_test(seed(number)(machine), settings=chosen)


@pytest.mark.slow
@pytest.mark.parametrize(("lines", "storage"), [(False, None), (False, "plain"), (True, "cyclic")])
@pytest.mark.needs_pypsa("1.4")
def test_twins_agree_after_each_step(lines, storage):
    run(lines, storage, examples=1 + SCALE, steps=6)
