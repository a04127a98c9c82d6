"""What the report and the plots tell a reader, on markets that are worked out by hand."""

import base64
import json
import re
from html import unescape
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from reference import price

import pypsa_chp
from pypsa_chp import PricingError, PricingWarning
from pypsa_chp.schemes import RULES
from pypsa_chp.views import report
from pypsa_chp.views.report import tables

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def two_days():
    """A line of 20 MW brings wind to the east, where gas starts for 100 and oil tops it up.

    The LMP in the east is 30 on the first day, when gas loses its start, and 50 on the second, when
    it earns 50 MW x 20 for two hours. The hull price spreads no start over the first day, because
    the second needs all of the unit anyway.
    """
    n = pypsa.Network(snapshots=pd.to_datetime(["2030-01-07 23:00", "2030-01-08 00:00"]))
    n.snapshot_weightings.iloc[1] = 2.0
    n.add("Bus", ["west", "east", "farm"], x=[8, 10, 9], y=[50, 51, 52])
    n.add("Line", ["tie", "spur"], bus0="east", bus1=["west", "farm"], x=0.1, s_nom=20)
    n.add("Load", "city", bus="east", p_set=[45.0, 80.0])
    n.add("Generator", "wind", bus="west", p_nom=100, marginal_cost=10, carrier="wind")
    n.add("Generator", "oil", bus="east", p_nom=100, marginal_cost=50, carrier="fossil")
    costs = {"marginal_cost": 30, "start_up_cost": 100, "carrier": "fossil"}
    n.add("Generator", "gas", bus="east", p_nom=50, committable=True, up_time_before=0, **costs)
    return n


@pytest.fixture(scope="module")
def result():
    return price(two_days())


def read(result, folder, **keywords):
    result.chp.to_html(folder / "report.html", **keywords)
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture
def text_of(monkeypatch, tmp_path):
    """Return a function that gives a result's report without the figures, which take longest."""
    empty = {name: [] for name in ("prices", "uplift", "unit", "commitment", "convergence")}
    monkeypatch.setattr(report, "sections", lambda *_: empty | {"map": [{"svg": ""}]})
    return lambda result, **keywords: read(result, tmp_path, **keywords)


def inside(tag, page):
    return re.findall(rf"<(?:{tag})(?: [^>]*)?>(.*?)</(?:{tag})>", page, re.S)


def texts(tag, page):
    return [unescape(re.sub("<.*?>", "", part)) for part in inside(tag, page)]


def rows(page, heading):
    """Return the texts of the table under a heading, its own headings first."""
    table = inside("table", page.partition(f">{heading}</h")[2])[0]
    return [texts("th|td", row) for row in inside("tr", table)]


def meanings(page):
    return dict(zip(texts("dt", page), texts("dd", page), strict=True))


def bars(ax):
    """Return the lengths of the first scheme's bars by their labels."""
    labels = [label.get_text() for label in ax.get_yticklabels()]
    return dict(zip(labels, ax.containers[0].datavalues.round(6), strict=True))


def test_every_table_of_money_has_revenue_and_follows_the_netting(result, text_of):
    page = text_of(result, netting="day")
    assert "Make-whole payments are netted over each calendar day." in page
    headings, first, *_ = rows(page, "Settlement")
    assert headings[4:] == ["revenue", "cost", "profit", "lost opportunity", "make-whole"]
    accounts = ["5,750.00", "3,850.00", "1,900.00", "0.00", "100.00"]
    assert first == ["Generator/gas", "fossil", "east", "lmp", *accounts]
    fossil = ["fossil", "lmp", "6,750.00", "4,850.00", "1,900.00", "0.00", "100.00"]
    assert fossil in rows(page, "By carrier")
    assert ["make-whole", "100.00", "100.00"] in rows(page, "Comparison")
    assert ["make-whole", "0.00", "0.00"] in rows(text_of(result), "Comparison")


def test_prices_are_listed_by_hour_and_lines_with_their_direction(result, text_of):
    page = text_of(result)
    by_hour = rows(page, "Prices by hour")
    assert by_hour[1:3] == [
        ["2030-01-07 23:00", "load-weighted mean", "30.00", "30.00"],
        ["2030-01-08 00:00", "load-weighted mean", "50.00", "50.00"],
    ]
    assert ["2030-01-08 00:00", "bus west", "10.00", "10.00"] in by_hour
    # The line is worth 20 for one hour and 40 for two, against its own direction.
    assert rows(page, "Binding lines")[1:] == [
        ["Line/tie", "west → east", scheme, "3.00", "33.33", "40.00"] for scheme in ("lmp", "chp")
    ]


