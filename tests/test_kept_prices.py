"""After a failure, the hull prices that are kept are the ones that were asked for."""

import pandas as pd
import pytest
import xarray as xr
from reference import add_unit, close, network, price, small_market
from test_cli import run  # noqa: F401

import pypsa_chp
from pypsa_chp import PricingError, examples, open_result
from pypsa_chp.progress import announcing
from pypsa_chp.solvers.dual_face.polyhedron import DualFace

# ruff: noqa: F811 (the fixture `run` is imported)


def tied():
    """In the first snapshot any price from -10 to 50 is optimal, and in the second only 50."""
    n = network([50.0, 70.0])
    add_unit(n, "cheap", p_nom=50, p_min_pu=0.2, marginal_cost=-10)
    n.add("Generator", "dear", bus="bus", p_nom=100, marginal_cost=50)
    return n


def failing_at(name, error):
    """Raise the error when this stage first begins."""
    pending = [error]

    def begin(stage):
        if stage == name and pending:
            raise pending.pop()

    return announcing(begin)


def failure(n, stage, error, **options):
    with failing_at(stage, error), pytest.raises(type(error)) as caught:
        price(n, **options)
    return caught.value


ASKED = {
    "ties": (tied, {"ties": "even"}),
    "ranges": (tied, {"ranges": True}),
    "primal": (examples.miso_ramping, {"method": "primal", "ramp_window": 1}),
    "committed": (small_market, {"committed_prices": pd.DataFrame({"bus": [90.0]})}),
}


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["schedule", "settlement"])
@pytest.mark.parametrize("case", ASKED)
def test_the_prices_on_an_error_are_those_of_the_same_call_without_a_schedule(case, stage):
    build, options = ASKED[case]
    kept = failure(build(), stage, PricingError("no luck"), **options).result
    xr.testing.assert_identical(kept, price(build(), schedule=None, **options))


def test_ctrl_c_leaves_out_the_ranges_but_not_the_ties():
    kept = failure(tied(), "schedule", KeyboardInterrupt(), ranges=True, ties="even").result
    assert kept.marginal_price.values.ravel() == close([0, 50])
    assert "price_lower" not in kept


@pytest.mark.slow
def test_no_other_prices_stand_in_for_even_ones_that_were_not_found(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(DualFace, "nearest", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        price(tied(), schemes=["chp"], ties="even")
    assert not hasattr(caught.value, "result")


def test_prices_outlive_a_failure_in_writing_to_the_network(monkeypatch):
    def refused(self):
        raise MemoryError

    monkeypatch.setattr("pypsa_chp.network.writeback.Update.apply", refused)
    with pytest.raises(MemoryError) as caught:
        price(examples.schiro(), assign=True)
    assert caught.value.result.marginal_price.item() == close(12)


def blocked():
    """Two blocks of 50 MW cannot serve 35 MW, although the hull price is 12."""
    n = examples.schiro()
    n.generators["p_min_pu"] = 1.0
    return n


@pytest.mark.slow
def test_the_prices_of_a_market_that_the_users_function_prices_are_not_passed_on():
    with pytest.raises(PricingError, match="infeasible") as caught:
        price(tied(), extra_functionality=lambda n, snapshots: price(blocked()))
    assert caught.value.result is None


def test_another_exceptions_own_result_stays():
    error = RuntimeError("no luck")
    error.result = "its own"
    assert failure(tied(), "schedule", error).result == "its own"


def test_the_command_claims_to_keep_only_what_it_has_written(run, monkeypatch):
    blocked().export_to_netcdf("blocks.nc")
    status, _, err = run("price", "blocks.nc", "--network-out", "n.nc")
    assert status == 1
    assert "not saved" in err[0] and "infeasible" in err[1]

    def full(*arguments, **keywords):
        raise ValueError("no room")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", full)
    status, _, err = run("price", "blocks.nc", "-o", "out.nc")
    assert status == 1
    assert "could not be written" in err[0] and "no room" in err[1] and "infeasible" in err[2]
    _, _, err = run("price", "blocks.nc", "-o", "out.nc", "--csv", "tables")
    assert "Only the hull prices are kept, in tables:" in err[0]


@pytest.mark.slow
def test_the_command_keeps_the_even_prices_that_were_asked_for(run):
    tied().export_to_netcdf("tied.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pypsa_chp.pipeline.find_schedule", lambda *arguments: 1 / 0)
        assert run("price", "tied.nc", "--ties", "even", "-o", "out.nc")[0] == 1
    assert open_result("out.nc").marginal_price.values.ravel() == close([0, 50])


@pytest.mark.parametrize("call", ["price", "price_rolling", "a window"])
@pytest.mark.slow
def test_the_command_takes_no_other_result_for_the_runs_hull_prices(
    run, monkeypatch, tmp_path, call
):
    def failing(*arguments, **keywords):
        raise error

    error = RuntimeError("no luck")
    error.result = xr.Dataset() if call == "price" else price(tied(), schedule=None)
    blocked().export_to_netcdf("blocks.nc")
    if call != "a window":
        monkeypatch.setattr(pypsa_chp, call, failing)
    rolling = [] if call == "price" else ["--horizon", 1]
    status, out, err = run("price", "blocks.nc", "-o", "out.nc", *rolling)
    assert (status, out, len(err)) == (1, [], 1)
    assert not (tmp_path / "out.nc").exists()
