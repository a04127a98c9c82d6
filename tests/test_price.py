"""What `price` does to the network, with a stored solution, and with bad input."""

import logging
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from reference import EXACT, add_unit, close, curve, network, optimum, price, small_market, value

import pypsa_chp
from pypsa_chp import PricingError, PricingWarning, Reserve, examples
from pypsa_chp.progress import stage


def tables(n, outputs=True):
    found = {"objective": pd.DataFrame([n._objective])} if outputs else {}
    for c in n.components:
        inputs = c.defaults.index[c.defaults["status"].str.startswith("Input")]
        found[c.name] = c.static.filter(c.static.columns if outputs else inputs).copy()
        for attribute, frame in c.dynamic.items():
            if outputs or attribute in inputs:
                found[c.name, attribute] = frame.copy()
    return found


def assert_same(before, after):
    assert before.keys() == after.keys()
    for key, frame in before.items():
        pd.testing.assert_frame_equal(frame, after[key], obj=str(key))


def two_zones(battery=False):
    n = small_market(buses=("bus", "far"))
    n.add("Line", "tie", bus0="far", bus1="bus", x=0.1, r=0.01, s_nom=40)
    add_unit(
        n, "curved", bus="far", p_nom=60, p_min_pu=0.5, marginal_cost=curve([0.6, 1], [12, 31])
    )
    if battery:
        losses = {"efficiency_store": 0.9, "standing_loss": 0.01}
        n.add("StorageUnit", "battery", bus="bus", p_nom=9, marginal_cost=1, **losses)
    return n


@pytest.fixture(scope="module")
def unpriced():
    return two_zones()


@pytest.fixture(scope="module")
def priced():
    n = two_zones(battery=True)
    n.generators_t["note"] = pd.DataFrame(7, n.snapshots, n.generators.index)
    inputs = tables(n, outputs=False)
    return n, pypsa_chp.price(n, mip_gap=0), inputs


def test_the_schedule_is_written_as_pypsa_would_write_it(priced):
    n, result, inputs = priced
    assert_same(inputs, tables(n, outputs=False))
    assert (n.generators_t["note"].dtypes == "int64").all()
    plain = optimum(two_zones(battery=True))
    assert n.objective == close(plain.objective)
    for component, attribute in [
        ("Generator", "p"),
        ("Generator", "status"),
        ("Line", "p1"),
        ("StorageUnit", "p"),
        ("StorageUnit", "state_of_charge"),
        ("Load", "p"),
        ("Bus", "v_ang"),
    ]:
        ours, theirs = (m.c[component].dynamic[attribute] for m in (n, plain))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-6, check_column_type=False)
    assert n.statistics.opex().sum() == close(plain.statistics.opex().sum())
    assert n.buses_t.marginal_price.values == close(value(result, "marginal_price", "lmp"))


def test_both_price_series_survive_export(priced, tmp_path):
    n, result, _ = priced
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "csv")
    for path in ("n.nc", "csv"):
        reopened = pypsa.Network(tmp_path / path)
        assert reopened.buses_t.convex_hull_price.values == close(value(result, "marginal_price"))
        assert reopened.buses_t.marginal_price.values == close(n.buses_t.marginal_price)
    assert price(reopened).schedule_source == "stored"


def test_the_dataset_is_described_and_survives_netcdf(priced, tmp_path):
    _, result, _ = priced
    assert all({"units", "long_name"} <= v.attrs.keys() for v in result.data_vars.values())
    assert result.marginal_price.dims == ("scheme", "snapshot", "bus")
    assert result.dispatch.dims == ("snapshot", "participant")
    result.to_netcdf(tmp_path / "prices.nc")
    xr.testing.assert_identical(pypsa_chp.open_result(tmp_path / "prices.nc"), result)


def test_a_stored_solution_is_settled_only_while_it_fits(caplog):
    n = small_market()
    n.optimize(solver_options=EXACT)
    stored = n.generators_t.p.copy()
    assert pypsa_chp.price(n).schedule_source == "stored"
    pd.testing.assert_frame_equal(n.generators_t.p, stored)

    caplog.set_level(logging.INFO, "pypsa_chp")
    n.generators.loc["gas", "marginal_cost"] = 5
    assert price(n).schedule_source == "solved"
    assert "now costs" in caplog.text
    assert price(n, schedule="stored").dispatch.values == close(stored)

    n.loads_t.p_set.iloc[0] += 4
    with pytest.raises(PricingError, match="infeasible"):
        price(n, schedule="stored")
    result = price(n, assign=True)
    assert n.generators_t.p.values == close(result.dispatch)