@pytest.mark.slow
def test_a_line_that_binds_after_an_outage_names_it(text_of):
    n = two_days()
    n.add("Line", "twin", bus0="east", bus1="west", x=0.1, s_nom=100)
    lines = rows(text_of(price(n, contingencies=["twin"])), "Binding lines")
    assert lines[1] == ["Line/tie", "west → east", "Line/twin", "lmp", "3.00", "33.33", "40.00"]


def test_each_rule_and_each_total_is_explained(result, text_of):
    page = text_of(result.assign_coords(scheme=["mine", "chp"]))
    explained = meanings(page)
    assert {row[0] for row in rows(page, "Comparison")[1:]} <= explained.keys()
    assert set(rows(page, "Settlement")[0][4:]) <= explained.keys()
    assert "least total uplift" in explained["chp"]
    assert "supplied from outside" in explained["mine"]
    assert [name for name, rule in RULES.items() if not rule.meaning] == []


def test_the_runs_warnings_reach_the_reader_as_text(result, text_of):
    n = two_days()
    n.generators.loc["gas", ["p_min_pu", "ramp_limit_start_up"]] = 0.2, 0.1
    with pytest.warns(PricingWarning, match="never start"):
        warned = pypsa_chp.price(n)
    assert "never start" in texts("li", text_of(warned))[0]
    repeated = text_of(result.assign_attrs(warnings=json.dumps(["<b>late"] * 2)))
    assert texts("li", repeated) == ["<b>late (2 times)"]
    assert "gave no warnings" in text_of(result)
    assert "no record of the run's warnings" in text_of(result.drop_attrs(deep=False))


@pytest.mark.slow
def test_a_rolled_run_shows_each_windows_uplift_but_its_selection_does_not(text_of, tmp_path):
    rolled = pypsa_chp.price_rolling(two_days(), horizon=1)
    # On the first day alone gas loses its start at the LMP, and half of it at a price of 32.
    assert rows(text_of(rolled), "Uplift by window")[1:] == [
        ["2030-01-07 23:00", "100.00", "50.00"],
        ["2030-01-08 00:00", "0.00", "0.00"],
    ]
    west = rolled.sel(bus=["west"])
    assert "Uplift by window" not in text_of(west)
    west.chp.to_csv(tmp_path / "west")
    assert not (tmp_path / "west/window_uplift.csv").exists()


def test_the_report_of_a_selection_holds_its_own_money_only(result, text_of):
    west = text_of(result.sel(bus=["west"]), netting="day")
    assert {row[0] for row in rows(west, "Settlement")[1:]} == {"Generator/wind"}
    assert ["total uplift", "-", "-"] in rows(west, "Comparison")
    assert ["make-whole", "0.00", "0.00"] in rows(west, "Comparison")
    assert "only some of the buses" in meanings(west)["Selection"]
    monday = text_of(result.isel(snapshot=[0]))
    assert rows(monday, "Settlement")[1][4:] == ["750.00", "850.00", "-100.00", "-", "100.00"]
    assert ["share with uplift", "-", "-"] in rows(monday, "Comparison")


def test_a_long_table_says_how_much_it_leaves_out(result, text_of, monkeypatch):
    monkeypatch.setattr(tables, "MOST_CELLS", 2 * 9)
    page = text_of(result, netting="day")
    assert [row[0] for row in rows(page, "Settlement")[1:]] == ["Generator/gas"] * 2
    assert "holds 2 of 6 rows" in page


def test_plots_net_make_whole_as_asked_and_say_so(result):
    ax = result.chp.plot.uplift(netting="day")
    assert bars(ax) == {"gas": 100, "wind": 0, "oil": 0}
    assert ax.get_xlabel() == "netted over each calendar day"
    assert bars(result.chp.plot.uplift(netting="cycle"))["gas"] == 0
    title = result.chp.plot.unit("gas", "lmp", netting=1).get_title("left")
    assert title == "gas under lmp: make-whole 100, netted over each snapshot"
    for plot in (result.chp.plot.uplift, result.chp.plot.unit):
        with pytest.raises(PricingError, match="netting must be"):
            plot(netting=0)


