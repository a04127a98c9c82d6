"""The command, as a user runs it."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import triangle

import pypsa_chp
from pypsa_chp import examples, open_result
from pypsa_chp.cli import main
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.io.network import read_network


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "miso.nc"
    examples.miso_ramping().export_to_netcdf(path)
    return path


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, [" ".join(line.split()) for line in out.splitlines()], err.splitlines()

    return run


@pytest.fixture
def calls(monkeypatch):
    """Record what reaches the library, and stop there."""
    recorded = []

    def record(*args, **kwargs):
        recorded.append((args, kwargs))
        for _ in range(2):
            warn("first line\nsecond \x1b[31mline")
        raise PricingError("stopped here")

    monkeypatch.setattr(pypsa_chp, "price", record)
    monkeypatch.setattr(pypsa_chp, "price_rolling", record)
    return recorded


def test_price_prints_the_papers_table_and_writes_every_output(run, network, tmp_path):
    outputs = ["-o", "out.nc", "--network-out", "n.nc", "--csv", "tables", "--report", "out.html"]
    status, out, err = run("price", network, *outputs)
    assert (status, err) == (0, [])
    assert {"lmp chp", "total uplift 560.00 168.00", "dual value 20,400.00 20,792.00"} <= set(out)
    assert any(line.startswith("Certificate: relative gap") for line in out)
    assert {path.name for path in tmp_path.iterdir()} == set(outputs[1::2])
    hull = [60, 60, 65.6]
    np.testing.assert_allclose(open_result("out.nc").marginal_price.sel(scheme="chp")[:, 0], hull)
    np.testing.assert_allclose(read_network("n.nc").buses_t["convex_hull_price"]["bus"], hull)
    np.testing.assert_allclose(pd.read_csv("tables/marginal_price.csv")["bus"][3:], hull)

    status, again, _ = run("report", "out.nc", "-o", "again.html")
    assert (status, again[1:-1]) == (0, out[1:-1])
    assert "168.00" in (tmp_path / "again.html").read_text("utf-8")
    assert "is a result, not a network" in run("price", "out.nc")[2][0]


@pytest.mark.slow
def test_a_pglib_reserve_requirement_is_applied(run, tmp_path):
    """50 MW of load and 80 MW of reserve need 30 % of a second unit, which costs 200 to run."""

    def unit(no_load, slope):
        ramps = ("ramp_up_limit", "ramp_down_limit", "ramp_startup_limit", "ramp_shutdown_limit")
        zeros = ("must_run", "power_output_minimum", "power_output_t0", "unit_on_t0", "time_up_t0")
        return {
            **dict.fromkeys((*ramps, "power_output_maximum"), 100),
            **dict.fromkeys(zeros, 0),
            **dict.fromkeys(("time_up_minimum", "time_down_minimum", "time_down_t0"), 1),
            "startup": [{"lag": 1, "cost": 0}],
            "piecewise_production": [{"mw": p, "cost": no_load + slope * p} for p in (0, 100)],
        }

    units = {"cheap": unit(0, 10), "dear": unit(200, 30)}
    case = {"time_periods": 1, "demand": [50], "reserves": [80], "thermal_generators": units}
    (tmp_path / "case.json").write_text(json.dumps(case))
    status, out, err = run("price", "case.json", "--schedule", "none")
    assert (status, err) == (0, [])
    assert "dual value 560.00" in out
    assert "dual value 500.00" in run("price", "case.json", "--schedule=none", "--no-reserves")[1]


def test_flags_reach_the_library_and_each_message_is_one_plain_line(run, network, calls):
    flags = "--schemes lmp,aic chp --method primal --mip-gap 0.01 --solver scip --time-limit 5"
    status, out, err = run("price", network, *flags.split())
    assert calls[0][1] == {
        "schemes": ("lmp", "aic", "chp"),
        "method": "primal",
        "mip_gap": 0.01,
        "solver_name": "scip",
        "time_limit": 5,
    }
    assert (status, out) == (1, [])
    assert err == [
        r"pypsa-chp: warning: first line second \x1b[31mline",
        "pypsa-chp: error: stopped here",
    ]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--contingencies", {"contingencies": True}),
        ("--contingencies all", {"contingencies": True}),
        ("--contingencies ab,Line/bc", {"contingencies": [("Line", "ab"), ("Line", "bc")]}),
        ("--transmission-losses", {"transmission_losses": True}),
        ("--transmission-losses 3", {"transmission_losses": {"mode": "tangents", "segments": 3}}),
    ],
)
def test_the_grids_flags_reach_the_library(flags, options, run, calls):
    triangle().export_to_netcdf("grid.nc")
    run("price", "grid.nc", *flags.split())
    assert calls[0][1] == options


def test_outages_are_priced_and_unknown_ones_named(run):
    triangle(overload_cost=25).export_to_netcdf("grid.nc")
    status, out, _ = run("price", "grid.nc", "--contingencies", "ab")
    assert status == 0
    assert any(line.startswith("Overloads: 1 branch, by up to 40.0 MW") for line in out)
    status, _, err = run("price", "grid.nc", "--contingencies", "ba")
    assert status == 1
    assert "'ba'" in err[0]


def test_demo_rolls_over_several_days(run, calls):
    run("demo", "--days=2", "--horizon=24", "--overlap=6", "--commit-prices", "--checkpoint=saved")
    (n, *window), options = calls[0]
    assert (len(n.snapshots), window) == (48, [24, 6])
    assert options == {"commit_prices": True, "executor": None, "checkpoint": "saved"}


@pytest.mark.slow
def test_jobs_hands_worker_processes_to_the_rolling_horizon(run, network, monkeypatch):
    price_rolling, workers = pypsa_chp.price_rolling, []

    def watched(*args, executor, **kwargs):
        result = price_rolling(*args, executor=executor, **kwargs)
        workers.append(executor.submit(os.getpid).result())
        return result

    monkeypatch.setattr(pypsa_chp, "price_rolling", watched)
    assert run("price", network, "--horizon=3", "--jobs=2", "-q", "-o", "out.nc") == (0, [], [])
    assert workers[0] != os.getpid()
    out = run("report", "out.nc")[1]
    assert "total uplift 560.00 168.00" in out
    assert "in the worst window" in out[-1]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("price missing.nc", 1, "missing.nc does not exist"),
        ("price empty.nc", 1, "empty.nc is empty"),
        ("price cut.nc", 1, "cut.nc is a truncated or damaged NetCDF file"),
        ("price weather.nc", 1, "not a PyPSA network"),
        ("price notes.txt", 1, "notes.txt is not a network"),
        ("price .", 1, "no buses.csv"),
        ("price file:///miso.nc", 1, "is a URL"),
        ("report miso.nc", 1, "is a PyPSA network, not a result"),
        ("price miso.nc -o nowhere/out.nc", 1, "nowhere does not exist"),
        ("price miso.nc --report .", 1, "it is a folder"),
        ("price miso.nc --csv notes.txt", 1, "it is a file"),
        ("price miso.nc -o ./miso.nc", 1, "--output and the input are both"),
        ("price miso.nc -o a.nc --network-out a.nc", 1, "--network-out and --output are both"),
        ("price miso.nc -o out.html", 1, "writes NetCDF"),
        ("price miso.nc --mip-gap nan", 2, "expected a number of at least 0"),
        ("price miso.nc --jobs 2", 2, "--jobs needs --horizon"),
        ("price", 2, "required: NETWORK"),
        ("", 2, "required: command"),
    ],
)
def test_a_mistake_gives_one_line_before_any_solve(
    run, network, calls, tmp_path, arguments, status, cause
):
    whole = network.read_bytes()
    files = {"miso.nc": whole, "cut.nc": whole[:-999], "empty.nc": b"", "notes.txt": b"hello"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    xr.Dataset({"wind": 1}).to_netcdf("weather.nc")
    before = set(tmp_path.iterdir())
    code, out, err = run(*arguments.split())
    assert (code, out, len(err), calls) == (status, [], 1, [])
    assert cause in err[0]
    assert set(tmp_path.iterdir()) == before


def test_ctrl_c_during_a_write_keeps_the_old_file(run, network, tmp_path, monkeypatch):
    def write_half(self, path):
        path.write_text("half")
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(pypsa_chp, "price", lambda n: xr.Dataset({"marginal_price": 1}))
    monkeypatch.setattr(xr.Dataset, "to_netcdf", write_half)
    (tmp_path / "out.nc").write_text("old")
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("price", network, "-o", "out.nc")[0] == 130
    finally:
        signal.signal(signal.SIGINT, usual)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


STUCK_IN_C = """
import hashlib, signal, sys
import pypsa_chp, pypsa_chp.cli

