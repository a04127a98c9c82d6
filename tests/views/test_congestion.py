"""What a result says of the grid: limits by name, their parts of a price, and overloads."""

import numpy as np
import pandas as pd
import pytest
from grids import softened, triangle
from reference import close, price

import pypsa_chp


@pytest.fixture(scope="module")
def overloaded():
    return price(softened(0), contingencies=True)


@pytest.mark.parametrize(
    ("outages", "bus", "limit", "outage", "expected"),
    [
        (None, "a", "Line/ac", "", [60, 2 / 3, -40]),
        (None, "b", "Line/ac", "", [60, 1 / 3, -20]),
        (["ab"], "a", "Line/ac without Line/ab", "Line/ab", [40, 1, -40]),
        (["ab"], "b", "Line/ac without Line/ab", "Line/ab", [40, 0, 0]),
    ],
)
def test_a_limit_is_named_with_its_outage_and_its_part(outages, bus, limit, outage, expected):
    table = price(triangle(), contingencies=outages).chp.explain(0, bus).limits.loc["chp"]
    assert table.index.tolist() == [limit]
    assert table.loc[limit, ["branch", "outage"]].tolist() == ["Line/ac", outage]
    assert table[["price", "shift_factor", "congestion"]].to_numpy()[0] == close(expected)


def test_a_limit_against_the_lines_direction_explains_the_same():
    n = triangle()
    n.lines.loc["ac", ["bus0", "bus1"]] = "c", "a"
    result = price(n)
    assert result.limit_price.values.ravel() == close([-60, -60])
    assert result.chp.explain(0, "a").limits.iloc[0, 2:].tolist() == close([60, 2 / 3, -40])


def test_the_limits_add_up_to_the_congestion_also_from_a_file(overloaded, tmp_path):
    overloaded.to_netcdf(tmp_path / "result.nc")
    loaded, most = pypsa_chp.open_result(tmp_path / "result.nc"), 0
    for snapshot, bus in enumerate(["b1", "b4", "spur"]):
        found = loaded.chp.explain(snapshot, bus)
        assert "other" not in found.limits.index.get_level_values("limit")
        parts = found.limits.congestion.groupby("scheme").sum()
        assert parts.to_numpy() == close(found.prices.congestion[parts.index])
        most = max(most, len(found.limits.loc["chp"]))
    assert most > 1


def test_what_no_limit_explains_is_called_other():
    n = triangle()
    n.lines["r"] = 1e-3
    lossy = price(n, transmission_losses=3).chp.explain(0, "a")
    table = lossy.limits.loc["chp"]
    assert table.index[-1] == "other"
    assert table.congestion.sum() == close(lossy.prices.congestion["chp"])

    # Shift factors cannot be had from a part of the grid.
    table = price(triangle()).isel(branch=[1, 2]).chp.explain(0, "a").limits.loc["chp"]
    assert np.isnan(table.shift_factor).all()
    assert table.congestion["other"] == close(-40)


def test_tables_and_the_report_show_the_overloads(tmp_path):
    result = price(triangle(s_emergency=60, overload_cost=25), contingencies=["ab"])
    result.chp.to_csv(tmp_path)
    assert pd.read_csv(tmp_path / "overload.csv")["Line/ac"].tolist() == close([30])
    assert pd.read_csv(tmp_path / "flow.csv")["Line/ac"].tolist() == close([60])
    limits = pd.read_csv(tmp_path / "limit_price.csv")
    assert limits["Line/ac without Line/ab"].tolist() == close([25, 25])
    result.chp.to_html(tmp_path / "report.html")
    assert "1 branch, by up to 30.0 MW" in (tmp_path / "report.html").read_text("utf-8")


def test_progress_counts_the_limits_and_the_outages(reduced, capsys, monkeypatch):
    monkeypatch.setattr("pypsa_chp.progress.BAR_AFTER_SECONDS", 0)
    price(triangle(), contingencies=True, progress=True)
    assert "outage factors" in capsys.readouterr().err
    price(triangle(), contingencies=True)
    assert not capsys.readouterr().err
