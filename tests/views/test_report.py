"""Tables, explanations, plots and the report, on a result small enough to work out by hand."""

import base64
import csv
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pypsa_chp import PricingError, open_result

matplotlib.use("agg")

NAN = np.nan
AWKWARD = "Generator/<script>x</script>$\\frac$"
SCHEDULE = ["dispatch", "status", "is_marginal", "cost", "revenue", "profit", "make_whole"]
SCHEDULE += ["lost_opportunity_cost", "network_shortfall", "total_uplift", "schedule_cost"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def result():
    """Buses a and =b share an area, the island has no load, and the last bus is bare."""
    by_unit, by_time = ("scheme", "participant"), ("snapshot", "participant")
    lmp = [[10, 50, 7, NAN], [20, 20, 7, NAN]]
    chp = [[12, 40, 7, NAN], [30, 30, 7, NAN]]
    return xr.Dataset(
        {
            "marginal_price": (("scheme", "snapshot", "bus"), [lmp, chp]),
            "load": (("snapshot", "bus"), [[30.0, 10, 0, 0], [20, 10, 0, 0]]),
            "branch_price": (("scheme", "snapshot", "branch"), [[[40.0], [0]], [[28], [0]]]),
            "dispatch": (by_time, [[25.0, 0, 15], [20, 0, 10]]),
            "status": (by_time, [[1, 0, NAN], [1, 0, NAN]]),
            "hull_status": (by_time, [[1, 0.25, NAN], [1, 0, NAN]]),
            "is_marginal": (by_time, [[True, False, False], [False, False, True]]),
            "hull_is_marginal": (by_time, np.zeros((2, 3), bool)),
            "cost": ("participant", [1500.0, 0, 0]),
            "revenue": (by_unit, [[1050.0, 0, 1150], [1500, 0, 1200]]),
            "profit": (by_unit, [[-450.0, 0, 1150], [0, 0, 1200]]),
            "max_profit": (by_unit, [[0.0, 700, 1150], [60, 0, 1205]]),
            "lost_opportunity_cost": (by_unit, [[450.0, 700, 0], [60, 0, 5]]),
            "make_whole": (by_unit, [[450.0, 0, 0], [0, 0, 0]]),
            "network_shortfall": ("scheme", [0.0, 35]),
            "total_uplift": ("scheme", [1150.0, 100]),
            "dual_value": ("scheme", [350.0, 1400]),
            "schedule_cost": 1500.0,
            "hull_upper_bound": 1400.0,
            "certificate_gap": 0.0,
            "lower_bound": ("iteration", [700.0, 1386, 1400]),
            "upper_bound": ("iteration", [NAN, 1470, 1400]),
        },
        {
            "scheme": ["lmp", "chp"],
            "snapshot": pd.date_range("2030-01-01", periods=2, freq="h"),
            "weighting": ("snapshot", [1.0, 2.0]),
            "bus": ["a", "=b", "island", "bare"],
            "area": ("bus", [0, 0, 1, 2]),
            "branch": ["Line/a-b"],
            "participant": ["Generator/coal", AWKWARD, "Generator/wind"],
            "component": ("participant", ["Generator"] * 3),
            "carrier": ("participant", ["@coal", "x;=1+1", " -wind"]),
            "participant_bus": ("participant", ["a", "=b", "=b"]),
            "iteration": [0, 1, 2],
        },
        {"format_version": 1, "options": '{"method": "<i>exact"}', "schedule_source": "solved"},
    )


@pytest.fixture
def stochastic(result):
    """With probability 0.25 all is as in `result`. Otherwise prices and loads are doubled."""
    probability = xr.DataArray([0.25, 0.75], {"scenario": ["low", "high"]})
    factor = xr.DataArray([1, 2], probability.coords)
    timed = [name for name in result if "snapshot" in result[name].dims]
    return result.assign(
        {name: result[name].expand_dims(scenario=["low", "high"]) for name in timed}
        | {"marginal_price": result.marginal_price * factor * probability}
        | {"load": result["load"] * factor}
    ).assign_coords(probability=probability)


@pytest.fixture
def periods(result):
    times = result.snapshot.to_numpy()[[0, 0]]
    return result.assign_coords(
        snapshot=[0, 1], period=("snapshot", [2030, 2040]), timestep=("snapshot", times)
    )


def test_summary_weights_prices_by_energy(result):
    # 30 x 10 + 10 x 50, then two hours of 30 MW at 20, for 100 MWh.
    assert result.chp.summary().loc["lmp"].to_dict() == {
        "total_uplift": 1150,
        "lost_opportunity_cost": 1150,
        "network_shortfall": 0,
        "make_whole": 450,
        "dual_value": 350,
        "mean_price": 20,
        "load_payment": 2000,
    }


def test_summary_of_scenarios_is_an_expectation(stochastic):
    lmp = stochastic.chp.summary().loc["lmp"]
    assert lmp.load_payment == pytest.approx(0.25 * 2000 + 0.75 * 8000)
    assert lmp.mean_price == pytest.approx(6500 / (0.25 * 100 + 0.75 * 200))


def test_explain_splits_a_price_within_its_area(result):
    why = result.chp.explain("2030-01-01 00:00", "=b")
    assert why.prices.loc["lmp"].to_dict() == {"marginal_price": 50, "energy": 20, "congestion": 30}
    assert why.prices.energy["chp"] == pytest.approx((30 * 12 + 10 * 40) / 40)
    assert why.units.is_fractional.to_dict() == {"Generator/coal": False, AWKWARD: True}
    assert why.branches.loc["Line/a-b"].tolist() == [40, 28]
    assert "Line/a-b" in repr(why)
    assert "<script>" not in why._repr_html_()
    island = result.chp.explain(result.indexes["snapshot"][1], "island")
    assert island.prices.loc["chp"].tolist() == [7, 7, 0]
    assert list(island.units.index) == ["Generator/wind"]
    assert island.branches.empty


def test_explain_takes_periods_and_scenarios(periods, stochastic):
    assert periods.chp.explain((2040, "2030-01-01 00:00"), "a").prices.energy["chp"] == 30
    assert periods.chp.explain(0, "a").prices.energy["lmp"] == 20
    with pytest.raises(PricingError, match="scenario= with one of low, high"):
        stochastic.chp.explain("2030-01-01", "a")
    assert stochastic.chp.explain("2030-01-01", "a", scenario="low").prices.energy["lmp"] == 5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r: r.chp.explain("2031-01-01", "a"), "no snapshot"),
        (lambda r: r.chp.explain(0, "a"), "no snapshot 0"),
        (lambda r: r.chp.explain("2030-01-01", "z"), "no bus 'z'. It has a, =b"),
        (lambda r: r.chp.explain("2030-01-01", "bare"), "nothing is attached"),
        (lambda r: r.chp.plot.prices(scenario="low"), "no scenarios"),
        (lambda r: r.chp.plot.uplift(top=0), "top must be"),
        (lambda r: r.drop_vars(SCHEDULE).chp.plot.uplift(), "without a schedule"),
        (lambda r: r.drop_dims("iteration").chp.plot.convergence(), "no bounds"),
        (lambda r: r.sel(scheme="chp").chp.summary(), "select with a list"),
        (lambda r: xr.Dataset().chp.summary(), "not a pricing result"),
    ],
)
def test_what_is_not_in_the_result_is_said(result, call, cause):
    with pytest.raises(PricingError, match=cause):
        call(result)


