"""Reserves, line limits, outages, losses and global constraints, and the rules compared."""

import numpy as np
import pandas as pd
import pytest
from reference import (
    EXACT,
    Plain,
    add_backstop,
    add_unit,
    assert_agrees_with_pypsa,
    assert_settled,
    close,
    network,
    optimum,
    price,
    random_network,
    random_unit,
    small_market,
    value,
)

from pypsa_chp import Reserve, examples
from pypsa_chp.options import SCHEMES
from pypsa_chp.schemes import relaxed


def test_reserve_is_priced_at_the_cost_of_keeping_headroom_running():
    n = network([90])
    add_unit(n, "cheap", p_nom=100, marginal_cost=10)
    add_unit(n, "dear", p_nom=50, marginal_cost=40, stand_by_cost=200)
    n.snapshot_weightings.loc[:, :] = 2.0
    result = price(n, schemes=SCHEMES, reserves=Reserve("up", 30))
    # The hull commits 20 / 50 of the dear unit: 200 / 50 per MW of headroom, also lost to energy.
    assert value(result, "reserve_price") == close(4)
    assert value(result, "marginal_price") == close(14)
    assert value(result, "reserve_price", "lmp") == close(0)
    assert result.reserve_price.notnull().all()
    held = result.reserve_dispatch.values.ravel()
    assert value(result, "revenue") == close(2 * (np.array([90 * 14, 0]) + 4 * held))
    assert value(result, "total_uplift") == close(2 * 200 * 0.6)
    assert_settled(result)


def test_products_and_zones_share_headroom_as_in_a_model_written_by_hand():
    n = small_market()
    needed = pd.Series([5.0, 20, 30, 10], n.snapshots)
    products = [
        Reserve("fast", needed, maximum={"coal": 12}, cost={"gas": 3}),
        Reserve("zone", 15, providers=["coal", "peaker"], minimum={"coal": 2}, cost={"peaker": 9}),
    ]

    def by_hand(n, snapshots):
        m = n.model
        p, on = m["Generator-p"], m["Generator-status"]
        coal, gas, coal_zone, peaker = (m.add_variables(0, coords=[snapshots]) for _ in range(4))

        def of(variable, name):
            return variable.sel(name=name, drop=True)

        m.add_constraints(of(p, "coal") + coal + coal_zone <= 100 * of(on, "coal"))
        m.add_constraints(of(p, "gas") + gas <= 80 * of(on, "gas"))
        m.add_constraints(of(p, "peaker") + peaker <= 300)
        m.add_constraints(coal <= 12 * of(on, "coal"))
        m.add_constraints(coal_zone >= 2 * of(on, "coal"))
        m.add_constraints(coal + gas >= needed, name="fast")
        m.add_constraints(coal_zone + peaker >= 15, name="zone")
        m.objective = m.objective.expression + 3 * gas.sum() + 9 * peaker.sum()

    result = price(n, reserves=products)
    plain = Plain(n, None, by_hand)
    assert result.schedule_cost.item() == close(plain.optimum())
    duals = {
        k: result.reserve_price.sel(scheme="chp", reserve=k, drop=True) for k in ("fast", "zone")
    }
    expected = plain.lagrangian(result, priced=duals)
    assert value(result, "dual_value") == close(expected)
    assert_settled(result)


def test_a_line_that_binds_only_in_the_hull_leaves_a_shortfall():
    n = network([35], ("town", "mine"))
    n.add("Line", "tie", bus0="mine", bus1="town", x=0.1, s_nom=20)
    add_unit(n, "local", p_nom=50, p_min_pu=0.2, marginal_cost=50)
    add_unit(n, "block", bus="mine", p_nom=50, p_min_pu=1, marginal_cost=10)
    result = price(n)
    assert value(result, "marginal_price") == close([50, 10])
    assert value(result, "branch_price") == close(40)
    assert value(result, "network_shortfall") == close(20 * 40)
    assert_settled(result)


def test_an_uncongested_line_of_huge_capacity_earns_no_rent_under_quadratic_costs():
    n = network([35, 80], ("town", "mine"))
    n.add("Line", "tie", bus0="mine", bus1="town", x=0.1, s_nom=1e6)
    add_unit(n, "local", p_nom=50, marginal_cost=20, marginal_cost_quadratic=0.3, stand_by_cost=9)
    add_unit(n, "remote", bus="mine", p_nom=90, marginal_cost=10, marginal_cost_quadratic=0.2)
    result = price(n, schemes=["lmp", "chp", "relaxed"])
    assert value(result, "marginal_price", "lmp") == close([[24, 24], [33.2, 33.2]])
    assert result.network_shortfall.values == pytest.approx([0, 0, 0], abs=1e-6)


