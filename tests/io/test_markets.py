"""`read_market`: UnitCommitment.jl's files, and reserves from TOML."""

import gzip
import json

import numpy as np
import pytest
from published import Published, random_instance
from reference import assert_settled, close, price, small_market, value

import pypsa_chp
from pypsa_chp import PricingError, Reserve, read_market
from pypsa_chp.cli import main
from pypsa_chp.io.disk import limits
from pypsa_chp.io.reserves_toml import read_reserves


def save(folder, instance, pack=gzip.compress):
    (folder / "case").write_bytes(pack(json.dumps(instance).encode()))
    return folder / "case"


def two_buses():
    """A file of version 0.2, in which the cheap unit lies behind a line of 40 MW."""

    def unit(bus, cost):
        curve = {
            "Production cost curve (MW)": [0, 100],
            "Production cost curve ($)": [0, 100 * cost],
        }
        return {"Bus": bus, **curve, "Initial status (h)": -5, "Initial power (MW)": 0}

    line = {
        "Source bus": "a",
        "Target bus": "b",
        "Susceptance (S)": 9,
        "Normal flow limit (MW)": 40,
    }
    return {
        "Parameters": {"Time (h)": 2},
        "Buses": {"a": {"Load (MW)": 0}, "b": {"Load (MW)": [30, 90]}},
        "Generators": {"cheap": unit("a", 10), "dear": unit("b", 50)},
        "Transmission lines": {"l": line},
        "Reserves": {"Spinning (MW)": 20},
    }