def price(n):
    print("solving", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
pypsa_chp.price = price
sys.exit(pypsa_chp.cli.main())
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_call_into_compiled_code(network, tmp_path):
    command = [sys.executable, "-c", STUCK_IN_C, "price", network, "-o", tmp_path / "out.nc"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"solving\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=3) == -signal.SIGINT
        finally:
            process.kill()
        assert process.stderr.read() == b""
    assert not list(tmp_path.iterdir())


def test_hull_prices_are_written_although_there_is_no_schedule(run, tmp_path):
    n = examples.schiro()
    n.generators["p_min_pu"] = 1.0
    n.export_to_netcdf("blocks.nc")
    status, out, err = run("price", "blocks.nc", "-o", "out.nc", "--network-out", "n.nc")
    assert (status, out[-1]) == (1, "Wrote out.nc.")
    assert "Only the hull prices" in err[0] and "infeasible" in err[1]
    np.testing.assert_allclose(open_result("out.nc").marginal_price.sel(scheme="chp"), 12)
    assert not (tmp_path / "n.nc").exists()


def test_ctrl_c_in_the_search_for_a_schedule_writes_the_hull_prices(run, network, monkeypatch):
    def interrupted(*arguments):
        assert callable(signal.getsignal(signal.SIGINT))  # the default action would end the tests
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("pypsa_chp.pipeline.find_schedule", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("price", network, "-o", "out.nc")[0] == 130
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    np.testing.assert_allclose(open_result("out.nc").marginal_price[0, :, 0], [60, 60, 65.6])


def test_only_warnings_that_bear_on_prices_are_shown_unless_verbose(run, caplog):
    caplog.set_level("WARNING", "pypsa")
    n = examples.miso_ramping()
    n.generators["carrier"] = "lignite"
    n.add("Bus", ["far", "lonely"])
    n.add("Line", "tie", bus0="bus", bus1="far", x=0.1, s_nom=10)
    n.export_to_netcdf("untidy.nc")
    assert run("price", "untidy.nc")[::2] == (0, [])
    assert any(
        "carriers which are not defined" in line for line in run("price", "untidy.nc", "-v")[2]
    )

    n.add("GlobalConstraint", "co2", sense="<=", constant=1)
    n.lines["x"] = 0.0
    n.export_to_netcdf("doubtful.nc")
    said = " ".join(run("price", "doubtful.nc", "--schedule=none")[2])
    assert "'lignite' are not in n.carriers" in said
    assert "zero x" in said


def test_ties_and_ranges_reach_the_result(run, network):
    status, out, _ = run("price", network, "--ties", "even", "--ranges", 2, "bus", "-o", "out.nc")
    result = open_result("out.nc")
    assert status == 0
    assert json.loads(result.attrs["options"])["ties"] == "even"
    assert result.price_lower.count() == 2
    assert result.price_upper.sel(scheme="chp", snapshot=2).item() == pytest.approx(65.6)
    assert any(line.startswith("Ranges: ") for line in out)
    assert run("price", network, "--ranges", 3)[0] == 2


def test_many_schemes_wrap_on_a_terminal_and_not_in_a_pipe(run, network, monkeypatch):
    schemes = ["lmp", "chp", "chp_committed", "min_make_whole", "aic_cycle"]
    _, piped, _ = run("price", network, "--schemes", ",".join(schemes), "-o", "out.nc")
    monkeypatch.setenv("COLUMNS", "66")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    _, wrapped, _ = run("report", "out.nc")
    assert " ".join(schemes) in piped
    assert {" ".join(schemes[:3]), " ".join(schemes[3:])} <= set(wrapped)
