"""Whichever PyPSA is installed, costs are those of its own model, or the input is refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mixed import SCALE, seeds
from reference import EXACT, Plain, close, heard, network, optimum, price, random_network

import pypsa_chp
from pypsa_chp import PricingError
from pypsa_chp.network import versions

DATA = Path(__file__).parents[1] / "data"


def drawn(seed):
    """Random units, some with both times before, and for an odd seed a plant that only ramps."""
    n = random_network(seed, snapshots=9, units=6, grid=seed % 3 == 2)
    rested = n.generators.index[n.generators["committable"]][0]
    n.generators.loc[rested, ["down_time_before", "p_init"]] = 12, np.nan
    if seed % 2:
        ramps = {"ramp_limit_up": 0.3, "ramp_limit_down": 0.8}
        n.add("Generator", "slow", bus=n.buses.index[0], p_nom=40, marginal_cost=35, **ramps)
    return n


def solved_by_pypsa(n, snapshots):
    options = {"solver_options": EXACT, "include_objective_constant": False}
    return n.optimize(snapshots, **options) == ("ok", "optimal")


@pytest.mark.parametrize("seed", seeds(4))
def test_each_window_costs_what_pypsa_finds_and_has_the_hull_of_its_rows(seed):
    n = drawn(seed)
    for start in (0, 1, 4, 6):
        window = n.snapshots[start : start + 3]
        before = n.copy()
        if not solved_by_pypsa(n, window):
            with pytest.raises(PricingError):
                heard(price, before, window, schedule="solve")
            break
        n.model.solver_model = None
        result, _ = heard(price, before, window, schedule="solve")
        assert result.schedule_cost.item() == close(n.objective)
        plain = Plain(before, snapshots=window)
        assert result.dual_value.sel(scheme="chp").item() == close(plain.lagrangian(result, "chp"))


@pytest.mark.parametrize("seed", seeds(2, quick=0))
def test_a_later_window_of_an_unsolved_network_costs_what_pypsa_finds_twice(seed):
    n = drawn(seed)
    window = n.snapshots[4:]
    cost = optimum(n, snapshots=window).objective
    for source in ("solved", "stored"):
        result, _ = heard(price, n, window, assign=True)
        assert (result.schedule_source, result.schedule_cost.item()) == (source, close(cost))


@pytest.mark.parametrize(
    "seed", [pytest.param(2 * k, marks=pytest.mark.slow) for k in range(3 * SCALE)]
)
def test_a_rolled_run_has_the_dispatch_of_pypsas(seed):
    n = drawn(seed)
    is_unit = n.generators["committable"]
    # Without these, several schedules of a window are optimal, and the runs could part.
    n.generators.loc[is_unit, "stand_by_cost"] += 5.0
    n.generators.loc[is_unit, "min_down_time"] *= n.generators["min_up_time"] > 0
    theirs = n.copy()
    options = {"solver_options": EXACT, "include_objective_constant": False}
    theirs.optimize.optimize_with_rolling_horizon(horizon=4, overlap=1, **options)
    heard(pypsa_chp.price_rolling, n, 4, 1, mip_gap=0)
    units = n.generators.index[is_unit]
    assert n.generators_t.p[units].values == close(theirs.generators_t.p[units].values)


@pytest.mark.skipif(not versions.HAS_EARLIER_HISTORY, reason="PyPSA 1.4 keeps the status")
def test_a_running_unit_without_a_minimum_time_pays_to_start_each_window():
    n = network([20, 20])
    unit = {"committable": True, "p_nom": 50, "marginal_cost": 10, "start_up_cost": 100}
    n.add("Generator", "unit", bus="bus", **unit)
    price(n, [0], assign=True)
    result, text = heard(pypsa_chp.price, n, [1])
    assert result.schedule_cost.item() == close(300)
    assert "Set min_up_time to 1" in text


@pytest.mark.skipif(not versions.HAS_EARLIER_HISTORY, reason="PyPSA 1.4 has such series")
def test_a_series_of_start_up_costs_is_refused():
    n = pypsa_chp.examples.miso_ramping()
    n.generators_t["start_up_cost"] = pd.DataFrame({"2": [1.0, 2.0, 3.0]}, n.snapshots)
    with pytest.raises(PricingError, match=r"'2' has a series of start_up_cost.* PyPSA 1\.4 or"):
        price(n)


def test_an_inactive_line_carries_no_flow_and_blocks_none_or_is_refused(route):
    n = network([30])
    n.add("Bus", ["hills", "end"])
    n.add("Generator", ["local", "remote"], bus=["bus", "hills"], p_nom=50, marginal_cost=[50, 10])
    line = {"bus0": "hills", "x": 0.1, "s_nom": 50}
    n.add("Line", ["valley", "spur"], bus1=["bus", "end"], active=[True, False], **line)
    assert price(n).schedule_cost.item() == close(300)
    n.add("Line", "retired", bus1="bus", active=False, **line)
    if versions.HAS_EARLIER_HISTORY:
        with pytest.raises(PricingError, match=r"inactive .*'retired'.* Remove it"):
            price(n)
    else:
        assert price(n).schedule_cost.item() == close(300)


@pytest.mark.skipif(versions.HAS_CURVES, reason="PyPSA 1.3 has maintenance")
def test_maintenance_is_refused():
    n = pypsa_chp.examples.miso_ramping()
    n.generators["maintainable"] = [False, True]
    with pytest.raises(PricingError, match=r"'2' has maintenance.* PyPSA 1\.3 or later"):
        price(n)


@pytest.mark.parametrize("name", ["curve.nc", "curve.h5", "curve.xlsx", "curve"])
def test_a_file_with_a_curve_is_priced_with_it_or_refused(name):
    """The unit offers 50 MW at 20 and 50 more at 70, and the load is 60 MW."""
    path = DATA / "curves" / name
    if versions.HAS_CURVES:
        assert price(pypsa_chp.read_market(path)[0]).schedule_cost.item() == close(1700)
    else:
        with pytest.raises(PricingError, match=r"has piecewise curves.* PyPSA 1\.3 or later"):
            pypsa_chp.read_market(path)
