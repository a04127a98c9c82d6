"""Limits on output from the grid: they tighten the hull, and keep every schedule."""

import pytest
from grids import meshed, outages_of, secured, triangle
from mixed import draw, seeds
from reference import add_unit, close, price

from pypsa_chp.commitment import search

HUGE = {"p_nom": 900.0, "p_min_pu": 0.05, "marginal_cost": 1.3, "stand_by_cost": 700.0}


@pytest.fixture
def tightened(monkeypatch):
    """Tighten before all else, and collect the markets that result."""
    markets, run = [], search._ScheduleSearch.run

    def tightening(self):
        before = self.compact.market
        self._tighten()
        if self.compact.market is not before:
            markets.append(self.compact.market)
        run(self)

    monkeypatch.setattr(search._ScheduleSearch, "run", tightening)
    return markets


def stranded(minimum, **line):
    """The grid takes 75 MW from a. The hull runs that much of `huge`, whatever its minimum."""
    n = triangle([160.0, 160.0], **line)
    n.remove("Generator", "cheap")
    add_unit(n, "huge", bus="a", p_nom=300, p_min_pu=minimum, marginal_cost=10, stand_by_cost=600)
    return n


@pytest.mark.parametrize(
    ("minimum", "hourly"), [(0.2, 600 + 75 * 10 + 85 * 50), (0.4, 160 * 50)], ids=["on", "off"]
)
def test_the_hull_of_a_stranded_unit_becomes_its_schedule(minimum, hourly, route, monkeypatch):
    bounds, tighten = [], search._ScheduleSearch._tighten

    def run(self):
        tighten(self)
        bounds.append(self.state.best_bound)
        self._prove(briefly=False)

    monkeypatch.setattr(search._ScheduleSearch, "run", run)
    result = price(stranded(minimum))
    assert result.schedule_cost.item() == close(2 * hourly)
    assert bounds == [pytest.approx(2 * hourly, rel=1e-3)]
    assert result.hull_upper_bound.item() == close(2 * (150 + 75 * 10 + 85 * 50))


def test_a_line_that_can_be_built_limits_no_unit_to_its_size_in_the_hull(tightened, route):
    """The hull needs a line for 160 MW; `huge` runs only if it also serves the pump's 20."""
    n = stranded(0.6, s_nom_extendable=True, s_nom_max=400, capital_cost=3)
    n.add("Generator", "pump", bus="c", p_nom=50, p_min_pu=-1, p_max_pu=0)
    result = price(n)
    assert result.schedule_cost.item() == close(2 * (600 + 180 * 10) + 3 * 120)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_the_optimum_is_pypsas_on_a_grid_with_outages(seed, tightened, route):
    n = meshed(seed)
    add_unit(n, "huge", bus=f"b{seed % 6}", **HUGE)
    n.generators.loc[n.generators.index.str.startswith("spill"), "p_nom"] = 70.0
    least = secured(n, outages_of(n)).objective
    result = price(n, contingencies=True)
    assert result.schedule_cost.item() == pytest.approx(least, rel=1e-6)
    assert result.schedule_cost * (1 - result.schedule_gap) <= least + 1e-3
    assert tightened


@pytest.mark.filterwarnings("ignore:These snapshots have no objective weighting")
@pytest.mark.parametrize("seed", seeds(12))
def test_the_optimum_is_the_same_with_every_feature_mixed(seed, request):
    market = draw(seed, having=["grid"], lacking=["rolling"])
    bus = [name for component, name, _ in market.components if component == "Bus"][seed % 2]
    market.add("Generator", "huge", bus=bus, committable=True, **HUGE)
    n, options = market.build()
    least = price(n, **options).schedule_cost.item()
    request.getfixturevalue("tightened")
    assert price(n, **options).schedule_cost.item() == pytest.approx(least, rel=1e-6, abs=1e-4)
