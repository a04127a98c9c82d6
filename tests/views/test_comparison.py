"""Who pays and who gains, the map and the other plots, on markets that are worked out by hand."""

import base64
import re

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pypsa
import pytest
from reference import close, price

import pypsa_chp
from pypsa_chp import PricingError, Reserve
from pypsa_chp.options import SCHEMES

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def two_towns():
    """A line of 20 MW brings wind to the east, where gas starts for 100 and coal has to run."""
    n = pypsa.Network(snapshots=range(2))
    n.snapshot_weightings.loc[1] = 2.0
    n.add("Bus", ["west", "east"], x=[8, 10], y=[50, 51])
    n.add("Line", "tie", bus0="west", bus1="east", x=0.1, s_nom=20)
    n.add("Load", "city", bus="east", p_set=pd.Series([20.0, 50.0]))
    n.add("Generator", "wind", bus="west", p_nom=100, marginal_cost=10, carrier="wind")
    n.add("Generator", "coal", bus="east", p_nom=5, p_min_pu=1, marginal_cost=60, carrier="fossil")
    costs = {"marginal_cost": 30, "start_up_cost": 100, "carrier": "fossil"}
    n.add("Generator", "gas", bus="east", p_nom=50, committable=True, up_time_before=0, **costs)
    n.generators.loc["gas", "p_min_pu"] = 0.4
    return n


@pytest.fixture(scope="module")
def result():
    result = price(two_towns())
    # The start of 100 is spread over 50 MW for two hours.
    assert result.marginal_price.values == close([[[10, 10], [10, 30]], [[10, 10], [10, 31]]])
    return result


def test_the_summary_says_what_consumers_pay_and_which_losses_are_no_uplift(result):
    coal, gas = 5 * 50 + 10 * 29, 100 - 50
    assert result.chp.summary().loc["chp"].drop("mean_price").to_dict() == pytest.approx(
        {
            "total_uplift": gas,
            "lost_opportunity_cost": gas,
            "network_shortfall": 0,
            "make_whole": coal + gas,
            "dual_value": result.schedule_cost.item() - gas,
            "load_payment": 3300,
            "local_lost_opportunity_cost": 50,  # 25 MW more for two hours, at a margin of 1
            "unavoidable_loss": coal,
            "payment_with_make_whole": 3300 + coal + gas,
            "payment_with_uplift": 3300 + gas,
            "share_with_uplift": 1 / 3,
            "share_with_make_whole": 2 / 3,
        },
        abs=1e-6,
    )


def test_groups_split_the_totals(result):
    by_carrier = result.chp.summary(by="carrier").loc["lmp"]
    assert by_carrier["profit"].to_dict() == pytest.approx({"wind": 0, "fossil": -650}, abs=1e-6)
    assert by_carrier["participants"].to_dict() == {"wind": 1, "fossil": 2}
    assert by_carrier.loc["fossil", "share_with_uplift"] == 0.5
    by_zone = result.assign_coords(zone=("bus", ["W", "E"])).chp.summary(by="zone").loc["chp"]
    assert by_zone["load_payment"].to_dict() == pytest.approx({"W": 0, "E": 3300}, abs=1e-6)
    assert by_zone["revenue"].to_dict() == pytest.approx(
        {"W": 550, "E": 50 + 30 * 2 * 31}, abs=1e-6
    )
    with pytest.raises(PricingError, match="'owner' is no coordinate"):
        result.chp.summary(by="owner")


def on_the_map(ax):
    dots = ax.collections[-1]
    return dict(zip(dots.get_offsets()[:, 0].tolist(), dots.get_array().tolist(), strict=True))


def test_the_map_shows_prices_differences_and_the_lines_that_bind(result):
    plot = result.chp.plot
    assert on_the_map(plot.map()) == pytest.approx({8: 10, 10: (10 + 2 * 31) / 3}, abs=1e-6)
    assert on_the_map(plot.map("chp", 1, minus="lmp")) == pytest.approx({8: 0, 10: 1}, abs=1e-6)
    assert plot.map("lmp", 0).get_legend() is None
    assert "1 of 1 branches" in plot.map("lmp", 1).get_legend().get_texts()[0].get_text()
    with pytest.raises(PricingError, match="no coordinates"):
        price(pypsa_chp.examples.schiro()).chp.plot.map()


def test_the_duration_curve_counts_weighted_hours(result):
    prices, hours, _ = result.chp.plot.duration("east").patches[1].get_data()
    assert (prices, hours) == (close([31, 10]), close([0, 2, 3]))


def test_a_units_plot_sets_its_schedule_beside_what_it_would_rather_do(result):
    ax = result.chp.plot.unit(scheme="lmp")
    assert [patch.get_data().values for patch in ax.patches] == [close([0, 25]), close([0, 0])]
    assert ax.get_title("left") == "gas under lmp: lost opportunity cost 100"
    with pytest.raises(PricingError, match="oil"):
        result.chp.plot.unit("oil")


def test_a_loss_that_no_schedule_avoids_is_named_in_the_report(result, tmp_path):
    result.chp.to_html(tmp_path / "report.html")
    assert "540.00 of the make-whole payments of 590.00" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_report_compares_every_scheme_with_reserves_and_carriers(tmp_path):
    reserve = Reserve("<b>spin", 10, providers=["gas", "wind"])
    result = price(two_towns(), schemes=SCHEMES, reserves=reserve, ranges=True)
    result.chp.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    headings = re.findall("<h2>(.*)</h2>", page)
    assert headings[:6] == [
        "Comparison",
        "Prices",
        "Map",
        "Binding lines",
        "Reserves",
        "By carrier",
    ]
    assert "&lt;b&gt;spin" in page
    prices = "".join(base64.b64decode(a).decode() for a in re.findall('base64,([^"]*)', page)[:9])
    assert all(f">{scheme}</text>" in prices for scheme in SCHEMES)
    # So many schemes are the rows of the comparison, whose totals then take three tables.
    comparison = page.partition("<h2>Prices")[0]
    assert [comparison.count(f"<tr><th>{scheme}</th>") for scheme in SCHEMES] == [3] * len(SCHEMES)
