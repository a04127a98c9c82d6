"""Reserve products, against their definitions."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from defined import Defined, add_lags, assert_agrees_with_definitions, random_reserve
from internals import market_of
from reference import (
    add_unit,
    assert_settled,
    close,
    network,
    price,
    random_network,
    reloaded,
    small_market,
    value,
)

import pypsa_chp
from pypsa_chp import PricingError, Reserve
from pypsa_chp.market.compact import compact_milp
from pypsa_chp.options import SCHEMES
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.oracles.thermal import oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*(can never st|cannot start or stop|has both)")

PLAIN = {
    "minimum": 0,
    "maximum": None,
    "direction": "up",
    "response_time": None,
    "within_ramp": False,
    "spinning": True,
}
ALONE = {
    "down": {"direction": "down"},
    "response_time": {"response_time": 0.3},
    "within_ramp": {"within_ramp": True},
    "non-spinning": {"spinning": False},
    "down within the ramp": {"direction": "down", "within_ramp": True},
    "capped within the ramp": {"within_ramp": True, "maximum": 9, "minimum": 1},
}


def slow(*values):
    return [pytest.param(a, marks=pytest.mark.slow) for a in values]


def drawn(seed, units, fields=None, **kinds):
    """Draw a network with start-up categories, and one product with these fields or else four."""
    rng = np.random.default_rng(seed)
    n = add_lags(random_network(seed, snapshots=7, units=units, **kinds), rng)
    names = list(n.generators.index[: units + 1])
    if fields is not None:
        return n, [random_reserve(rng, "only", names, **(PLAIN | fields))]
    inner = random_reserve(rng, "inner", names, direction="up", counts_for=["outer"])
    outer = random_reserve(rng, "outer", names, direction="up")
    return n, [inner, outer, *(random_reserve(rng, name, names) for name in "ab")]


def assert_best_responses(n, reserves, seed):
    """At random prices, the thermal oracle finds the defining MILP's value, by a feasible plan."""
    market, rng = market_of(n, reserves), np.random.default_rng(seed)
    assert len(market.fleet) == n.generators.committable.sum()
    rows, oracles, compact = market.layout.rows, Oracles(market), compact_milp(market, 3)
    is_paid = rng.random(len(rows)) < 0.8
    duals = np.where(
        rows["kind"] == "bus",
        rng.uniform(-30, 130, len(rows)),
        rng.uniform(0, 60, len(rows)) * is_paid,
    )
    value = (
        duals @ market.system_program.binding_sides(duals) - oracles.respond(duals).max_profit.sum()
    )
    energy, *own = duals.reshape(-1, len(n.snapshots))
    assert value == close(Defined(n, reserves).at_duals(energy, np.transpose(own)))

    best = oracles.thermal.best_plans(market.system_program.reduced_cost(duals))
    plan, least = best.plans, best.least_cost
    x = np.zeros(market.program.n_columns)
    market.fleet.put(x, plan)
    profit = market.total_by_owner(duals @ market.system_program.matrix * x) - market.costs(x)
    assert -profit[market.fleet.owner] == close(least)
    is_markets = np.arange(compact.program.n_rows) < market.program.n_rows
    assert compact.program.with_free_rows(is_markets).admits(compact.point(x), 1e-8)
    assert compact.program.value(compact.point(x)) == close(market.costs(x).sum())


@pytest.mark.parametrize("field", ["within_ramp", *slow(*(a for a in ALONE if a != "within_ramp"))])
def test_the_thermal_oracle_equals_the_definitions_for_each_field(field):
    assert_best_responses(*drawn(len(field), 12, ALONE[field], costs=("linear", "piecewise")), 0)


@pytest.mark.parametrize("seed", [200, *slow(201, 202, 203, 204)])
def test_the_thermal_oracle_equals_the_definitions_for_fields_combined(seed, monkeypatch):
    monkeypatch.setattr(oracle, "FIRST_ROWS", 1 + seed % 2 * 500)  # too few make it resume
    costs = ("quadratic",) if seed == 204 else ("linear", "piecewise")
    assert_best_responses(*drawn(seed, 4 if seed == 204 else 10, costs=costs), seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [210, *slow(211, 212)])
