"""The tables of an order book: their errors, and their files."""

import numpy as np
import pandas as pd
import pytest
from books import paradox, random_book
from reference import close, heard

from pypsa_chp import PricingError, order_book, price, read_market
from pypsa_chp.cli import main

NAMES = ("steps", "blocks", "capacities")


@pytest.mark.parametrize(
    ("name", "row", "column", "value", "cause"),
    [
        ("steps", 2, "side", "bid", "steps, row 2: side 'bid' must be 'buy' or 'sell'"),
        ("steps", 3, "quantity", -4, "row 3: quantity -4 is not positive"),
        ("steps", 3, "price", np.nan, "row 3: price is empty, and needs a number"),
        ("steps", 3, "price", "cheap", "row 3: price 'cheap' is not a finite number"),
        ("steps", 4, "zone", None, "row 4: zone is empty, and needs a label"),
        ("steps", 0, "price_end", -1, "row 0: price_end -1 is below the price"),
        ("steps", 0, "min_ratio", 0.5, "row 0: min_ratio 0.5 needs a label in the column 'order'"),
        ("steps", 18, "fixed_cost", 7, "row 18: fixed_cost 7 differs from an earlier row"),
        ("steps", 16, "minimum_income", 9, "row 16: .* minimum-income conditions .* not supported"),
        ("steps", 16, "parent", "alone", "row 16: parent 'alone' applies to blocks only"),
        ("steps", 0, "Price End", 90, "has the column 'Price End'. Name it 'price_end'"),
        ("steps", 0, "snapshot", "noon", "snapshots cannot be sorted"),
        ("blocks", 0, "min_ratio", 1.5, "blocks, row 0: min_ratio 1.5 is above 1"),
        ("blocks", 0, "parent", "nobody", "row 0: parent 'nobody' is unknown"),
        ("blocks", 2, "parent", "child", "row 2: parent 'child' closes a cycle of parents"),
        ("blocks", 0, "order", "C", "row 0: order 'C' is also the label of a conditional order"),
        ("blocks", 1, "snapshot", 1, "row 1: snapshot 1 is repeated in its block"),
        ("capacities", 1, "capacity", -3, "capacities, row 1: capacity -3 is negative"),
        ("capacities", 0, "to_zone", "N", "row 0: to_zone 'N' is also its from_zone"),
        ("capacities", 2, "snapshot", 1, "row 2: snapshot 1 is repeated for this direction"),
    ],
)
def test_a_bad_cell_is_named_with_its_cause(name, row, column, value, cause):
    tables = {k: a.astype(object) for k, a in zip(NAMES, random_book(0), strict=True)}
    if column not in tables[name]:
        tables[name][column] = None
    tables[name].loc[row, column] = value
    with pytest.raises(PricingError, match=cause):
        order_book(**tables)


def test_labels_may_be_numbers_and_times_may_have_a_zone():
    steps, blocks = paradox()
    noon = pd.Timestamp("2030-06-01 12:00", tz="Europe/Rome")
    blocks = pd.concat([blocks, blocks]).assign(order=[1, 2], parent=[np.nan, 1.0])
    n, _ = order_book(*(table.assign(snapshot=noon, zone=11) for table in (steps, blocks)))
    assert (list(n.buses.index), str(n.snapshots[0])) == (["11"], "2030-06-01 10:00:00")
    assert n.generators.loc["2 #1", "book_parent"] == "block/1"


def test_a_capacity_to_nowhere_earns_a_warning():
    steps, blocks, capacities = random_book(0)
    capacities.loc[0, ["snapshot", "to_zone"]] = 9, "South"
    _, said = heard(order_book, steps, blocks, capacities)
    assert "the snapshot 9, in which there is no offer" in said
    assert "the zone 'South', which has no offer" in said


@pytest.mark.parametrize("kind", ["folder", "workbook"])
def test_a_file_gives_the_network_of_its_tables(kind, tmp_path):
    tables, path = dict(zip(NAMES, random_book(2, sloped=True), strict=True)), tmp_path
    if kind == "folder":
        for name, table in tables.items():
            table.to_csv(path / f"{name}.csv", index=False, sep=";", decimal=",")
    else:
        with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
            for name, table in tables.items():
                table.to_excel(book, sheet_name=name.title(), index=False)
    (n, options), (ours, our_options) = read_market(path), order_book(**tables)
    assert options == our_options
    pd.testing.assert_frame_equal(n.generators, ours.generators)
    for name in ("p_max_pu", "p_min_pu", "marginal_cost", "marginal_cost_quadratic"):
        pd.testing.assert_frame_equal(n.generators_t[name], ours.generators_t[name])
    pd.testing.assert_frame_equal(n.links_t.p_min_pu, ours.links_t.p_min_pu)


def test_the_command_clears_a_folder_and_names_the_line_of_a_fault(tmp_path, capsys):
    for name, table in zip(NAMES, paradox(), strict=False):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = ["--clearing", "european", "--schemes", "european", "-o", str(tmp_path / "out.xlsx")]
    assert main(["price", str(tmp_path), *flags]) == 0
    assert pd.read_excel(tmp_path / "out.xlsx", "orders")["surplus"].item() == close(1600)
    assert "gives up 1,375.00 of welfare" in capsys.readouterr().out
    paradox()[1].assign(parent="none").to_csv(tmp_path / "blocks.csv", index=False)
    assert main(["price", str(tmp_path)]) == 1
    assert "blocks.csv, line 2: parent 'none' is unknown" in capsys.readouterr().err


def test_the_orders_hold_without_the_options():
    assert price(order_book(*paradox())[0]).schedule_cost.item() == close(-1725)


def test_a_file_of_steps_without_rows_earns_a_warning(tmp_path):
    steps, blocks = paradox()
    steps.iloc[:0].to_csv(tmp_path / "steps.csv", index=False)
    blocks.to_csv(tmp_path / "blocks.csv", index=False)
    assert "steps.csv has no rows" in heard(read_market, tmp_path)[1]