@pytest.mark.slow
def test_outages_are_withstood_as_in_pypsa():
    n = random_network(3, grid=True)
    n.generators.loc[n.generators.committable, "bus"] = "b"
    result = price(n, contingencies=["ab", ("Line", "bc")])
    secured = n.copy()
    secured.optimize.optimize_security_constrained(
        branch_outages=["ab", "bc"], solver_options=EXACT
    )
    assert result.schedule_cost.item() == close(secured.objective)
    assert secured.objective > Plain(n).optimum() + 1
    assert_settled(result)

    # The same network with a source and sink at each bus is the dual function.
    for bus in n.buses.index:
        prices = result.marginal_price.sel(scheme="chp", bus=bus).to_pandas()
        n.add("Generator", f"market {bus}", bus=bus, p_nom=1e4, p_min_pu=-1, marginal_cost=prices)
    n.optimize.optimize_security_constrained(branch_outages=["ab", "bc"], solver_options=EXACT)
    assert value(result, "dual_value") == close(n.objective)
    assert result.branch_price.sel(scheme="chp").max() > 0


@pytest.mark.slow
def test_losses_agree_with_pypsa():
    losses = {"transmission_losses": {"mode": "tangents", "segments": 2}}
    assert_agrees_with_pypsa(random_network(4, grid=True), model_kwargs=losses)


def test_a_co2_cap_gets_a_price():
    n = small_market()
    n.add("Carrier", "coal", co2_emissions=0.9)
    n.generators.loc["coal", "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", sense="<=", constant=200)

    def priced(result):
        return {
            "GlobalConstraint-co2": -result.constraint_price.sel(scheme="chp", constraint="co2")
        }

    result = assert_agrees_with_pypsa(n, priced=priced, schemes=SCHEMES)
    assert result.constraint_price.dims == ("scheme", "constraint")
    assert value(result, "constraint_price") > 0


def test_relaxed_is_pypsas_model_without_integrality():
    n = random_network(5, units=3)
    result = price(n, schedule=None, schemes=["relaxed"])
    relaxed = optimum(n, extra_functionality=lambda n, _: n.model.variables.relax())
    assert value(result, "marginal_price", "relaxed") == close(
        relaxed.buses_t.marginal_price["bus"]
    )


def test_fast_start_relaxes_only_fast_units_and_puts_starts_on_the_peak():
    n = network([80, 120, 130, 115])
    add_unit(n, "base", p_nom=100, p_min_pu=0.5, marginal_cost=20, stand_by_cost=500, min_up_time=4)
    add_unit(
        n, "fast", p_nom=50, p_min_pu=0.8, marginal_cost=60, stand_by_cost=100, start_up_cost=400
    )
    result = price(n, schemes=["lmp", "fast_start"])
    assert value(result, "marginal_price", "lmp") == close([20] * 4)
    assert value(result, "marginal_price", "fast_start") == close([20, 62, 62 + 400 / 50, 62])


@pytest.mark.parametrize("seed", range(2))
def test_aic_removes_make_whole_payments_where_units_may_stay_off(seed):
    rng = np.random.default_rng(seed)
    n = network(rng.uniform(60, 260, 6))
    for i in range(6):
        unit = random_unit(rng, n.snapshots, ramps=False, costs=("linear", "piecewise"))
        add_unit(n, f"g{i}", **(unit | {"up_time_before": 0, "down_time_before": 0}))
    add_backstop(n)
    result = price(n, schemes=["lmp", "aic"])
    assert value(result, "make_whole", "lmp").sum() > 10
    assert value(result, "make_whole", "aic").sum() <= 1e-4 * result.schedule_cost


def test_qualified_participants_can_be_named():
    result = price(examples.schiro(), schemes=["chp_qualified"], qualified=["1", "Generator/2"])
    assert value(result, "marginal_price", "chp_qualified") == close(12)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_sifting_whole_units_gives_duals_of_pypsas_relaxation(seed, monkeypatch):
    n = random_network(seed, snapshots=6, units=16, grid=seed == 1)
    monkeypatch.setattr(relaxed, "LARGE", 0)
    sifted, found = relaxed._sifted, []
    monkeypatch.setattr(relaxed, "_sifted", lambda *a: found.append(sifted(*a)) or found[-1])
    result = price(n, schedule=None, schemes=["relaxed"])
    assert found  # and not the whole LP, which takes over after a failure
    plain = Plain(n, None, lambda n, _: n.model.variables.relax())
    assert plain.lagrangian(result, "relaxed") == close(plain.optimum())
