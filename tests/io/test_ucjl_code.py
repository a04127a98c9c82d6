"""UnitCommitment.jl's files mean what that package's code makes of them.

The costs are worked out by hand, or come from `published.py`.
"""

import json
import warnings

import pytest
from mixed import SCALE
from published import Published, random_fleet
from reference import assert_settled, close, value

import pypsa_chp
from pypsa_chp import PricingError, PricingWarning, read_market

pytestmark = pytest.mark.filterwarnings("ignore:.*UnitCommitment.jl:pypsa_chp.PricingWarning")

ELIGIBLE = {"Reserve eligibility": ["r"]}
SHED = 1000  # the default penalty for each MW of load that is not served


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def thermal(outputs, costs, hours_before, power_before, more=None):
    return {
        "Bus": "b",
        "Type": "Thermal",
        "Production cost curve (MW)": outputs,
        "Production cost curve ($)": costs,
        "Initial status (h)": hours_before,
        "Initial power (MW)": power_before,
    } | (more or {})


def instance(load, units, reserve=None):
    content = {
        "Parameters": {"Version": "0.4", "Time horizon (h)": len(load)},
        "Buses": {"b": {"Load (MW)": load}},
        "Generators": units,
    }
    if reserve:
        content["Reserves"] = {"r": {"Type": "spinning", "Amount (MW)": reserve}}
    return content


def market(content, folder):
    (path := folder / "case.json").write_text(json.dumps(content))
    return read_market(path)


def cost(n, snapshots=None, **options):
    return pypsa_chp.price(n, snapshots, schemes=["chp"], mip_gap=0, **options).schedule_cost.item()


def cost_of(content, folder):
    n, options = market(content, folder)
    return cost(n, **options)


def test_ucjl_file_may_carry_a_licence(tmp_path):
    content = instance([50], {"g": thermal([0, 100], [0, 1000], 1, 50)}) | {"LICENSE": "MIT"}
    assert cost_of(content, tmp_path) == close(500)


def test_remarks_are_skipped_wherever_they_stand(tmp_path):
    unit = thermal([0, 100], [0, 1000], 1, 50, {"Fuel": "gas", "Provides flexible capacity?": True})
    remarks = {"Authors": ["A", "B"], "licence": {"id": "MIT"}, "Converted on": "1 May"}
    assert len(market(instance([50], {"g": unit}) | remarks, tmp_path)[0].generators) == 2
    with pytest.raises(PricingError, match="Did you mean 'Reserve eligibility'"):
        market(instance([50], {"g": unit | {"Reserve eligibilty": "r"}}), tmp_path)


def slow_starter(load):
    return instance(load, {"g": thermal([10, 100], [100, 1000], -5, 0, {"Ramp up limit (MW)": 20})})


def test_ucjl_start_in_the_first_step_has_no_ramp_limit(tmp_path):
    assert cost_of(slow_starter([80]), tmp_path) == close(800)


def test_a_later_start_reaches_the_minimum_plus_one_ramp(tmp_path):
    assert cost_of(slow_starter([0, 80]), tmp_path) == close(300 + 50 * SHED)


@pytest.mark.slow
def test_only_the_files_first_step_is_free_of_the_ramp(tmp_path):
    n, options = market(slow_starter([80, 30, 0, 80]), tmp_path)
    late_start = 300 + 50 * SHED  # it reaches the minimum of 10 MW plus one ramp
    with warnings.catch_warnings():
        warnings.simplefilter("error", PricingWarning)
        assert cost(n, [0], assign=False, **options) == close(800)
        assert cost(n, [3], assign=False, **options) == close(late_start)
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "tables")
    for path in ("n.nc", "tables"):
        loaded, same = read_market(tmp_path / path)
        assert cost(loaded, **same) == close(800 + 300 + late_start)
    rolled = pypsa_chp.price_rolling(n, 1, schedule="solve", **options)
    assert rolled.schedule_cost.item() == close(800 + 300 + late_start)


