"""Order books under every rule, against enumeration and by hand."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from books import Enumeration, blocks, paradox, random_book, steps
from mixed import SCALE
from reference import EXACT, close, heard, optimum

from pypsa_chp import (
    PricingError,
    add_hull,
    evaluate,
    open_result,
    order_book,
    price,
    price_rolling,
    read_market,
)
from pypsa_chp.schemes import RULES

EUROPEAN = {"clearing": "european", "schemes": ["european", "lmp", "chp"]}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "seed", [k if k < 4 else pytest.param(k, marks=slow) for k in range(12 * SCALE)]
)
def test_both_clearings_agree_with_enumeration(seed):
    tables = random_book(seed, sloped=seed % 3 == 2)
    every, (n, options) = Enumeration(*tables), order_book(*tables)
    least, european = every.optima()
    result = price(n, **options, **EUROPEAN | {"schemes": ["european", "chp", "join"]})
    assert result.schedule_cost.item() == close(european)
    assert result.schedule_gap.item() <= 1e-8
    assert result.welfare_loss.item() == pytest.approx(european - least, abs=1e-3)
    for scheme in ("european", "join"):
        own = result.sel(scheme=scheme)
        assert (own.make_whole + own.local_lost_opportunity_cost).sum() < 1e-2
    for scheme in ("european", "chp"):
        assert result.dual_value.sel(scheme=scheme).item() == close(
            every.lagrangian(result, scheme)
        )
    assert result.certificate_gap.item() <= 1e-7
    hull_uplift = least - result.dual_value.sel(scheme="chp").item()
    assert result.least_uplift.item() == pytest.approx(hull_uplift, abs=1e-2)
    accepted = list(result.order[result.acceptance > 0].values)
    assert every.solve(accepted)[0] == close(european)


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=slow)])
def test_every_rule_settles_a_book_and_pypsa_finds_its_cost(seed):
    tables = random_book(seed, sloped=seed == 2)
    every, (n, options) = Enumeration(*tables), order_book(*tables)
    schemes = [name for name, rule in RULES.items() if not rule.clearing]
    result, _ = heard(price, n.copy(), schemes=schemes, **options)
    assert result.schedule_cost.item() == close(every.optima()[0])
    kinds = {"Order/C", "Order/alone", "Family/parent", "Group/G"}
    assert {a for a in result.participant.values if not a.startswith(("Gen", "Link"))} == kinds
    assert result.dispatch.sel(participant=result.component != "Link").sum() == close(0)
    for scheme in set(schemes) - {"chp_qualified"}:
        uplift = result.schedule_cost.item() - every.lagrangian(result, scheme)
        assert result.total_uplift.sel(scheme=scheme).item() == pytest.approx(uplift, abs=1e-3)
    paid = result.make_whole.sum("participant")
    assert paid.sel(scheme="min_make_whole") <= paid.min() + 1e-3
    assert result.chp.make_whole(2).values == close(result.make_whole.values)
    if seed == 1:
        n.optimize(solver_options=EXACT, include_objective_constant=False, **options)
        assert n.objective == close(result.schedule_cost.item())
        again, said = heard(price, n, **options)
        assert (again.schedule_source, said) == ("stored", "")
        assert again.acceptance.values == close(result.acceptance.values)


def test_a_paradox_by_hand(tmp_path):
    n, options = order_book(*paradox())
    cheapest = price(n, **options)
    assert cheapest.schedule_cost.item() == close(-(35 * 60 + 5 * 5 - 40 * 10))
    assert cheapest.marginal_price.values.ravel() == close([5, 10])
    assert cheapest.order_surplus.values.ravel() == close([-200, 0])
    assert cheapest.chp.summary()["paradoxically_accepted"].tolist() == [1, 0]

    result = price(n, **options, **EUROPEAN)
    assert (result.schedule_source, result.acceptance.item()) == ("solved", 0)
    assert result.marginal_price.values.ravel() == close([50, 50, 10])
    assert result.order_surplus.sel(scheme="european").item() == close(40 * 40)
    result.to_netcdf(tmp_path / "result.nc")
    result = open_result(tmp_path / "result.nc")
    totals = result.chp.summary().loc["european"]
    shown = ["welfare", "welfare_loss", "least_uplift", "paradoxically_rejected"]
    assert totals[shown].tolist() == close([350, 1725 - 350, 25, 1])
    assert totals[["mean_price", "load_payment"]].tolist() == close([50, 35 * 50])
    assert np.isnan(result.isel(participant=[0]).chp.summary()["welfare"]).all()

    supply, demand, *_ = result.chp.plot.curves("A", 1).get_lines()
    assert (0, 50) in zip(*supply.get_data(), strict=True)
    assert (35, 60) in zip(*demand.get_data(), strict=True)
    result.chp.to_csv(tmp_path / "tables")
    assert pd.read_csv(tmp_path / "tables" / "orders.csv")["surplus"].tolist() == close(
        [1600] * 2 + [0]
    )
    result.chp.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (
        "gives up 1,375.00 of welfare",
        "Supply and demand in A",
        "paradoxically rejected",
    ):
        assert text in page


def test_add_hull_brings_the_orders_and_can_relax_them():
    """Without its rows, the block would run in the first hour alone, and save 800."""
    rows = [(1, "A", "buy", 90, 20), (1, "A", "sell", 50, 99), (2, "A", "buy", 20, 10)]
    block = blocks(("flat", 1, "A", "sell", 10, 20), ("flat", 2, "A", "sell", 10, 20))
    for relax, saved in ((False, 0), (True, 10 * 40 + 10 * 10)):
        n, _ = order_book(steps(*rows), block)
        assert optimum(n, extra_functionality=partial(add_hull, relax=relax)).objective == close(
            -20 * 40 - saved
        )


def test_a_child_may_cover_its_parent():
    plain = steps((1, "A", "buy", 90, 50), (1, "A", "sell", 50, 99))
    family = blocks(
        ("P", 1, "A", "sell", 55, 10), ("C", 1, "A", "sell", 20, 10), parent=[None, "P"]
    )
    result = price(order_book(plain, family)[0], clearing="european", schemes="european")
    assert result.order_surplus.sel(order=["P", "C"]).values.ravel() == close([-50, 300])
    assert result.profit.sel(participant="Family/P").item() == close(250)
    assert result.chp.summary()["paradoxically_accepted"].item() == 0


def test_the_losses_of_steps_are_not_netted_with_other_hours():
    rows = [
        row for hour in (1, 2) for row in ((hour, "A", "buy", 90, 10), (hour, "A", "sell", 50, 20))
    ]
    result = evaluate(order_book(steps(*rows))[0], pd.Series({1: 45.0, 2: 70.0}))
    for paid in (result.make_whole, result.chp.make_whole(2), result.chp.make_whole("cycle")):
        assert paid.sum().item() == close(50)


def two_days():
    """Two books side by side, the second in the hours 3 and 4."""
    first, second = random_book(0), [table.copy() for table in random_book(3)]
    for table in second:
        table["snapshot"] += 2
        for column in {"order", "parent", "exclusive_group"} & set(table):
            table[column] = table[column].map("{}2".format, na_action="ignore")
    both = [pd.concat(pair, ignore_index=True) for pair in zip(first, second, strict=True)]
    return both, np.sum([Enumeration(*random_book(k)).optima() for k in (0, 3)], axis=0)


@slow
@pytest.mark.parametrize("overlap", [0, 1])
def test_a_rolled_book_is_cleared_day_by_day_reused_and_resumed(overlap, tmp_path):
    tables, (least, european) = two_days()
    n, options = order_book(*tables)
    run = {"horizon": 2 + overlap, "overlap": overlap, "clearing": "european", **options}
    run["schemes"] = ["european", "chp", "join"]
    result = price_rolling(n, checkpoint=tmp_path, **run)
    assert result.schedule_cost.item() == close(european)
    assert overlap or result.welfare_loss.item() == close(european - least)
    assert result.make_whole.sel(scheme="european").sum() == close(0)
    resumed = price_rolling(order_book(*tables)[0], checkpoint=tmp_path, **run)
    for other in (resumed, price_rolling(n, **run)):
        for name in ("acceptance", "welfare_loss", "least_uplift"):
            assert other[name].values == close(result[name].values)
    assert other.schedule_source == ("solved" if overlap else "stored")
    assert price_rolling(n, 2, **options).schedule_cost.item() == close(least)


@slow
@pytest.mark.parametrize("name", ["book.nc", "book"])
def test_a_book_is_reused_after_a_file_and_solved_again_after_an_edit(name, tmp_path):
    tables, (least, european) = two_days()
    n, options = order_book(*tables)
    days = [price(n, hours, **options, **EUROPEAN) for hours in ([1, 2], [3, 4])]
    assert sum(day.schedule_cost.item() for day in days) == close(european)
    n.add("Generator", "plant", bus="N", p_nom=5, marginal_cost=900)
    first = price(n, **options, **EUROPEAN)
    (n.export_to_netcdf if name.endswith(".nc") else n.export_to_csv_folder)(tmp_path / name)
    (n, options), said = heard(read_market, tmp_path / name)
    again = price(n, **options, **EUROPEAN)
    assert (again.schedule_source, said) == ("stored", "")
    for variable in ("acceptance", "schedule_cost", "welfare_loss"):
        assert again[variable].values == close(first[variable].values)
    _, said = heard(evaluate, n, first.sel(scheme="european"), assign=False, **options)
    assert "cleared with clearing='european'" in said
    assert price(n, **options).schedule_cost.item() == close(least)
    n.generators.loc[n.generators["book_order"] == "block/parent", "active"] = False
    edited = price(n, **options)
    assert (edited.schedule_source, edited.acceptance.sel(order="child").item()) == ("solved", 0)


def test_what_would_split_or_distort_an_order_is_refused():
    n, _ = order_book(*random_book(0))
    with pytest.raises(PricingError, match=r"'C'.* reaches beyond the snapshots that are priced"):
        price(n, [1])
    with pytest.raises(PricingError, match=r"'C'.* reaches from one window into the next"):
        price_rolling(n, 2, 1)
    n.generators.loc["alone #1", "committable"] = True
    with pytest.raises(PricingError, match="'alone #1' of an order is committable"):
        price(n)
    n.remove("Generator", ["alone #1", "parent #1"])
    with pytest.raises(PricingError, match="The parent of the block 'child' is no longer"):
        price(n)