def test_every_scheme_settles_the_cheapest_schedule_with_shortages(seed, reduced):
    n, reserves = drawn(seed, 3, grid=seed > 210)
    result = assert_agrees_with_definitions(n, reserves, schemes=SCHEMES)
    assert result.reserve_shortage.sum() > 1
    held = result.reserve_dispatch.sum("participant")
    met = held + result.reserve_shortage + held.sel(reserve="inner") * (held.reserve == "outer")
    assert (met.values >= np.array([r.requirement for r in reserves]) - 1e-6).all()
    paid = result.reserve_price * result.reserve_dispatch
    earned = paid.sum("reserve") + result.dispatch * result.marginal_price.sel(
        bus=result.participant_bus
    )
    assert (earned * result.weighting).sum("snapshot").transpose("scheme", ...).values == close(
        result.revenue
    )


@pytest.mark.parametrize("seed", slow(220, 221))
def test_storage_links_and_units_outside_the_thermal_fleet(seed):
    rng = np.random.default_rng(seed)
    n = random_network(seed, snapshots=5, units=2)
    n.generators.loc["g0", "e_sum_max"] = 400
    n.add("Bus", "fuel")
    n.add("Generator", "well", bus="fuel", p_nom=500, marginal_cost=5)
    ramps = {f"ramp_limit_{a}": 0.4 for a in ("up", "down", "start_up", "shut_down")}
    link = {"bus0": "fuel", "bus1": "bus", "p_nom": 80, "efficiency": 0.5, "p_min_pu": 0.1} | ramps
    add_unit(n, "turbine", "Link", start_up_cost=200, **link)
    n.add(
        "Link",
        "engine",
        **(link | {"p_min_pu": 0, "ramp_limit_start_up": np.nan, "ramp_limit_shut_down": np.nan}),
    )
    sized = {"bus": "bus", "p_nom_extendable": True, "p_nom_max": 30, "capital_cost": 40}
    n.add("Generator", "new", marginal_cost=30, ramp_limit_up=0.3, ramp_limit_down=0.2, **sized)
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.8, "max_hours": 1.5}
    n.add("StorageUnit", "battery", bus="bus", p_nom=20, state_of_charge_initial=12, **losses)
    n.add("StorageUnit", "planned", **sized, **losses)
    names = ["g0", "g1", "new", "Link/turbine", "Link/engine"]
    names += ["StorageUnit/battery", "StorageUnit/planned"]
    reserves = [
        random_reserve(
            rng,
            direction + str(k),
            names,
            direction=direction,
            duration=0.5 + k,
            minimum=0,
            response_time=(None, 0.5)[k],
        )
        for direction in ("up", "down")
        for k in range(2)
    ]
    result = assert_agrees_with_definitions(n, reserves, schemes=("lmp", "chp", "relaxed"))
    assert result.reserve_dispatch.sel(participant="StorageUnit/battery").sum() > 1


@pytest.mark.slow
def test_an_extendable_committable_holds_reserve_within_its_ramps():
    n = network([20.0, 50, 15, 0])
    ramps = {f"ramp_limit_{a}": 0.4 for a in ("up", "down", "start_up", "shut_down")}
    sized = {"p_nom_extendable": True, "p_nom_max": 100, "capital_cost": 20}
    add_unit(n, "new", marginal_cost=10, p_min_pu=0.1, **sized, **ramps)
    n.add("Generator", "peaker", bus="bus", p_nom=100, marginal_cost=90)
    assert_agrees_with_definitions(n, [Reserve("up", 30, within_ramp=True, shortage_cost=25)])


def one_unit(load=50.0, **attributes):
    n = network([load])
    add_unit(n, "coal", **({"p_nom": 80, "p_min_pu": 0.5, "marginal_cost": 20} | attributes))
    return n


@pytest.mark.parametrize(
    ("fields", "short", "lmp"),
    [
        ({"shortage_cost": 70}, 20, 70),
        ({"shortage_cost": [(15, 30), (10, 90), (np.inf, 500)]}, 20, 90),
        ({"shortage_cost": pd.Series([70.0]), "direction": "down"}, 40, 70),
        ({"shortage_cost": 70, "providers": []}, 50, 70),
    ],
)
def test_a_shortage_sets_the_price_and_is_the_networks_cost(fields, short, lmp):
    result = price(one_unit(), reserves=Reserve("r", 50, **fields))
    assert [result.reserve_shortage.item(), value(result, "reserve_price", "lmp")] == close(
        [short, lmp]
    )
    assert result.cost.item() == close(1000)
    assert result.schedule_cost.item() == close(
        1000 + (15 * 30 + 5 * 90 if lmp == 90 else 70 * short)
    )
    assert_settled(result)


