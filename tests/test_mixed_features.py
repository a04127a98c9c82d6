"""Every rule keeps its guarantee in markets that mix all features, however they are written."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from books import random_book
from mixed import draw, seeds
from reference import heard, reloaded

from pypsa_chp import evaluate, order_book, price, price_rolling
from pypsa_chp.options import SCHEMES

MONEY = ["revenue", "lost_opportunity_cost", "local_lost_opportunity_cost", "total_uplift"]
NOT_EVEN = "`ties` is not applied"  # where squares leave the search short of an optimal vertex
EXPECTED_WARNINGS = ("no objective weighting", "could have done nothing", "more warnings", NOT_EVEN)


def priced(market, n, options, **more):
    options = {"schemes": SCHEMES, "ties": "even"} | market.rolling | options | more
    result, said = heard(price_rolling if market.rolling else price, n, **options)
    for line in said.splitlines():
        assert any(words in line for words in EXPECTED_WARNINGS), line
    return result, said


def noise(result):
    """The money within which the default tolerance, and a solver's own, leave a figure."""
    return 1e-6 * (abs(result.schedule_cost.item()) + abs(result.revenue).max().item())


def measures(result):
    """By rule: the measure that it promises to minimise, under every scheme's prices."""
    larger = np.maximum(result.make_whole, result.local_lost_opportunity_cost)
    lost = result.max_profit - result.profit
    qualifies = result.lost_opportunity_cost.sel(scheme="chp_qualified", drop=True).notnull()
    # Under "chp_qualified" the others' best responses are not worked out.
    full = {
        "chp": result.total_uplift,
        "join": larger.sum("participant") + result.network_shortfall,
    }
    return {rule: values.drop_sel(scheme="chp_qualified") for rule, values in full.items()} | {
        "chp_qualified": lost.where(qualifies).sum("participant") + result.network_shortfall,
        "min_make_whole": result.make_whole.sum("participant").sel(
            scheme=["min_make_whole", "lmp"]
        ),
    }


def assert_guarantees(market, n, options, result, said):
    slack, is_paid = noise(result), "weightless" not in market.features
    assert result.certificate_gap <= 1e-7
    for rule, values in measures(result).items():
        if is_paid or rule != "min_make_whole":  # else the LMPs need not fit the grid
            assert values.sel(scheme=rule) <= values.min() + slack, rule
    if is_paid:
        lmp = result.sel(scheme="lmp")
        assert lmp.local_lost_opportunity_cost.sum() + lmp.network_shortfall <= slack

    table = n.generators.groupby("name").first()
    may_idle = "Generator/" + table.index[~table.committable | (table.up_time_before == 0)]
    has_fixed_demand = (
        is_paid and (result.dispatch >= -1e-9).all() and "heat" not in market.features
    )
    for rule in ("aic", "aic_cycle"):
        own = result.sel(scheme=rule, participant=may_idle)
        is_warned = f"'{rule}' leaves a loss" in said
        loses = (own.make_whole > 1e-4 * (abs(own.revenue) + abs(own.cost)) + slack).any()
        assert is_warned or not loses or not is_paid, rule
        assert not (is_warned and has_fixed_demand and "storage" not in market.features), rule

    def without_idle_units(n, snapshots):
        if options["extra_functionality"]:
            options["extra_functionality"](n, snapshots)
        for component in {"Generator", "Link"} & set(result.component.values):
            status = n.model[f"{component}-status"]
            labels = status.labels.transpose(..., "snapshot", "name")
            most = result.status.sel(
                participant=[f"{component}/{a}" for a in labels["name"].values]
            )
            status.upper = labels.copy(data=most.fillna(1).values).transpose(*status.dims)

    capped = options | {"schedule": None, "extra_functionality": without_idle_units}
    values = heard(evaluate, n, result.drop_sel(scheme="chp_qualified"), **capped)[0].dual_value
    assert values.sel(scheme="chp_committed") >= values.max() - slack


def assert_same(ours, theirs, slack, names):
    for name in names:
        xr.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=slack)


