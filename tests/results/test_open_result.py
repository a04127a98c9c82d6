"""`open_result` reads what this release and earlier ones saved, and refuses other files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pypsa_chp import PricingError, open_result


@pytest.fixture
def result():
    """A result with dates, text, flags and a missing price."""
    return xr.Dataset(
        {
            "marginal_price": (("scheme", "snapshot", "bus"), [[[12, np.nan], [30, np.nan]]]),
            "is_marginal": (("snapshot", "participant"), [[True], [False]]),
            "schedule_cost": 1500.0,
        },
        {
            "scheme": ["chp"],
            "snapshot": pd.date_range("2030-01-01", periods=2, freq="h"),
            "weighting": ("snapshot", [1.0, 2.0]),
            "bus": ["a", "bare"],
            "participant": ["Generator/coal"],
        },
        {"format_version": 1, "options": '{"method": "exact"}'},
    )


def test_an_opened_result_no_longer_needs_its_file(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    opened = open_result(tmp_path / "result.nc")
    (tmp_path / "result.nc").write_bytes(b"gone")
    xr.testing.assert_identical(opened, result)


def test_files_that_are_no_readable_result_are_told_apart(result, tmp_path):
    result.assign_attrs(format_version=2).to_netcdf(tmp_path / "newer")
    xr.Dataset({"wind": 1}).to_netcdf(tmp_path / "foreign")
    xr.Dataset(coords={"buses_i": ["a"]}).to_netcdf(tmp_path / "network")
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:-100])
    (tmp_path / "text").write_text("scheme,price")
    for name, cause in {
        "newer": "format 2.*Upgrade",
        "foreign": "not a result",
        "network": "Price it first",
        "cut": "truncated",
        "text": "not a NetCDF file",
        "missing": "does not exist",
        ".": "is a folder",
    }.items():
        with pytest.raises(PricingError, match=cause):
            open_result(tmp_path / name)


def test_a_stored_result_of_format_1_opens_whole():
    """The file holds the paper's Example 2. It stays as it is, whatever later releases write."""
    stored = open_result(Path(__file__).parents[1] / "data" / "result-format-1.nc")
    assert stored.attrs["format_version"] == 1
    assert all(variable.attrs["units"] for variable in stored.values())
    np.testing.assert_allclose(stored.marginal_price.squeeze(), [[60, 60, 60], [60, 60, 65.6]])
    np.testing.assert_allclose(stored.lost_opportunity_cost, [[0, 560], [168, 0]], atol=1e-4)
    np.testing.assert_allclose(stored.dispatch, [[70, 0], [40, 60], [70, 100]], atol=1e-6)