def test_rows_on_the_users_own_model_are_never_ignored_silently():
    n = examples.schiro()

    def cap(_network, _snapshots):
        n.model.add_constraints(n.model["Generator-status"].sel(name="2") <= 0, name="ban")

    cap(n.optimize.create_model(), None)
    own = n.model
    with pytest.warns(PricingWarning, match=r"ignore: ban\. "):
        assert value(price(n, schedule=None), "marginal_price") == close(12)
    assert value(price(n, schedule=None, extra_functionality=cap), "marginal_price") == close(52)
    assert n.model is own


def test_a_fractional_or_missing_solution_is_not_settled():
    n = examples.schiro()
    with pytest.raises(PricingError, match="no stored solution"):
        price(n, schedule="stored")
    n.optimize(linearized_unit_commitment=True, log_to_console=False)
    with pytest.raises(PricingError, match="fractional"):
        price(n, schedule="stored")
    assert price(n).schedule_cost.item() == close(1850)


def test_without_a_schedule_only_hull_prices_are_given_and_nothing_is_printed(capfd):
    n = examples.schiro()
    result = pypsa_chp.price(n, schedule=None)
    assert list(result.scheme) == ["chp"]
    assert "total_uplift" not in result
    assert n.buses_t.convex_hull_price.iloc[0, 0] == close(12)
    assert n.generators_t.p.empty
    assert capfd.readouterr().out == ""


def test_progress_and_solver_logs_come_on_request(capfd):
    price(examples.miso_ramping(), progress=True, solver_options={"log_to_console": True})
    shown = capfd.readouterr()
    assert "hull prices" in shown.err
    assert "HiGHS" in shown.out


