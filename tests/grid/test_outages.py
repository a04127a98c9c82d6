"""Limits and outages as lazy constraints, against PyPSA's own security-constrained model."""

import numpy as np
import pandas as pd
import pytest
from grids import meshed, model_of, outages_of, secured, softened, steered, triangle, written_out
from mixed import SCALE
from reference import (
    add_unit,
    assert_same_outputs,
    assert_settled,
    close,
    heard,
    optimum,
    price,
    reloaded,
    value,
)

import pypsa_chp
from pypsa_chp import PricingError
from pypsa_chp.colgen import master
from pypsa_chp.grid import constraint_pool
from pypsa_chp.network.model import grid_plan, outage_rows

ALL = ["lmp", "chp", "chp_qualified", "relaxed", "fast_start", "aic"]


def assert_agrees(result, plain, cost):
    assert result.schedule_cost.item() == close(cost)
    for scheme in result.indexes["scheme"].drop("chp_qualified", errors="ignore"):
        assert value(result, "dual_value", scheme) == close(plain.lagrangian(result, scheme)), (
            scheme
        )
    assert_settled(result)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6][: 4 * SCALE])
@pytest.mark.slow
def test_outages_agree_with_pypsas_security_constrained_model(seed, monkeypatch):
    n = meshed(seed)
    theirs = secured(n, outages_of(n))
    for least in (1, 999):
        monkeypatch.setattr(grid_plan, "LEAST_BRANCHES", least)
        ours = n.copy()
        result = price(
            ours, contingencies=True, assign=True, schemes=ALL if least == 1 else ALL[:2]
        )
        assert_agrees(result, model_of(theirs), theirs.objective)
        assert_same_outputs(ours, theirs)
        flows = pd.concat([theirs.lines_t.p0, theirs.transformers_t.p0], axis=1)
        assert result.flow.values == close(flows)
        assert not result.overload.any()
    assert theirs.objective > optimum(n).objective + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_intact_grid_is_written_back_as_pypsa_does(seed, reduced):
    n = meshed(seed, retired=True)
    n.generators.loc[["g1", "g2", "shed b4"], "control"] = "PV", "Slack", "Slack"
    theirs = optimum(n)
    price(n, assign=True)
    assert_same_outputs(n, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5)[: 3 * SCALE])
def test_soft_limits_agree_with_a_model_written_out_in_full(seed, monkeypatch):
    n = softened(seed)
    plain = written_out(n, outages_of(n))
    for least, interior in ((1, False), (1, True), (999, False)):
        monkeypatch.setattr(grid_plan, "LEAST_BRANCHES", least)
        monkeypatch.setattr(master.Master, "suits_interior", interior)
        result = price(n, contingencies=True, schemes=["chp"] if interior else ALL[:2])
        assert_agrees(result, plain, plain.optimum())
        penalty = n.passive_branches().overload_cost.fillna(0).to_numpy()
        paid = (result.overload * penalty * result.weighting).sum().item()
        assert paid > 1
        assert result.schedule_cost.item() == close(result.cost.sum().item() + paid)


@pytest.mark.parametrize(
    ("line", "cheap", "at_c", "overload"),
    [
        ({}, 50, 50, 0),  # once ab is lost, all of it flows on ac
        ({"s_emergency": 60}, 60, 50, 0),
        ({"s_emergency": 80}, 75, 50, 0),  # two thirds of it meet the normal limit first
        ({"s_emergency": 60, "overload_cost": 25}, 90, 35, 30),  # not 10 more for the intact grid
        ({"s_emergency": 200, "overload_cost": 30}, 90, 30, 10),
        ({"overload_cost": 45}, 50, 50, 0),
    ],
)
def test_limits_and_overloads_by_hand(line, cheap, at_c, overload, route):
    result = price(triangle(**line), contingencies=["ab"])
    assert result.dispatch.values[0] == close([cheap, 90 - cheap])
    assert result.flow.values[0] == close(np.array([1, 1, 2]) * cheap / 3)
    assert result.overload.values[0] == close([0, 0, overload])
    assert result.marginal_price.sel(bus="c").values.ravel() == close([at_c, at_c])
    assert result.cost.values == close([10 * cheap, 50 * (90 - cheap)])
    assert result.schedule_cost.item() == close(
        result.cost.sum().item() + overload * line.get("overload_cost", 0)
    )
    assert result.total_uplift.values == close([0, 0])