@pytest.mark.parametrize(
    ("seed", "step"),
    [(0, 30), *(pytest.param(k, 60 // k, marks=pytest.mark.slow) for k in (1, 2, 3))],
)
def test_a_file_costs_what_its_published_model_does(seed, step, tmp_path):
    instance = random_instance(seed, step)
    n, options = read_market(save(tmp_path, instance))
    result = price(n, **options)
    assert result.schedule_cost.item() == close(Published(instance).optimum())
    assert_settled(result)


@pytest.mark.slow
def test_the_market_survives_a_file_and_rolls(tmp_path):
    n, options = read_market(save(tmp_path, random_instance(4)))
    first = price(n, assign=True, **options)
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "tables")
    for path in ("n.nc", "tables"):
        loaded, same = read_market(tmp_path / path)
        again = price(loaded, **same)
        assert again.schedule_source == "stored"
        assert value(again, "dual_value") == close(value(first, "dual_value"))
    rolled = pypsa_chp.price_rolling(n, 4, 2, schedule="solve", **options)
    assert rolled.schedule_cost >= first.schedule_cost - 1e-6
    assert rolled.total_uplift.values == close(rolled.schedule_cost - rolled.dual_value)


def test_before_version_0_3_every_unit_holds_reserve_unless_it_says_otherwise(tmp_path):
    instance = two_buses()
    instance["Generators"]["cheap"]["Provides spinning reserves?"] = [True, False]
    n, options = read_market(save(tmp_path, instance, pack=bytes))
    assert set(options) == {"reserves"} and options["reserves"][0].within_ramp
    result = price(n, **options)
    assert value(result, "marginal_price", "lmp") == close([[10, 10], [10, 50]])
    assert result.reserve_dispatch.sel(snapshot=1, participant="Generator/cheap") == 0


def test_without_lines_all_buses_share_one_balance(tmp_path):
    n, options = read_market(save(tmp_path, two_buses() | {"Transmission lines": {}}))
    assert price(n, **options).schedule_cost.item() == close(1200)


@pytest.mark.parametrize(
    ("path", "change", "cause"),
    [
        ("Parameters", {"Version": "0.5"}, "only 0.2 to 0.4"),
        ("Parameters", {"Time step (min)": 25}, "divisor of 60"),
        ("Parameters", {"Time horizon (min)": 120}, "give one of"),
        ("", {"Interfaces": {"i": {}}}, "'Interfaces' is not supported"),
        (
            "",
            {"Reserves": {"r": {"Type": "flexiramp", "Amount (MW)": 5}}},
            "reserve 'r'.*'flexiramp'",
        ),
        ("Reserves", {"Up-flexiramp (MW)": 5}, "Up-flexiramp"),
        ("", {"Contingencies": {"c": {"Affected lines": ["l", "l"]}}}, "contingency 'c'.*several"),
        ("", {"Contingencies": {"c": {"Affected generators": ["dear"]}}}, "Affected generators"),
        ("", {"Contingencies": {"c": {"Affected lines": ["m"]}}}, "names 'm'"),
        ("Buses", {"c": {"Load (MW)": 1}}, "no lines lead from bus 'a' to 'c'"),
        ("Buses/b", {"Load (MW)": [1, 2, 3]}, "bus 'b'.*list of 2 numbers"),
        ("Generators/dear", {"Ramp Up limit (MW)": 5}, "Did you mean 'Ramp up limit"),
        ("Generators/dear", {"Maximum daily starts": 2}, "generator 'dear'.*Maximum daily starts"),
        ("Generators/dear", {"Bus": "z"}, "'Bus' names 'z'"),
        ("Generators/dear", {"Minimum uptime (h)": 1.5}, "whole time steps"),
        ("Generators/dear", {"Initial status (h)": 0}, "Initial status"),
        ("Generators/dear", {"Must run?": "yes"}, "true or false"),
        ("Generators/dear", {"Startup costs ($)": [1, 2]}, "same length"),
        (
            "Generators/dear",
            {"Startup delays (h)": [2, 4], "Startup costs ($)": [1, 2]},
            "must not exceed",
        ),
        (
            "Generators/dear",
            {"Production cost curve (MW)": [1, 1, 2], "Production cost curve ($)": [0, 9, 10]},
            "jumps where two points",
        ),
        (
            "Generators/dear",
            {
                "Production cost curve (MW)": [10, 100],
                "Initial status (h)": 1,
                "Ramp up limit (MW)": 9,
            },
            "leaves the unit no schedule",
        ),
        (
            "Generators/dear",
            {"Production cost curve (MW)": [0, [1, 2], 3], "Production cost curve ($)": [0, 1, 90]},
            "vary in time",
        ),
        (
            "Generators/dear",
            {"Production cost curve (MW)": [[1, 2], 9], "Ramp up limit (MW)": 3},
            "with ramp limits",
        ),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(tmp_path, path, change, cause):
    entry = instance = two_buses()
    for key in filter(None, path.split("/")):
        entry = entry[key]
    entry |= change
    with pytest.raises(PricingError, match=cause):
        read_market(save(tmp_path, instance))


def test_size_limits_hold_after_unpacking(tmp_path, monkeypatch):
    with pytest.raises(PricingError, match="truncated or damaged gzip"):
        read_market(save(tmp_path, two_buses(), lambda data: gzip.compress(data)[:-20]))
    with pytest.raises(PricingError, match="limit for their product"):
        buses = {str(k): {"Load (MW)": 1} for k in range(300)}
        read_market(save(tmp_path, {"Parameters": {"Time (h)": 10**6}, "Buses": buses}))
    monkeypatch.setattr(limits, "JSON_BYTES", 10**6)
    with pytest.raises(PricingError, match="unpacks to more than 1 MB"):
        read_market(save(tmp_path, two_buses() | {"SOURCE": " " * 10**6}))


TOML = """
[fast]
requirement = [10, 20, 20, 10]
providers = ["coal", "gas"]
maximum = { coal = 8 }
counts_for = ["slow"]
shortage_cost = [[5, 30], [inf, 200]]

[slow]
requirement = 30
spinning = false
shortage_cost = 15
"""


def test_the_command_takes_reserves_from_toml(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_market().export_to_netcdf("n.nc")
    assert read_market("n.nc")[1] == {}
    (tmp_path / "r.toml").write_text(TOML, encoding="utf-16")
    assert (
        main(["price", "n.nc", "--reserves", "r.toml", "-o", "out.nc", "--csv", "out", "-q"]) == 0
    )
    fast = {
        "maximum": {"coal": 8},
        "counts_for": ["slow"],
        "shortage_cost": [(5, 30), (np.inf, 200)],
    }
    reserves = [
        Reserve("fast", [10, 20, 20, 10], **fast),
        Reserve("slow", 30, spinning=False, shortage_cost=15),
    ]
    expected = price(small_market(), reserves=reserves)
    assert value(pypsa_chp.open_result("out.nc"), "dual_value") == close(
        value(expected, "dual_value")
    )
    assert (tmp_path / "out" / "reserve_shortage.csv").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[a]\nrequirement = ", "not valid TOML"),
        ("requirement = 5", "one table for each reserve"),
        ("[a]\ncost = 5", r"\[a\]: 'requirement' is missing"),
        ("[a]\nrequirement = 5\nresponse-time = 1", "Did you mean 'response_time'"),
        ("[a]\nrequirement = true", "requirement must hold numbers"),
    ],
)
def test_bad_toml_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(PricingError, match=cause):
        read_reserves(tmp_path / "r.toml")
