"""The numbers printed in Hua and Baldick."""

from functools import partial

import numpy as np
import pytest
from reference import add_unit, close, network, optimum, value

import pypsa_chp
from pypsa_chp import examples


@pytest.fixture(scope="module")
def example_1():
    schemes = ["lmp", "chp", "chp_qualified", "relaxed", "fast_start", "aic"]
    return pypsa_chp.price(examples.schiro(), schemes=schemes)


@pytest.mark.parametrize(
    ("scheme", "price", "lost"),
    [("lmp", 50, [100, 1900]), ("chp", 12, [1430, 0]), ("chp_qualified", 52, [30, np.nan])],
)
def test_example_1_matches_the_paper(example_1, scheme, price, lost):
    assert value(example_1, "marginal_price", scheme) == close(price)
    np.testing.assert_allclose(value(example_1, "lost_opportunity_cost", scheme), lost, atol=1e-6)
    assert value(example_1, "total_uplift", scheme) == close(np.nansum(lost))


def test_example_1_under_the_other_rules(example_1):
    # With one snapshot the relaxations are the hull. Unit 1's average cost is 50 + 100 / 35.
    assert value(example_1, "marginal_price", "relaxed") == close(12)
    assert value(example_1, "marginal_price", "fast_start") == close(12)
    assert value(example_1, "marginal_price", "aic") == close(50 + 100 / 35, 1e-5)
    assert value(example_1, "make_whole", "lmp") == close([100, 0])
    assert value(example_1, "make_whole", "aic").max() < 0.01
    assert example_1.hull_status.values.ravel() == close([0, 0.7])


def test_example_2_matches_the_paper():
    result = pypsa_chp.price(examples.miso_ramping())
    assert close([[70, 40, 70], [0, 60, 100]]) == result.dispatch.values.T
    assert result.marginal_price.values.squeeze() == close([[60, 60, 60], [60, 60, 65.6]])
    assert result.lost_opportunity_cost.values == close([[0, 560], [168, 0]])


@pytest.mark.parametrize(
    ("window", "last", "lost", "solver"),
    [(1, 64, [120, 160], "highs"), (2, 65.6, [168, 0], "scip"), (3, 65.6, [168, 0], "highs")],
)
def test_example_2_under_chp_primal(window, last, lost, solver):
    n = examples.miso_ramping()
    result = pypsa_chp.price(n, method="primal", ramp_window=window, solver_name=solver)
    assert result.marginal_price.values.squeeze() == close([[60, 60, 60], [60, 60, last]])
    assert value(result, "lost_opportunity_cost") == close(lost)
    assert np.isnan(result.hull_upper_bound)


def quadratic_unit():
    n = network([2])
    costs = {"marginal_cost": 1, "marginal_cost_quadratic": 0.2, "stand_by_cost": 4}
    add_unit(n, "unit", p_nom=5, p_min_pu=0.2, **costs)
    return n


@pytest.mark.parametrize("options", [{}, {"method": "primal"}, {"solver_name": "scip"}])
def test_a_quadratic_unit_is_priced_at_its_least_average_cost(options):
    result = pypsa_chp.price(quadratic_unit(), **options)
    assert value(result, "marginal_price") == pytest.approx(1 + 2 * np.sqrt(0.8), abs=1e-4)
    assert value(result, "marginal_price", "lmp") == close(1 + 0.4 * 2)
    assert result.schedule_cost.item() == close(0.2 * 4 + 2 + 4)


def test_the_relaxed_hull_gives_pypsa_the_hull_prices():
    relax = partial(pypsa_chp.add_hull, relax=True)
    n = optimum(examples.miso_ramping(), extra_functionality=relax)
    assert n.model.type == "LP"
    assert n.buses_t.marginal_price.values.ravel() == close([60, 60, 65.6])

    n = quadratic_unit()
    with pytest.warns(pypsa_chp.PricingWarning, match="tangents"):
        assert n.optimize(extra_functionality=relax, log_to_console=False) == ("ok", "optimal")
    assert n.buses_t.marginal_price.iloc[0, 0] == pytest.approx(1 + 2 * np.sqrt(0.8), abs=1e-3)
