"""Integer decisions are relaxed only where that leaves their convex hull as it is."""

import numpy as np
import pytest
from internals import market_of
from reference import close, network, price

from pypsa_chp import problem
from pypsa_chp.market.exact_relaxation import with_exact_relaxations
from pypsa_chp.oracles.response import Oracles


def with_modules(rng, **changes):
    n = network(rng.uniform(20, 110, 4))
    n.add("Generator", "peaker", bus="bus", p_nom=200, marginal_cost=rng.uniform(60, 90, 4))
    n.add("Generator", "sink", bus="bus", p_nom=200, p_min_pu=-1, p_max_pu=0, marginal_cost=-5)
    plant = {"p_nom_extendable": True, "p_nom_mod": 25, "p_nom_max": 100, "p_min_pu": 0.6}
    plant |= {"capital_cost": rng.uniform(30, 120), "marginal_cost": 10}
    plant |= {"ramp_limit_up": 0.2, "ramp_limit_down": 0.2, "up_time_before": 0}
    n.add("Generator", "plant", bus="bus", **plant | changes)
    return n


def by_columns(n, monkeypatch, **options):
    """The result where every owner with integers answers by its MILP."""
    with monkeypatch.context() as patch:
        patch.setattr(Oracles, "for_hull", lambda self: self)
        return price(n, **options)


def test_a_modular_plant_is_priced_as_a_divisible_one_without_any_column(monkeypatch):
    monkeypatch.delattr(problem, "maximise_dual")
    modular, divisible = (
        price(with_modules(np.random.default_rng(0), p_nom_mod=size), schedule=None, ranges=True)
        for size in (25, 0)
    )
    for name in ("dual_value", "price_lower", "price_upper"):
        assert modular[name].values == close(divisible[name].values)
    assert modular.certificate_gap.item() <= 1e-9


@pytest.mark.parametrize(
    ("changes", "is_exact"),
    [
        ({"p_nom_max": 60, "p_nom_min": 10}, True),  # which allows one module or two
        ({"p_nom_max": np.inf}, True),
        ({"e_sum_max": 130}, False),
        ({"marginal_cost_quadratic": 0.3}, False),
        ({"p_set": [np.nan, 20, np.nan, np.nan]}, False),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*could earn without limit")
@pytest.mark.needs_pypsa("1.4")
def test_the_hull_is_that_of_the_whole_modules(changes, is_exact, monkeypatch):
    n = with_modules(np.random.default_rng(1), **changes)
    assert with_exact_relaxations(market_of(n)).is_convex == is_exact
    ours, theirs = price(n), by_columns(n, monkeypatch)
    assert ours.certificate_gap.item() <= 1e-7
    assert ours.dual_value.sel(scheme="chp") == close(theirs.dual_value.sel(scheme="chp").item())
    assert ours.schedule_cost == close(theirs.schedule_cost.item())
    assert ours.dispatch.values == close(theirs.dispatch.values)


def test_offers_under_one_binary_are_priced_without_any_column(monkeypatch):
    """35 MW from an order of two steps of 25 MW, at 10 and 20, that costs 100 to accept."""
    n = network([35])
    n.add("Generator", ["low", "high"], bus="bus", p_nom=25, marginal_cost=[10, 20])
    n.add("Generator", "imports", bus="bus", p_nom=99, marginal_cost=50)

    def order(n, snapshots):
        taken = n.model.add_variables(binary=True, name="taken")
        output = n.model["Generator-p"].sel(name=["low", "high"])
        n.model.add_constraints(output - 25 * taken <= 0, name="most")
        n.model.objective = n.model.objective.expression + 100 * taken

    monkeypatch.delattr(problem, "maximise_dual")
    result = price(n, schedule=None, extra_functionality=order)
    assert result.marginal_price.item() == close(20)
    assert result.dual_value.item() == close(100 + 25 * 10 + 10 * 20)