def test_plots_of_a_selection_hold_its_own_money_only(result):
    short = result.assign(network_shortfall=result.network_shortfall + 7)
    assert bars(short.chp.plot.uplift())["network shortfall"] == 7
    assert bars(short.sel(bus=["west"]).chp.plot.uplift()) == {"wind": 0}
    assert bars(short.sel(participant=["Generator/gas"]).chp.plot.uplift()) == {"gas": 0}
    monday = result.isel(snapshot=[0]).chp.plot
    assert not monday.uplift().patches
    assert bars(monday.uplift(netting="horizon"))["gas"] == 100
    legend = [text.get_text() for text in monday.unit("gas").get_legend().get_texts()]
    assert legend[:2] == ["schedule: profit -100", "best response"]


@pytest.mark.parametrize(("noise", "cost"), [(1e-9, 1), (-1e-9, 1), (4e-3, 0), (0.5, 1e3)])
def test_rounding_noise_is_no_bar(result, noise, cost):
    noisy = result.assign(
        lost_opportunity_cost=result.lost_opportunity_cost * 0 + [noise, 0, 0],
        cost=result.cost * cost,
    )
    ax = noisy.chp.plot.uplift()
    assert max(abs(bar.get_width()) for bar in ax.patches) < 0.01 * np.ptp(ax.get_xlim())


def test_rounding_noise_is_no_step_in_a_curve(result):
    noise = xr.DataArray([0, 1e-7], dims="snapshot")
    curves = {name: result[name] * 0 + noise for name in ("dispatch", "best_dispatch")}
    curves["marginal_price"] = result.marginal_price * 0 + 30 + noise
    plot = result.assign(curves).chp.plot
    for ax in (plot.prices(), plot.duration(), *plot.unit("gas").figure.axes):
        assert np.ptp(ax.get_ylim()) > 0.01


def test_the_map_names_the_buses_that_have_room_and_the_congested_first(result):
    def names(result):
        ax = result.chp.plot.map()
        ax.figure.canvas.draw()
        return {
            text.get_text(): text.get_window_extent() for text in ax.texts if text.get_visible()
        }

    assert names(result).keys() == {"west", "east", "farm"}
    others = [f"village {k}" for k in range(20)]
    crowded = result.isel(bus=[0, 1] + [2] * 20).assign_coords(
        bus=["west", "east", *others],
        bus_x=("bus", [8, *(10 + 1e-3 * np.arange(21))]),
        bus_y=("bus", [50] + [51] * 21),
    )
    shown = names(crowded)
    assert {"west", "east"} <= shown.keys()
    assert not any(a.overlaps(b) for a, b in combinations(shown.values(), 2))


def price_ticks(image):
    """Return the labels on the first y axis of an embedded figure."""
    svg = ElementTree.fromstring(base64.b64decode(image))
    ticks = [group for group in svg.iter() if group.get("id", "").startswith("ytick")]
    return ["".join(tick.itertext()).strip() for tick in ticks]


@pytest.mark.slow
def test_all_panels_of_prices_share_one_scale(result, tmp_path):
    four = result.isel(scheme=[0, 1, 0, 0]).assign_coords(scheme=["lmp", "chp", "low", "high"])
    four["marginal_price"] = four.marginal_price * xr.DataArray([1, 1, 0.1, 4], dims="scheme")
    panels = re.findall('base64,([^"]*)', read(four, tmp_path).partition("Prices by hour")[0])
    ticks = [price_ticks(image) for image in panels]
    assert ticks == [ticks[0]] * 4
    assert "200" in ticks[0]


@pytest.mark.slow
@pytest.mark.parametrize("selection", [{"bus": [2]}, {"snapshot": [1]}])
def test_a_selection_gives_a_whole_report(result, selection, tmp_path):
    """The first is a bus without participants."""
    page = read(result.isel(selection), tmp_path, netting="day")
    assert ["total uplift", "-", "-"] in rows(page, "Comparison")
    assert "<img" in page


@pytest.mark.slow
@pytest.mark.parametrize("name", ["secure", "rolled"])
def test_a_result_of_an_earlier_release_gives_a_report_but_no_netting(name, tmp_path):
    old = pypsa_chp.open_result(Path(__file__).parents[1] / f"data/second-release/{name}-result.nc")
    totals = [f"{amount:z,.2f}" for amount in old.total_uplift.values]
    assert ["total uplift", *totals] in rows(read(old, tmp_path), "Comparison")
    before = (tmp_path / "report.html").read_bytes()
    with pytest.raises(PricingError, match="earlier releases"):
        old.chp.to_html(tmp_path / "report.html", netting=1)
    assert (tmp_path / "report.html").read_bytes() == before