def assert_money_by_snapshot(market, n, result, slack):
    """It adds up, shorter netting never pays less, and a thermal unit's follows from its offer."""
    totals = {name: result[f"snapshot_{name}"].sum("snapshot") for name in ("cost", "revenue")}
    assert_same(result, xr.Dataset(totals), slack, totals)
    paid = {netting: result.chp.make_whole(netting) for netting in (1, 2, "cycle", 6)}
    xr.testing.assert_allclose(paid[6], result.make_whole, rtol=0, atol=slack)
    for shorter, longer in ((1, 2), (2, 6), (1, "cycle"), ("cycle", 6)):
        assert (paid[shorter] >= paid[longer] - slack).all()

    unit, offer = (
        result.sel(participant="Generator/g1"),
        n.generators.groupby("name").first().loc["g1"],
    )
    switch = unit.status - unit.status.shift(snapshot=1, fill_value=float(offer.up_time_before > 0))
    running = offer.marginal_cost * unit.dispatch + offer.stand_by_cost * unit.status
    if "reserves" in market.features:
        offers = {r["name"]: r["cost"]["g1"] for r in market.reserves}
        running += sum(cost * unit.reserve_dispatch.sel(reserve=r) for r, cost in offers.items())
    stops = offer.shut_down_cost * (switch < 0)
    starts = [cost * (switch > 0) for cost in offer.filter(regex="start_up_cost").dropna()]
    least, most = (running * unit.weighting + stops + start for start in (starts[0], starts[-1]))
    if "scenarios" in market.features:
        least, most = ((a * result.probability).sum("scenario") for a in (least, most))
    if "periods" not in market.features:  # which weigh starts and stops too
        assert (abs(unit.snapshot_cost - unit.snapshot_cost.clip(least, most)) <= slack).all()


def assert_explained(market, result):
    """The parts add up, and an offer accounts for nearly every hull price."""
    scenario = {"scenario": "cold"} if "scenarios" in market.features else {}
    priced = result.sel(scheme=["lmp", "chp"])
    times = np.flatnonzero(result.weighting.values)
    labels = times if "periods" in market.features else result.indexes["snapshot"][times]
    found = [priced.chp.explain(t, bus, **scenario) for t in labels for bus in priced.bus.values]
    for why in found:
        np.testing.assert_allclose(why.parts.sum(axis=1), why.prices["marginal_price"], atol=1e-6)
    is_explained = [abs(why.parts.loc["chp", "unexplained"]) < 0.01 for why in found]
    assert np.mean(is_explained) >= 0.5


@pytest.mark.parametrize("seed", seeds(4, quick=0))
def test_the_guarantees_hold_for_any_mix_of_features(seed, tmp_path, monkeypatch):
    market = draw(seed)
    n, options = market.build()
    result, said = priced(market, n, options)
    slack = noise(result)
    uplift = (result.schedule_cost - result.dual_value).rename("total_uplift")
    assert_same(result, uplift.to_dataset(), slack, ["total_uplift"])
    assert_money_by_snapshot(market, n, result, slack)
    assert_explained(market, result)
    unpaid = (result.weighting == 0).values
    assert result.marginal_price.isel(snapshot=unpaid).isnull().all()
    assert result.marginal_price.isel(snapshot=~unpaid).notnull().all()

    n = reloaded(n, tmp_path)
    if market.rolling:
        # Each window is a market of its own, so only the first can be compared with `price`.
        again, _ = priced(market, n, options, schemes=["chp"])
        assert again.schedule_source == "stored"
        assert_same(again, result, slack, ["schedule_cost"])
        first, count = market.build()[0], market.rolling["horizon"]
        cut = options | {"schemes": SCHEMES, "ties": "even"}
        window, said = heard(price, first, first.snapshots[:count], **cut)
        kept = {"snapshot": slice(3), "scheme": [0, 1]}
        assert_same(
            result.isel(kept),
            window.isel(kept),
            1e-6 * abs(result.marginal_price).max().item() + 1e-2,
            ["marginal_price"],
        )
        own = result.window_uplift.isel(window=0, drop=True).to_dataset(name="total_uplift")
        assert_same(own.sel(scheme="chp"), window.sel(scheme="chp"), slack, ["total_uplift"])
        assert_guarantees(market, first, options, window, said)
    else:
        assert_guarantees(market, n, options, result, said)
    is_coupled = {"budgets", "emissions", "own rows"} & market.features
    is_cyclic = n.storage_units.cyclic_state_of_charge.any()
    is_ramped = any(reserve.within_ramp for reserve in options["reserves"])
    if not (market.rolling and (is_coupled or is_cyclic or is_ramped)):
        mode = "stored" if market.rolling else "auto"
        given, _ = heard(evaluate, n, result, schedule=mode, **options)
        assert given.schedule_source == "stored"
        assert_same(given, result, slack, MONEY)

    # The twin also takes the other routes through the grid and for budgets, and makes less effort.
    monkeypatch.setattr(
        "pypsa_chp.colgen.commitments.has_much_dispatch", lambda _, owners: len(owners)
    )
    monkeypatch.setattr("pypsa_chp.colgen.budgets.MOST_SNAPSHOTS", 99 * (seed % 2))
    monkeypatch.setattr("pypsa_chp.schemes.relaxed.LARGE", 0)
    monkeypatch.setattr("pypsa_chp.network.model.grid_plan.LEAST_BRANCHES", 1)
    disguised = market.disguised(np.random.default_rng(seed))
    twin, said = priced(disguised, *disguised.build(), schedule_effort=0.1)
    # Where the dispatch is free, or one limit spans several hours, a window has several cheapest
    # schedules. They cost the same, but leave other losses, and another state to the next window.
    is_unique = "weightless" not in market.features and not (market.rolling and is_coupled)
    if is_unique or not market.rolling:
        assert twin.schedule_cost.item() / disguised.money == pytest.approx(
            result.schedule_cost.item(), abs=slack
        )
    if is_unique and not market.rolling:
        ours, theirs = measures(result), measures(twin)
        for rule in ours:
            least = theirs[rule].sel(scheme=rule).item() / disguised.money
            assert least == pytest.approx(ours[rule].sel(scheme=rule).item(), abs=slack), rule
    if NOT_EVEN in said:
        assert "squares" in market.features
        return
    # Beside a cost of 1e11, schedules that differ by a few units of money are equally good.
    has_same_lmps = is_unique and "dear shedding" not in market.features
    even = result.marginal_price.sel(scheme=["lmp", "chp"] if has_same_lmps else ["chp"])
    even = even.isel(snapshot=slice(3 if market.rolling and not is_unique else None))
    in_twin = twin.marginal_price.drop_vars("area").reindex_like(even)
    xr.testing.assert_allclose(
        in_twin * disguised.power / disguised.money,
        even.drop_vars("area"),
        rtol=1e-6,
        atol=5e-2 if "squares" in market.features else 1e-3,
    )