def test_an_overload_cost_applies_without_outages_and_may_vary_in_time(route):
    n = triangle([90.0, 90.0])
    n.lines_t["overload_cost"] = pd.DataFrame({"ac": [30.0, 90.0]}, n.snapshots)
    result = price(n, assign=True)
    assert result.overload.sel(branch="Line/ac").values == close([10, 0])
    assert result.branch_price.sel(branch="Line/ac").values == close([[30, 60]] * 2)
    n.lines_t["overload_cost"].iloc[1] = 45.0
    assert price(n).overload.sel(branch="Line/ac").values == close([10, 10])


@pytest.mark.slow
def test_evaluate_finds_the_networks_best_response_by_itself(reduced, monkeypatch):
    monkeypatch.setattr("pypsa_chp.oracles.network.FLOWS_AT_ONCE", 1)  # a thread for each snapshot
    n = softened(1)
    result, plain = price(n, contingencies=True, assign=True), written_out(n, outages_of(n))
    hull = result.marginal_price.sel(scheme="chp")
    again = pypsa_chp.evaluate(n, hull, contingencies=True)
    assert again.schedule_source == "stored"
    assert again.total_uplift.item() == close(value(result, "total_uplift"))
    other = pypsa_chp.evaluate(n, 30 + np.sin(hull) * 3, contingencies=True)
    assert other.dual_value.item() == close(plain.lagrangian(other, "given"))


def test_prices_beyond_the_overload_cost_leave_no_best_response(route):
    n = triangle()
    n.lines["overload_cost"] = 5.0
    result, text = heard(pypsa_chp.evaluate, n, pd.DataFrame({"a": [0], "b": [0], "c": [50.0]}))
    assert np.isinf(result.total_uplift.item())
    assert "overloading a branch" in text


@pytest.mark.slow
def test_a_search_cut_short_still_reports_the_true_dual_value(reduced):
    n = meshed(1)
    result, _ = heard(price, n, contingencies=True, schedule=None, time_limit=0)
    assert result.certificate_gap > 1e-5
    assert result.dual_value.item() == close(model_of(secured(n, outages_of(n))).lagrangian(result))


def extendable(n):
    n.lines.loc[["b0-b1", "x-y"], ["s_nom_extendable", "capital_cost", "s_nom_max"]] = (
        True,
        40.0,
        150.0,
    )
    return {}


def modular(n):
    n.lines.loc["b0-b1", "s_nom_mod"] = 30.0
    return extendable(n)


def lossy(n):
    return {"model_kwargs": {"transmission_losses": {"mode": "tangents", "segments": 2}}}


def steered_within_angles(n):
    return steered(n) | angled(n)


def angled(n):
    n.lines.loc[n.lines.x > 0, "v_ang_max"] = n.transformers["v_ang_max"] = 3.0
    return {}


@pytest.mark.parametrize(
    "change", [lossy, steered, extendable, modular, angled, steered_within_angles]
)
@pytest.mark.slow
def test_outages_keep_pypsas_meaning_where_branches_have_more_to_them(change, reduced):
    n = meshed(3)
    options = change(n)
    theirs = secured(n, outages_of(n), **options)
    result = price(n, contingencies=True, assign=True, **options)
    assert_agrees(result, model_of(theirs), theirs.objective)
    assert n.buses_t.v_ang.to_numpy() == pytest.approx(theirs.buses_t.v_ang.to_numpy(), abs=1e-7)


def interface(n, snapshots):
    n.model.add_constraints(
        n.model["Line-s"].sel(name=["b0-b1", "b2-b3"]).sum("name") >= -4, name="cut"
    )


def over_the_day(n, snapshots):
    n.model.add_constraints(n.model["Line-s"].sel(name="b3-b4").sum() >= 12, name="total")


def nomogram(n, snapshots):
    flow, output = (
        n.model["Line-s"].sel(name="b3-b4", drop=True),
        n.model["Link-p"].sel(name="hvdc", drop=True),
    )
    n.model.add_constraints(flow + output >= 15, name="nomogram")


def transport(n, snapshots):
    n.model.remove_constraints("Kirchhoff-Voltage-Law")


def lenient(n, snapshots):
    for name, constraint in n.model.constraints.items():
        if "security" in name:
            constraint.rhs = constraint.rhs * 1.25


@pytest.mark.parametrize("rows", [interface, lenient, over_the_day, nomogram, transport])
@pytest.mark.slow
def test_own_rows_on_the_grid_hold_beside_outages(rows, reduced, monkeypatch):
    monkeypatch.setattr(outage_rows, "SHOWN_ROWS", 0)
    n = meshed(0)
    theirs = secured(n, outages_of(n), extra_functionality=rows)
    result = price(n, contingencies=outages_of(n), extra_functionality=rows)
    assert result.schedule_cost.item() == close(theirs.objective)
    priced = {}
    if rows is nomogram:
        priced["nomogram"] = (
            result.constraint_price.sel(scheme="chp", constraint="nomogram") * result.weighting
        )
    assert value(result, "dual_value") == close(model_of(theirs).lagrangian(result, priced=priced))
    assert_settled(result)