def test_a_unit_that_begins_below_its_minimum_ramps_from_there_or_stops(tmp_path):
    units = {"g": thermal([10, 100], [100, 1000], 5, 4, {"Ramp up limit (MW)": 20})}
    assert cost_of(instance([30], units), tmp_path) == close(240 + 6 * SHED)
    assert cost_of(instance([0], units), tmp_path) == close(0)


def last_hour(more=None):
    """The unit `last` stops after one hour. If it cannot hold the reserve, `spare` runs for 500."""
    limits = ELIGIBLE | {"Shutdown limit (MW)": 20} | (more or {})
    units = {
        "last": thermal([20, 100], [200, 1000], 5, 20, limits),
        "spare": thermal([0, 100], [500, 5500], -5, 0, ELIGIBLE),
    }
    return instance([20, 0], units, [30, 0])


def test_ucjl_shut_down_limit_leaves_reserve_free(tmp_path):
    assert cost_of(last_hour(), tmp_path) == close(200)


@pytest.mark.parametrize("kind", ["thermal oracle", slow("own rows"), slow("extendable")])
@pytest.mark.parametrize(("ramp", "expected"), [(30, 200), (29, 700)])
def test_reserve_before_a_stop_is_within_one_ramp_down(tmp_path, kind, ramp, expected):
    more = {"Commitment status": [None, False]} if kind == "own rows" else {}
    n, options = market(last_hour({"Ramp down limit (MW)": ramp} | more), tmp_path)
    if kind == "extendable":
        n.generators.loc["last", ["p_nom_extendable", "p_nom_min", "p_nom_max"]] = True, 100, 100
    assert cost(n, **options) == close(expected)


@pytest.mark.slow
def test_reserve_before_a_stop_is_free_in_a_rolled_run(tmp_path):
    n, options = market(last_hour(), tmp_path)
    rolled = pypsa_chp.price_rolling(n, 2, 1, schedule="solve", **options)
    assert rolled.schedule_cost.item() == close(200)


@pytest.mark.slow
def test_headroom_is_saved_and_without_it_the_shut_down_limit_holds_for_reserve(tmp_path):
    n, _ = market(last_hour(), tmp_path)
    n.export_to_csv_folder(tmp_path / "tables")
    with warnings.catch_warnings():
        warnings.simplefilter("error", PricingWarning)
        loaded, options = read_market(tmp_path / "tables")
    assert cost(loaded, assign=False, **options) == close(200)
    loaded.generators["shut_down_headroom"] = -0.1
    with pytest.raises(PricingError, match=r"last.*shut_down_headroom is -0\.1"):
        cost(loaded, **options)
    del loaded.generators["shut_down_headroom"]  # as in the networks of earlier releases
    assert cost(loaded, **options) == close(700)


def test_reserve_in_a_running_units_ramp_down_is_left_out_with_a_warning(tmp_path):
    unit = thermal([0, 100], [0, 1000], 5, 50, ELIGIBLE | {"Ramp down limit (MW)": 10})
    content = instance([50, 50], {"g": unit}, [30, 0])
    content["Parameters"] |= {"Time step (min)": 60, "Power balance penalty ($/MW)": SHED}
    content["Reserves"]["r"]["Shortfall penalty ($/MW)"] = 7
    with pytest.warns(PricingWarning, match="next ramp down.*for g"):
        assert cost_of(content, tmp_path) == close(1000)
    assert Published(content, in_every_ramp_down=True).optimum() == close(1000 + 20 * 7)
    unit["Ramp down limit (MW)"] = 100
    with warnings.catch_warnings():
        warnings.simplefilter("error", PricingWarning)
        market(content, tmp_path)


def test_ucjl_start_up_limit_is_raised_to_minimum_output(tmp_path):
    unit = thermal([50, 100], [500, 1000], -5, 0, {"Startup limit (MW)": 40})
    with pytest.warns(PricingWarning, match="start-up limit below the minimum output.*for g"):
        assert cost_of(instance([50], {"g": unit}), tmp_path) == close(500)