def test_response_time_counts_the_hours_of_a_snapshot():
    n = one_unit(ramp_limit_up=0.1, ramp_limit_start_up=0.5, up_time_before=1)
    n.snapshot_weightings.loc[:, :] = 0.25
    result = price(n, reserves=Reserve("r", 50, response_time=1 / 6, shortage_cost=9))
    assert result.reserve_dispatch.item() == close(80 * 0.1 / 15 * 10)


def test_a_link_that_draws_on_the_grid_holds_upward_reserve_by_drawing_less():
    n = one_unit(load=10.0)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Load", "works", bus="hydrogen", p_set=21)
    add_unit(
        n, "stack", "Link", bus0="bus", bus1="hydrogen", p_nom=100, p_min_pu=0.1, efficiency=0.6
    )
    reserves = [Reserve(d, 99, ["stack"], direction=d, shortage_cost=5) for d in ("up", "down")]
    held = price(n, reserves=reserves).reserve_dispatch.sel(participant="Link/stack")
    assert held.values.ravel() == close([35 - 10, 100 - 35])


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [0, 1])
def test_a_stop_that_no_window_foresaw_leaves_the_reserve_before_it(overlap, tmp_path):
    n = network([30.0, 30, 0, 0])
    add_unit(n, "coal", p_nom=100, p_min_pu=0.3, marginal_cost=20, ramp_limit_shut_down=0.3)
    add_unit(n, "gas", p_nom=40, marginal_cost=60, stand_by_cost=500)
    options = {"reserves": Reserve("up", [25, 25, 0, 0], within_ramp=True), "overlap": overlap}
    first = pypsa_chp.price_rolling(n, 2, **options)
    assert first.schedule_cost.item() == close(1200 + 500 * overlap)
    assert first.total_uplift.values == close(first.schedule_cost - first.dual_value)
    again = pypsa_chp.price_rolling(reloaded(n, tmp_path), 2, **options)
    assert again.schedule_source == "stored"
    assert again.schedule_cost.item() == close(first.schedule_cost)
    assert price(n, reserves=options["reserves"], schedule="solve").schedule_cost == close(1700)


@pytest.mark.slow
def test_scenarios_each_hold_their_own():
    n = small_market()
    reserves = [
        Reserve("up", 60, within_ramp=True, spinning=False, shortage_cost=30),
        Reserve("down", 20, direction="down", shortage_cost=8),
    ]
    alone = price(n, reserves=reserves)
    n.set_scenarios({"a": 0.3, "b": 0.7})
    both = price(n, reserves=reserves)
    assert [both.schedule_cost.item(), value(both, "dual_value")] == close(
        [alone.schedule_cost, value(alone, "dual_value")]
    )
    assert both.reserve_shortage.dims == ("scenario", "snapshot", "reserve")
    assert pypsa_chp.evaluate(n, both, reserves=reserves).dual_value.values == close(
        both.dual_value
    )


