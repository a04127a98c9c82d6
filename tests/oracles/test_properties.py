"""Seeded properties of random networks, each against plain PyPSA or enumeration."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from internals import market_of
from mixed import seeds
from reference import (
    Plain,
    assert_settled,
    close,
    enumerated_hull,
    optimum,
    price,
    random_network,
    value,
)

import pypsa_chp
from pypsa_chp import Reserve
from pypsa_chp.market.pooled_budgets import with_own_budgets
from pypsa_chp.options import SCHEMES
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.oracles.thermal import oracle
from pypsa_chp.oracles.thermal.budgets import BudgetOracle

ALL_COSTS = ("linear", "piecewise", "quadratic")
RESERVES = [
    Reserve("fast", 15, maximum=12, cost=1.5),
    Reserve("slow", 10, providers=["g0", "g1", "g2", "shed bus"], minimum={"g1": 2}),
]


@pytest.mark.parametrize(("seed", "reserves"), [(0, ()), (1, RESERVES)], ids=["energy", "reserves"])
def test_the_thermal_oracle_equals_a_milp_on_pypsas_rows(seed, reserves, monkeypatch):
    n = random_network(seed, snapshots=8, units=24, costs=ALL_COSTS)
    fast, slow = (Oracles(market_of(n, reserves, thermal=fleet)) for fleet in (True, False))
    assert (len(fast.market.fleet), len(slow.market.fleet)) == (24, 0)
    rng, rows = np.random.default_rng(seed), fast.market.layout.rows
    for space in (oracle.FIRST_ROWS, 1, 3):  # too little makes the kernel stop and resume
        monkeypatch.setattr(oracle, "FIRST_ROWS", space)
        energy, reserve = rng.uniform(-30, 130, len(rows)), rng.uniform(0, 25, len(rows))
        duals = np.where(rows["kind"] == "bus", energy, reserve)
        assert fast.respond(duals).max_profit == close(slow.respond(duals).max_profit)


@pytest.mark.parametrize("seed", seeds(2, quick=1))
def test_the_budget_oracle_equals_a_milp_on_pypsas_rows(seed):
    """Units that may stay off have an upper limit on their energy, and some a lower one too."""
    n = random_network(seed, snapshots=10, units=40, costs=ALL_COSTS[:2])
    rng, units = np.random.default_rng(seed), n.generators.query("committable")
    units = units[units.up_time_before == 0]
    n.generators.loc[units.index, "e_sum_max"] = rng.uniform(2, 7, len(units)) * units.p_nom
    easy = units.query("min_up_time <= 2 & min_down_time <= 3 & ramp_limit_start_up > 0.6")
    n.generators.loc[easy.index, "e_sum_min"] = 1.5 * easy.p_nom
    slow = Oracles(market_of(n, RESERVES if seed % 2 else ()))
    joined, budgets = with_own_budgets(slow.market, slow.milp.owners)
    fast, rows = Oracles(joined, partial(BudgetOracle, budgets=budgets)), joined.layout.rows
    assert (len(budgets.units), np.isfinite(budgets.least).sum()) == (len(units), len(easy))
    for low, high in ((-30, 130), (70, 71), (0, 30)):
        energy, reserve = rng.uniform(low, high, len(rows)), rng.uniform(0, 25, len(rows))
        duals = np.where(rows["kind"] == "bus", energy, reserve)
        assert fast.respond(duals).max_profit == close(slow.respond(duals).max_profit)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_scheme_is_settled_exactly_and_none_beats_chp(seed):
    costs = ALL_COSTS if seed % 3 == 0 else ALL_COSTS[:2]
    n = random_network(10 + seed, grid=seed % 2 == 1, costs=costs)
    result = price(n, schemes=SCHEMES)
    assert_settled(result)
    plain = Plain(n)
    assert result.schedule_cost.item() == close(plain.optimum())
    for scheme in set(SCHEMES) - {"chp_qualified"}:
        assert value(result, "dual_value", scheme) == close(plain.lagrangian(result, scheme))


@pytest.mark.filterwarnings("ignore::pypsa_chp.PricingWarning")
def test_no_nearby_prices_give_less_uplift():
    n = random_network(20, units=6)
    result = price(n, assign=True)
    rng = np.random.default_rng(20)
    for spread in (0.0, 0.05, 5.0):
        prices = n.buses_t.convex_hull_price + rng.normal(0, spread, (5, 1))
        other = pypsa_chp.evaluate(n, prices).total_uplift.item()
        assert other >= value(result, "total_uplift") - 1e-4
        assert spread or other == close(value(result, "total_uplift"))


@pytest.mark.parametrize("seed", range(2))
def test_the_hull_value_equals_enumeration_and_bounds_every_window(seed):
    n = random_network(30 + seed, snapshots=5, units=6, grid=seed == 1)
    hull = enumerated_hull(n)
    exact = price(n, schedule=None)
    assert [exact.dual_value.item(), exact.hull_upper_bound.item()] == close([hull, hull], 1e-7)
    primal = [price(n, schedule=None, method="primal", ramp_window=k) for k in (1, 2, 3)]
    objectives = [result.primal_objective.item() for result in primal]
    assert (np.diff([*objectives, hull]) >= -1e-7 * abs(hull)).all()
    for result in primal:
        assert result.primal_objective - 1e-5 <= result.dual_value.item() <= hull + 1e-5


@pytest.mark.parametrize("size", [2, 3])
def test_a_window_is_the_exact_hull_of_so_many_snapshots(size):
    n = random_network(40 + size, snapshots=size, units=30)
    result = price(n, schedule=None, method="primal", ramp_window=size)
    hull = enumerated_hull(n)
    assert [result.primal_objective.item(), result.dual_value.item()] == close([hull, hull], 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_without_ramps_chp_primal_is_exact(seed):
    n = random_network(50 + seed, grid=seed > 1, ramps=False, costs=ALL_COSTS)
    backed = [*n.generators.index[:4], n.generators.index[4]]
    reserves = [Reserve("up", 25, backed, minimum=1, maximum=30, cost=2)] if seed else None
    exact, primal = (
        price(n, schedule=None, reserves=reserves, method=method) for method in ("exact", "primal")
    )
    hull = exact.dual_value.item()
    assert [primal.primal_objective.item(), primal.dual_value.item()] == close([hull, hull], 3e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_add_hull_leaves_the_milp_optimum_unchanged(seed):
    n = random_network(60 + seed, units=7, grid=seed == 0, costs=ALL_COSTS[:2])
    tightened = optimum(n, extra_functionality=partial(pypsa_chp.add_hull, ramp_window=2 + seed))
    assert tightened.objective == close(Plain(n).optimum())
    assert "Generator-hull-logic" in tightened.model.constraints
    assert not [name for name in tightened.model.binaries if "piecewise" in name]


def test_add_hull_relaxed_is_chp_primal():
    n = random_network(70, units=6, costs=ALL_COSTS[:2])
    relaxed = optimum(n, extra_functionality=partial(pypsa_chp.add_hull, ramp_window=3, relax=True))
    assert relaxed.model.type == "LP"
    assert relaxed.objective == close(price(n, schedule=None, method="primal").primal_objective)


@pytest.mark.slow
def test_committing_to_the_hull_prices_leaves_the_dual_value_unchanged():
    n = random_network(80, grid=True)
    free = price(n, schedule=None)
    past = free.marginal_price.sel(scheme="chp").to_pandas().iloc[:2]
    assert price(n, schedule=None, committed_prices=past).dual_value.values == close(
        free.dual_value
    )

    bound = price(n, schedule=None, committed_prices=past + 7)
    assert bound.marginal_price.values[0, :2] == close(past + 7)
    assert bound.certificate_gap <= 1e-7
    assert bound.dual_value.item() == close(Plain(n).lagrangian(bound))
    assert bound.dual_value.item() < free.dual_value.item()


def test_lmps_are_the_duals_with_the_commitment_fixed():
    n = random_network(90, units=6, costs=ALL_COSTS)
    result = price(n)
    status = result.status.to_pandas().dropna(axis=1).rename(columns=lambda s: s.split("/")[1])

    def fix(n, snapshots):
        wanted = pd.DataFrame(status.values, n.snapshots, pd.Index(status.columns, name="name"))
        n.model.add_constraints(n.model["Generator-status"] == wanted.stack().to_xarray())

    # Duals need not be unique, so the test is that they support the dispatch.
    supported = Plain(n, None, fix).lagrangian(result, "lmp")
    assert supported == close(result.schedule_cost)