def test_start_up_limit_is_raised_to_the_greatest_minimum_output(tmp_path):
    unit = thermal([[30, 50], 100], [[300, 500], 1000], -5, 0, {"Startup limit (MW)": 40})
    assert cost_of(instance([60, 60], {"g": unit}), tmp_path) == close(500 + 10 * SHED + 600)


def test_ucjl_colder_start_is_never_cheaper(tmp_path):
    starts = {"Startup delays (h)": [1, 4], "Startup costs ($)": [300, 100]}
    unit = thermal([50, 100], [500, 1000], -5, 0, starts)
    with pytest.warns(PricingWarning, match="falling start-up cost"):
        assert cost_of(instance([50], {"g": unit}), tmp_path) == close(500 + 300)


@pytest.mark.parametrize(
    ("delays", "hours_off", "start"),
    [([1, 3, 2], 3, 200), slow([1, 3, 2], 4, 300), ([2, 3], 1, 200), slow([2, 3], 2, 100)],
)
def test_delays_are_made_to_rise_and_an_early_start_is_cold(tmp_path, delays, hours_off, start):
    starts = {"Startup delays (h)": delays, "Startup costs ($)": [100, 200, 300][: len(delays)]}
    unit = thermal([50, 100], [500, 1000], -hours_off, 0, starts)
    assert cost_of(instance([50], {"g": unit}), tmp_path) == close(500 + start)


@pytest.mark.parametrize(
    ("outputs", "costs", "expected"),
    [
        ([0, 40, 70, 100], [0, 800, 1100, 2000], 70 * 20 + 20 * 30),  # 20, 10 and 30 a MW
        ([10, 10, 100], [50, 50, -40], 50),  # the repeated point has a slope of 0
    ],
)
@pytest.mark.needs_pypsa("1.3")
def test_a_falling_slope_is_raised_to_the_one_before(tmp_path, outputs, costs, expected):
    content = instance([90], {"g": thermal(outputs, costs, 5, 90)})
    with pytest.warns(PricingWarning, match="falling slope"):
        assert cost_of(content, tmp_path) == close(expected)


def test_an_old_reserve_that_later_versions_read_otherwise_earns_a_warning(tmp_path):
    content = instance([50], {"g": thermal([0, 100], [0, 1000], 1, 50)})
    content["Parameters"]["Version"], content["Reserves"] = "0.2", {"Spinning (MW)": 5}
    with pytest.warns(PricingWarning, match="Later versions"):
        assert market(content, tmp_path)[1]["reserves"][0].providers == ["g"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8 * SCALE))
def test_odd_units_cost_what_the_packages_rows_say(seed, tmp_path):
    content = random_fleet(seed, 30 if seed % 4 == 3 else 60)
    n, options = market(content, tmp_path)
    result = pypsa_chp.price(n, mip_gap=0, assign=False, **options)
    assert result.schedule_cost.item() == close(Published(content).optimum())
    assert_settled(result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [slow(48), 72])
def test_rounding_error_in_the_hulls_rows_cuts_off_no_dispatch(seed, tmp_path):
    """These fleets have ramp rows in which terms cancel, up to about 1e-15."""
    content = random_fleet(seed)
    content["Reserves"]["r"]["Amount (MW)"] = 0
    assert cost_of(content, tmp_path) == close(Published(content).optimum())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_both_oracles_find_the_same_hull_value(seed, tmp_path):
    def with_own_rows(n, snapshots):
        """Give every unit a row that never binds, which takes it from the thermal oracle."""
        options.get("extra_functionality", lambda *_: None)(n, snapshots)
        n.model.add_constraints(n.model["Generator-start_up"] <= 2, name="loose")

    n, options = market(random_fleet(seed), tmp_path)
    fast, general = (
        pypsa_chp.price(n, schedule=None, assign=False, **options | more)
        for more in ({}, {"extra_functionality": with_own_rows})
    )
    assert value(fast, "dual_value") == close(value(general, "dual_value"))