def steps(ax):
    return {patch.get_label(): patch.get_data().values.tolist() for patch in ax.patches}


def test_price_plot_shows_one_bus_or_the_weighted_mean(result, stochastic):
    assert steps(result.chp.plot.prices("=b")) == {"lmp": [50, 20], "chp": [40, 30]}
    assert steps(result.chp.plot.prices()) == {"lmp": [20, 20], "chp": [19, 30]}
    assert steps(stochastic.chp.plot.prices("a"))["lmp"] == [17.5, 35]


def test_uplift_bars_add_up_to_the_total(result):
    ax = result.chp.plot.uplift(top=1)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == [
        "2 others",
        "network shortfall",
    ]
    assert [list(bars.datavalues) for bars in ax.containers] == [[700, 450, 0], [0, 65, 35]]


def test_commitment_plot_shows_the_units_that_differ(result):
    schedule, hull = result.chp.plot.commitment(top=1)
    assert schedule.images[0].get_array().tolist() == [[0, 0]]
    assert hull.images[0].get_array().tolist() == [[0.25, 0]]


def test_convergence_plot_is_relative_to_the_final_bound(result):
    upper, lower = result.chp.plot.convergence().lines
    np.testing.assert_allclose(lower.get_ydata(), [-0.5, -0.01, 0])
    np.testing.assert_allclose(upper.get_ydata(), [NAN, 0.05, 0])


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        result.chp.to_html(folder / "report.html", title="<b>Title")
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_report_is_self_contained_and_keeps_names_as_text(result, tmp_path):
    page = Page(result, tmp_path)
    assert page.tags.count("script") == 1
    assert not {"b", "i"} & set(page.tags)
    assert {AWKWARD, "<b>Title", "<i>exact", "1,150.00", "-450.00"} <= set(page.texts)
    assert [link.partition(",")[0] for link in page.links] == ["data:image/svg+xml;base64"] * 6
    uplift = ElementTree.fromstring(base64.b64decode(page.links[2].partition(",")[2]))
    assert AWKWARD.removeprefix("Generator/") in uplift.itertext()