def test_a_function_needs_no_outage_rows_where_pypsa_has_none():
    n = triangle()
    n.add("Line", "retired", bus0="a", bus1="c", x=0.1, s_nom=99, active=False)
    result = price(n, contingencies=["ab"], extra_functionality=lambda n, snapshots: None)
    assert result.dispatch.values[0] == close([50, 40])


def test_a_function_may_not_edit_what_the_columns_replace():
    def rerate(n, snapshots):
        n.model.constraints["Line-fix-s-upper"].rhs = 70

    with pytest.raises(PricingError, match="changed the rating"):
        price(triangle(overload_cost=5), extra_functionality=rerate)
    with pytest.raises(PricingError, match="neither s_emergency"):
        price(triangle(s_emergency=60), contingencies=["ab"], extra_functionality=lenient)


def test_each_period_has_the_outages_of_its_own_grid(route):
    n = triangle([90.0, 90.0])
    n.snapshots = pd.MultiIndex.from_arrays([[2030, 2040], [0, 1]], names=["period", "timestep"])
    n.investment_periods = [2030, 2040]
    n.loads_t.p_set["load"] = 90.0
    n.lines.loc["ab", ["build_year", "s_nom"]] = 2040, 40.0
    options = {"multi_investment_periods": True}
    result = price(n, contingencies=True, **options)
    # Before ab is built every line is a bridge. After, ab must be able to carry all.
    assert result.dispatch.sel(participant="Generator/cheap").values == close([50, 40])
    assert result.flow.values == close([[0, 0, 50], [40 / 3, 40 / 3, 80 / 3]])
    assert result.chp.explain((2040, 1), "a").limits.loc["chp"].index.tolist() == [
        "Line/ab without Line/ac"
    ]
    with pytest.raises(PricingError, match="splits the network"):
        price(n, contingencies=["ac"], **options)


def test_scenarios_have_limits_and_overloads_of_their_own(route):
    n = triangle([90.0, 40.0], overload_cost=25)
    n.set_scenarios({"mild": 0.25, "hot": 0.75})
    n.lines.loc[("hot", "ac"), "s_nom"] = 30.0
    result = price(n, contingencies=["ab"], assign=True)
    assert result.overload.sel(branch="Line/ac").values == close([[40, 0], [60, 10]])
    assert result.schedule_cost.item() == close(1300 + 25 * (0.25 * 40 + 0.75 * 70))
    assert result.total_uplift.values == close([0, 0])
    assert n.lines_t.p0["hot", "ac"].to_numpy() == close([60, 80 / 3])


def test_a_line_without_reactance_can_be_lost(route):
    n = triangle()
    n.lines.loc["ab", "x"] = 0.0
    assert price(n, contingencies=["ab"]).flow.values[0] == close([25, 25, 25])
    n.lines["x"] = 0.0
    with pytest.raises(PricingError, match="add up to zero"):
        price(n, contingencies=True)


def test_only_limits_bound_a_trade_without_end(route):
    n = triangle([0.0])
    n.generators["p_nom"] = np.inf
    n.add("Generator", "buyer", bus="b", p_nom=np.inf, p_min_pu=-1, p_max_pu=0, marginal_cost=30)
    add_unit(n, "idle", p_nom=10, marginal_cost=90)
    assert price(n, contingencies=["ab"]).schedule_cost.item() == close(-20 * 50)
    n.lines["overload_cost"] = 1.0
    with pytest.raises(PricingError, match="unbounded"):
        price(n, contingencies=["ab"])


def test_an_infeasible_grid_names_the_limit_and_the_outage(route):
    n = triangle()
    n.generators.loc["dear", "p_nom"] = 25.0
    assert price(n).schedule_cost.item() == close(75 * 10 + 15 * 50)
    with pytest.raises(
        PricingError, match=r"\(15 MW short\).*Line 'ac' after the outage of Line 'ab'"
    ):
        price(n, contingencies=["ab"])


@pytest.mark.parametrize("column", ["s_emergency", "overload_cost"])
@pytest.mark.parametrize(
    ("bad", "words"), [(-1.0, "Line 'ac': .* is -1"), ("high", "not a number")]
)
def test_bad_limit_columns_are_refused(column, bad, words):
    n = triangle()
    n.lines[column] = [np.nan, np.nan, bad]
    with pytest.raises(PricingError, match=words):
        price(n)