@pytest.fixture(scope="module")
def priced():
    n = small_market()
    n.add("Carrier", "coal", co2_emissions=1)
    n.generators.loc["coal", "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=230)
    reserves = [
        Reserve("fast", 15, cost=3, counts_for="slow"),
        Reserve("slow", 40, shortage_cost=25),
    ]
    schemes = ("lmp", "chp", "chp_qualified")
    return (
        n,
        reserves,
        price(n, reserves=reserves, schemes=schemes, qualified=["coal"], assign=True),
    )


def test_evaluate_reproduces_the_settlement_of_a_whole_result(priced):
    n, reserves, result = priced
    assert value(result, "constraint_price") > 1 < value(result, "reserve_price").max()
    before = n.buses_t.marginal_price.copy()
    again = pypsa_chp.evaluate(n, result, reserves=reserves)
    assert list(again.scheme) == list(result.scheme)
    for name in ("total_uplift", "revenue", "max_profit", "reserve_price", "constraint_price"):
        assert again[name].values == close(result[name])
    pd.testing.assert_frame_equal(n.buses_t.marginal_price, before)


def test_evaluate_takes_tables_and_prices_what_is_left_out_at_zero(priced):
    n, reserves, result = priced
    chp, settle = result.sel(scheme="chp"), partial(pypsa_chp.evaluate, n, reserves=reserves)
    given = settle(
        chp.marginal_price,
        reserve_prices=chp.reserve_price.to_pandas(),
        constraint_prices={"co2": chp.constraint_price.item()},
    )
    assert (given.scheme.item(), given.total_uplift.item()) == ("given", close(chp.total_uplift))
    dear = settle(40, reserve_prices={"fast": 60, "slow": 50})
    assert value(dear, "constraint_price", "given") == 0
    assert dear.total_uplift.item() == close(dear.schedule_cost - dear.dual_value.item())
    assert np.isfinite(dear.total_uplift)


def test_evaluate_takes_a_series_over_investment_periods_and_an_empty_table():
    n = network([40.0])
    n.investment_periods = [2030, 2040]
    add_unit(n, "coal", p_nom=100, marginal_cost=10)
    options = {"reserves": Reserve("up", 5), "multi_investment_periods": True}
    for given, expected in ((pd.Series([2.0, 3.0], n.snapshots), [2, 3]), ({}, [0, 0])):
        result = pypsa_chp.evaluate(n, 10, reserve_prices=given, **options)
        assert result.reserve_price.values.ravel() == close(expected)
        assert result.revenue.item() == close(2 * 40 * 10 + 5 * sum(expected))


@pytest.mark.parametrize(
    ("prices", "cause"),
    [
        ({"reserve_prices": {"slow": 5}}, "reserve 'fast' at 0 is negative, or below"),
        ({"reserve_prices": {"quick": 5}}, "for quick that this market does not have"),
        ({"reserve_prices": pd.DataFrame({"fast": [1, 2]})}, "at 2 is missing"),
        ({"constraint_prices": pd.DataFrame({"co2": [1, 2, 3, 4]})}, "'co2' varies in time"),
        ({"constraint_prices": {"co2": "high"}}, "must be numbers"),
    ],
)
def test_evaluate_refuses_prices_that_fit_no_row(priced, prices, cause):
    with pytest.raises(PricingError, match=cause):
        pypsa_chp.evaluate(priced[0], 30, reserves=priced[1], schedule="stored", **prices)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"direction": "both"}, "direction must be 'up' or 'down'"),
        ({"response_time": -1}, "response_time must be hours"),
        ({"duration": "long"}, "duration must be hours"),
        ({"spinning": "no"}, "spinning must be True or False"),
        ({"counts_for": ["none"]}, "counts_for names 'none'"),
        ({"counts_for": ["other"], "direction": "down"}, "other direction"),
        ({"counts_for": ["other"]}, "circle"),
        ({"shortage_cost": [(5, 90), (5, 30)]}, "must not fall"),
        ({"shortage_cost": [5, 90, 3]}, "list of \\(MW, price\\)"),
        ({"shortage_cost": np.nan}, "not be negative or NaN"),
        ({"providers": ["StorageUnit/coal"]}, "not a generator, link or storage unit"),
        ({"minimum": 9, "response_time": 0.1}, "cannot deliver the minimum"),
    ],
)
def test_a_bad_product_is_refused_by_name(fields, cause):
    other = Reserve("other", 1, counts_for=["bad"] if cause == "circle" else ())
    with pytest.raises(PricingError, match=f"Reserve 'bad'.*{cause}"):
        price(one_unit(ramp_limit_up=0.9), reserves=[replace(Reserve("bad", 5), **fields), other])


@pytest.mark.slow
@pytest.mark.parametrize("within_ramp", [False, True])
def test_free_reserve_is_held_alike_in_a_solved_a_stored_and_a_rolled_schedule(within_ramp):
    n = network([70, 130, 90, 60])
    for name, cost in {"a": 10, "b": 20, "c": 30}.items():
        add_unit(n, name, p_nom=60, p_min_pu=0.3, marginal_cost=cost, stand_by_cost=100)
    products = [Reserve("up", 8, within_ramp=within_ramp), Reserve("down", 5, direction="down")]
    options = {"reserves": products, "schemes": ["lmp", "chp", "min_make_whole"]}
    solved, stored = price(n, assign=True, **options), price(n, **options)
    rolled = pypsa_chp.price_rolling(n, horizon=2, schedule="solve", progress=False, **options)
    assert stored.attrs["schedule_source"] == "stored"
    assert solved.reserve_dispatch.sum("participant").values == close([[8, 5]] * 4)
    for other in (stored, rolled):
        assert other.reserve_dispatch.values == close(solved.reserve_dispatch.values)
    assert stored.make_whole.values == close(solved.make_whole.values)