def test_report_without_schedule_or_search_says_what_is_missing(periods, tmp_path):
    bare = periods.drop_vars([*SCHEDULE, "hull_status", "certificate_gap"]).drop_dims("iteration")
    page = Page(bare, tmp_path)
    assert len(page.links) == 2
    assert re.search("not proven.*no uplift.*no commitment.*no bounds", " ".join(page.texts), re.S)
    assert list(bare.chp.summary()) == ["dual_value", "mean_price", "load_payment"]


def test_report_takes_scenarios_and_an_unbounded_investor(stochastic, tmp_path):
    stochastic["lost_opportunity_cost"][0, 1] = np.inf
    stochastic["lost_opportunity_cost"][1, 1] = NAN
    page = Page(stochastic, tmp_path)
    assert len(page.links) == 6
    assert "unbounded" in page.texts


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_csv_names_cannot_become_formulas_and_numbers_stay_numbers(result, tmp_path):
    result.chp.to_csv(tmp_path / "tables")
    assert rows_of(tmp_path / "tables/marginal_price.csv")[:2] == [
        ["scheme", "snapshot", "a", "'=b", "island", "bare"],
        ["lmp", "2030-01-01 00:00:00", "10.0", "50.0", "7.0", ""],
    ]
    settlement = pd.read_csv(tmp_path / "tables/settlement.csv").query("scheme == 'lmp'")
    assert settlement.carrier.tolist() == ["'@coal", "x;'=1+1", "' -wind"]
    assert settlement.profit.tolist() == [-450, 0, 1150]


def test_csv_folder_never_mixes_two_results_nor_loses_other_files(result, periods, tmp_path):
    result.chp.to_csv(tmp_path)
    (tmp_path / "reserve_price.csv").write_text("my own notes")
    periods.drop_vars(SCHEDULE).chp.to_csv(tmp_path)
    assert not (tmp_path / "dispatch.csv").exists()
    assert (tmp_path / "reserve_price.csv").read_text() == "my own notes"
    assert rows_of(tmp_path / "load.csv")[2][:3] == ["2040", "2030-01-01", "20.0"]


def test_a_stored_result_of_format_1_can_be_shown(tmp_path):
    """The file holds the paper's Example 2."""
    stored = open_result(Path(__file__).parents[1] / "data" / "result-format-1.nc")
    assert stored.chp.summary().total_uplift.round(4).to_dict() == {"lmp": 560, "chp": 168}
    assert stored.chp.explain(2, "bus").prices.energy["chp"] == pytest.approx(65.6)
    assert len(Page(stored, tmp_path).links) == 6