@pytest.mark.slow
def test_a_stored_schedule_is_screened_against_every_outage(route, tmp_path):
    plain = optimum(triangle())
    with pytest.raises(PricingError, match="infeasible for the network"):
        price(plain, contingencies=True, schedule="stored")
    assert price(plain, contingencies=True).schedule_source == "solved"
    result, text = heard(price, secured(triangle(), ["ab"]), contingencies=["ab"])
    assert (result.schedule_source, text) == ("stored", "")

    plain.lines["overload_cost"] = 25.0
    assert price(plain, contingencies=["ab"], schedule="stored").overload.max().item() == close(25)
    assert price(plain, assign=True).overload.max().item() == close(10)
    loaded = reloaded(plain, tmp_path)
    assert price(loaded).schedule_source == "stored"
    loaded.lines["s_emergency"] = 70.0
    assert price(loaded).schedule_source == "solved"


@pytest.mark.slow
@pytest.mark.parametrize("commit", [False, True])
def test_a_rolled_run_is_settled_under_all_limits(commit, monkeypatch, tmp_path):
    n = softened(4)
    plain, results = written_out(n, outages_of(n)), []
    for least in (1, 999):
        monkeypatch.setattr(grid_plan, "LEAST_BRANCHES", least)
        options = {"contingencies": True, "commit_prices": commit, "mip_gap": 1e-9, "assign": False}
        result, _ = heard(
            pypsa_chp.price_rolling, n, 2, 1, checkpoint=tmp_path / str(least), **options
        )
        for scheme in ("lmp", "chp"):
            assert value(result, "dual_value", scheme) == close(plain.lagrangian(result, scheme))
        assert result.certificate_gap <= 1e-7
        results.append(result)
    assert results[0].schedule_cost.item() == close(results[1].schedule_cost.item())


@pytest.mark.slow
def test_windows_keep_the_outage_rows_that_a_function_edits(route):
    n = triangle([90.0, 90.0])
    result = pypsa_chp.price_rolling(n, 1, contingencies=["ab"], extra_functionality=lenient)
    assert result.dispatch.sel(participant="Generator/cheap").values == close([62.5, 62.5])
    assert result.total_uplift.values == close([0, 0])


@pytest.mark.slow
def test_committed_prices_leave_the_same_value_on_either_route(monkeypatch):
    n, values = meshed(1), []
    past = pd.DataFrame([np.linspace(20, 65, len(n.buses))], n.snapshots[:1], n.buses.index)
    for least in (1, 999):
        monkeypatch.setattr(grid_plan, "LEAST_BRANCHES", least)
        result = price(n, contingencies=True, schedule=None, committed_prices=past)
        assert result.marginal_price.values[0, 0] == close(past.iloc[0])
        assert result.certificate_gap <= 1e-7
        values.append(result.dual_value.item())
    assert values == close([model_of(secured(n, outages_of(n))).lagrangian(result)] * 2)


@pytest.mark.slow
def test_windows_apply_a_transformers_type(route):
    n = triangle([90.0, 90.0])
    n.remove("Line", "bc")
    n.add("Transformer", "bc", bus0="b", bus1="c", type="160 MVA 380/110 kV")
    n.buses["v_nom"], n.lines["x"] = 110.0, 10.0
    theirs = optimum(n)
    result = pypsa_chp.price_rolling(n, 1)
    assert result.flow.sel(branch="Transformer/bc").values == close(theirs.transformers_t.p0.bc)
    assert result.schedule_cost.item() == close(theirs.objective)


@pytest.mark.parametrize("build", [meshed, softened])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_limits_that_come_and_go_leave_the_same_best_response(build, seed, route, monkeypatch):
    def recording(self, keys, *arguments):
        changes.append(set(keys) ^ set(kept := revised(self, keys, *arguments)))
        return kept

    changes, revised = [], constraint_pool.ConstraintPool.revised
    monkeypatch.setattr(constraint_pool, "MANY_LIMITS", 0)
    monkeypatch.setattr(constraint_pool.ConstraintPool, "revised", recording)
    n = build(seed)
    plain = written_out(n, outages_of(n))
    result = price(n, contingencies=True, assign=True)
    assert_agrees(result, plain, plain.optimum())
    noisy = 30 + np.sin(result.marginal_price.sel(scheme="chp")) * 3
    given = pypsa_chp.evaluate(n, noisy, contingencies=True)
    assert given.dual_value.item() == close(plain.lagrangian(given, "given"))
    assert any(changes)