@pytest.mark.parametrize("shell", [None, SimpleNamespace(), SimpleNamespace(kernel=True)])
def test_progress_is_shown_in_a_running_notebook_only(shell, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with stage("hull prices", progress=None):
        assert ("hull prices" in capsys.readouterr().err) == hasattr(shell, "kernel")


def test_evaluate_settles_given_prices():
    n = examples.schiro()
    result = pypsa_chp.evaluate(n, pd.DataFrame({"bus": [30.0]}, n.snapshots))
    assert value(result, "lost_opportunity_cost", "given") == close([800, 900])
    assert n.buses_t.marginal_price.empty
    with pytest.raises(PricingError, match=r"NaN.*bus 'bus'"):
        pypsa_chp.evaluate(n, pd.DataFrame({"bus": [np.nan]}, n.snapshots))


def test_time_limits_give_the_best_so_far_with_true_gaps():
    n = examples.day_ahead()
    exact = price(n, schedule=None).dual_value.item()
    with pytest.warns(PricingWarning) as caught:
        result = price(n, time_limit=0, schedule_time_limit=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert "certificate gap" in said
    assert "schedule_time_limit" in said
    lower, upper = value(result, "dual_value"), result.hull_upper_bound.item()
    assert lower < exact <= upper <= result.schedule_cost
    assert result.certificate_gap.item() == pytest.approx((upper - lower) / upper)
    assert result.schedule_gap > 0


def short_of_capacity(n):
    n.loads_t.p_set.iloc[2] = 500


def between_the_units(n):
    n.remove("Generator", "peaker")
    n.loads_t.p_set.iloc[3] = 10


def too_slow(n):
    n.remove("Generator", "peaker")
    n.generators["ramp_limit_start_up"] = 0.5
    n.loads_t.p_set.iloc[0] = 150


def impossible_cap(n):
    n.add("Carrier", "fossil", co2_emissions=1)
    n.generators["carrier"] = "fossil"
    n.add("GlobalConstraint", "co2", sense="<=", constant=1)


def stranded_load(n):
    n.add("Bus", "remote")
    n.add("Load", "hut", bus="remote", p_set=1)


def contradictory_unit(n):
    n.generators_t.p_set["coal"] = [50, 0, 50, 50]


def money_pump(n):
    n.add("Generator", "pump", bus="bus", p_nom_extendable=True, capital_cost=-1)


def nan_load(n):
    n.loads_t.p_set.iloc[1] = np.nan


def nan_cost(n):
    n.generators.loc["gas", "start_up_cost"] = np.nan


def nan_availability(n):
    n.generators_t.p_max_pu["peaker"] = [1, 1, np.nan, 1]


def unknown_bus(n):
    n.generators.loc["gas", "bus"] = "nowhere"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (short_of_capacity, r"infeasible.*bus 'bus' at snapshot 2 \(20 MW short\)"),
        (between_the_units, r"infeasible.*bus 'bus' at snapshot 3 \(10 MW short\)"),
        (too_slow, r"infeasible.*bus 'bus' at snapshot 0 \(60 MW short\)"),
        (impossible_cap, "infeasible.*constraint 'co2'"),
        (stranded_load, "infeasible.*bus 'remote' at 0"),
        (contradictory_unit, "infeasible.*Generator 'coal'"),
        (money_pump, "unbounded.*Generator 'pump'"),
        (nan_load, "Load 'load': p_set is NaN at 1"),
        (nan_cost, "Generator 'gas': start_up_cost is NaN"),
        (nan_availability, "Generator 'peaker': p_max_pu is NaN at 2"),
        (unknown_bus, "gas"),
    ],
    ids=lambda case: getattr(case, "__name__", ""),
)
def test_a_bad_network_is_refused_by_cause_and_left_as_it_was(damage, message):
    n = small_market()
    damage(n)
    before = tables(n)
    with pytest.raises(PricingError, match=message):
        pypsa_chp.price(n)
    assert_same(before, tables(n))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mipgap": 0.1}, "Did you mean 'mip_gap'"),
        ({"schemes": ["lmp", "hcp"]}, "scheme 'hcp'"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"schedule": "store"}, "Did you mean 'stored'"),
        ({"ramp_window": 4}, "ramp_window"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"schedule": None, "schemes": ["aic"]}, "aic cannot be priced"),
        ({"snapshots": [7]}, "not in the network: 7"),
        ({"solver_name": "abacus"}, "not installed"),
        ({"solver_options": {"mip_gaps": 1}}, "mip_gaps"),
        ({"model_kwargs": {"losses": 1}}, "losses"),
        ({"model_kwargs": {"linearized_unit_commitment": True}}, "relaxed"),
        ({"contingencies": ["tye"]}, "tye"),
        ({"contingencies": ["tie"]}, "splits the network"),
        ({"reserves": [Reserve("up", [1, 2])]}, "2 values for 4 snapshots"),
        ({"reserves": [Reserve("up", 1, ["cole"])]}, "cole"),
        ({"reserves": [Reserve("up", 900)]}, "infeasible.*reserve 'up'"),
        ({"schemes": ["chp_qualified"], "qualified": ["cole"]}, "cole"),
        ({"committed_prices": pd.DataFrame({"bus": [1.0]})}, "bus 'far' at 0"),
        ({"extra_functionality": lambda n, s: 1 / 0}, "extra_functionality.*ZeroDivision"),
    ],
)
def test_a_bad_option_is_refused_by_name(unpriced, options, message):
    with pytest.raises(PricingError, match=message):
        pypsa_chp.price(unpriced, **options)


def test_a_solver_that_gives_up_is_reported():
    options = {"simplex_iteration_limit": 0, "presolve": "off"}
    with pytest.raises(PricingError, match="stopped at a limit"):
        price(two_zones(), schedule=None, method="primal", solver_options=options)


def test_traps_are_named_by_unit():
    n = network([10])
    add_unit(n, "never", p_nom=50, p_min_pu=0.5, ramp_limit_start_up=0.3)
    add_unit(n, "reverse", p_nom=50, ramp_limit_up=0.1, ramp_limit_down=0.1)
    add_unit(n, "both", p_nom=50, up_time_before=2, down_time_before=2, marginal_cost=1)
    with pytest.warns(PricingWarning) as caught:
        pypsa_chp.price(n)
    said = [str(w.message).split(":")[0] for w in caught if w.category is PricingWarning]
    assert said[:2] == [
        "Generator 'never' can never start",
        "Generator 'reverse' cannot start or stop at minimum output",
    ]
    assert said[2].startswith("Generator 'both' has both up_time_before and down_time_before")


def test_add_hull_refuses_what_it_cannot_do():
    n = examples.schiro()
    with pytest.raises(PricingError, match="no model"):
        pypsa_chp.add_hull(n)
    n.optimize.create_model()
    with pytest.raises(PricingError, match="2 or 3"):
        pypsa_chp.add_hull(n, ramp_window=1)
    pypsa_chp.add_hull(n)
    with pytest.raises(PricingError, match="already"):
        pypsa_chp.add_hull(n)