def with_orders(n, seed):
    """Add the blocks and the conditional order of a book, in the first two snapshots."""
    steps, blocks, _ = random_book(seed)
    zones = {"N": "a", "S": "b" if "b" in n.buses.index else "a"}
    tables = (a.assign(snapshot=a.snapshot - 1, zone=a.zone.map(zones)) for a in (steps, blocks))
    book, _ = order_book(*tables)
    columns = ["bus", "p_nom", "p_max_pu", *book.generators.filter(like="book_")]
    n.add("Generator", book.generators.index, **book.generators[columns])
    for name, table in book.generators_t.items():
        if len(table.columns):
            table = table.reindex(n.snapshots, fill_value=0.0)
            n.generators_t[name] = pd.concat([n.generators_t.get(name), table], axis=1)


@pytest.mark.parametrize("seed", seeds(3, quick=0))
def test_the_european_rule_needs_no_uplift_in_any_mix_of_features(seed, request):
    market = draw(seed, lacking=["weightless", "dear shedding"])
    for _, _, unit in market.components:
        if unit.get("committable"):  # free to stop at once, in every window
            unit |= {"shut_down_cost": 0.0, "min_up_time": 1}
            for name in ("ramp_limit_start_up", "ramp_limit_shut_down", "ramp_limit_up"):
                unit.pop(name, None)
    n, options = market.build()
    if not market.features & {"scenarios", "periods"}:
        with_orders(n, seed)
    if seed % 2:
        request.getfixturevalue("reduced")
    options |= {"clearing": "european", "mip_gap": None, "schedule_effort": 0.05}
    options |= {"schemes": ["european", "join", "chp"]}
    if market.rolling:
        result, _ = heard(price_rolling, n, 3, **options)
    else:
        result, _ = heard(price, n, **options)
        again, _ = heard(price, n, **options)
        assert again.schedule_source == "stored"
        assert_same(again, result, noise(result), ["schedule_cost", "welfare_loss"])
        uplift = result.welfare_loss + result.least_uplift
        assert abs(result.total_uplift.sel(scheme="chp") - uplift) <= noise(result)
        own = result.sel(scheme="european")
        assert own.local_lost_opportunity_cost.sum() + own.network_shortfall <= noise(result)
    is_deciding = result.status.notnull().any([a for a in result.status.dims if a != "participant"])
    is_deciding |= result.component.isin(["Order", "Family", "Group"])
    losses = result.chp.make_whole(3 if market.rolling else "horizon").sel(scheme="european")
    assert losses.where(is_deciding).sum() <= noise(result)
    assert result.welfare_loss >= 0
