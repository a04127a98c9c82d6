"""PyPSA's statistics at the prices of any scheme."""

import pytest
from reference import close, heard, reloaded
from towns import plant, town, unit

from pypsa_chp import PricingError, open_result, price


def market():
    """Coal sets an LMP of 20 in both hours. Its stand-by cost adds 100 / 50 to the hull price."""
    return town([30, 40], coal=unit(50, 20, stand_by_cost=100), oil=plant(50, 90))


@pytest.fixture(scope="module")
def priced():
    n = market()
    return n, price(n)


def revenue(n):
    return n.statistics.revenue(components=["Generator"]).sum()


def test_statistics_follow_the_scheme_that_is_assigned(priced, tmp_path):
    priced[1].to_netcdf(tmp_path / "result.nc")
    n, result = reloaded(priced[0], tmp_path), open_result(tmp_path / "result.nc")
    for scheme, expected in (("chp", 70 * 22), ("lmp", 70 * 20)):
        assert not heard(result.chp.assign, n, scheme)[1]
        assert revenue(n) == close(expected)
    result.isel(snapshot=[1]).chp.assign(n, "chp")
    assert revenue(n) == close(30 * 20 + 40 * 22)
    assert price(n).schedule_source == "stored"


def test_a_network_without_the_schedule_earns_a_warning(priced):
    n = market()
    assert "Generator/coal" in heard(priced[1].chp.assign, n, "chp")[1]
    assert n.buses_t.marginal_price["b"].tolist() == close([22, 22])


def test_another_network_or_scheme_is_refused_and_nothing_is_written(priced):
    n = town([30], coal=plant(50, 20))
    for network, scheme, cause in (
        (n, "chp", "snapshots that the network lacks: 1"),
        (n, "aic", "no scheme 'aic'"),
        ("day.nc", "chp", "not str"),
    ):
        with pytest.raises(PricingError, match=cause):
            priced[1].chp.assign(network, scheme)
    assert n.buses_t.marginal_price.empty
