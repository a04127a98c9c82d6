"""A copy of a file's network is priced as the file says, or refused."""

import json

import pypsa
import pytest
from reference import close
from test_pglib import INSTANCE, save
from test_ucjl_code import ELIGIBLE, cost, instance, market, slow, thermal

from pypsa_chp import PricingError, PricingWarning, read_market

pytestmark = pytest.mark.filterwarnings("ignore::pypsa_chp.PricingWarning")


def merged(n):
    empty = pypsa.Network()
    empty.set_snapshots(n.snapshots)
    empty.snapshot_weightings = n.snapshot_weightings
    return empty.merge(n)


def clustered(n):
    """PyPSA clusters only a network with lines, so this adds one."""
    n = n.copy()
    n.add("Bus", "far", **n.buses.iloc[0])
    n.add("Line", "tie", bus0=n.buses.index[0], bus1="far", x=1)
    return n.cluster.spatial.cluster_by_busmap(n.buses.index.to_series())


COPIES = {
    "snapshots": lambda n: n.copy(snapshots=n.snapshots),
    "slice": lambda n: n.slice_network(buses=n.buses.index),
    "merge": merged,
    "cluster": clustered,
}


def curved(folder):
    """Each hour of 80 MW costs 500 + 30 * 20."""
    unit = thermal([0, 50, 100], [0, 500, 1500], 5, 80, ELIGIBLE)
    return market(instance([80, 80], {"g": unit}, [5, 5]), folder)[0]


def test_cost_curve_outlives_a_copy_of_some_snapshots(tmp_path):
    n = curved(tmp_path)
    first = n.copy(snapshots=n.snapshots[:1])
    with pytest.raises(PricingError, match=r"'g': the cost curve .* price\(n, snapshots\)"):
        cost(first)
    first.c.generators.piecewise["marginal_cost"] = n.c.generators.piecewise["marginal_cost"]
    assert cost(first) == close(500 + 30 * 20)


@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("reader", [slow("ucjl"), "pglib"])
def test_a_copy_without_its_curves_is_refused(tmp_path, reader, copy):
    n = curved(tmp_path) if reader == "ucjl" else read_market(save(tmp_path, INSTANCE))[0]
    with pytest.raises(PricingError, match="cost curve from the file is gone"):
        cost(copy(n))


@pytest.mark.slow
def test_a_curve_may_be_replaced_on_purpose(tmp_path):
    n = curved(tmp_path).copy(snapshots=[0])
    n.generators.loc["g", "marginal_cost"] = 7
    with pytest.warns(PricingWarning, match="marginal_cost is the whole offer"):
        assert cost(n, assign=False) == close(80 * 7)
    n.generators.loc["g", ["marginal_cost", "has_cost_curve"]] = 0
    assert cost(n) == close(0)


@pytest.mark.parametrize("kind", ["slice", slow("merge"), slow("cluster")])
def test_a_saved_copy_without_its_reserves_is_refused(tmp_path, kind):
    n = curved(tmp_path)
    part = COPIES[kind](n)
    part.export_to_netcdf(tmp_path / "part.nc")
    with pytest.raises(PricingError, match=r"ucjl:case are gone from n\.meta"):
        read_market(tmp_path / "part.nc")
    part.meta = n.meta
    part.export_to_netcdf(tmp_path / "part.nc")
    assert read_market(tmp_path / "part.nc")[1]["reserves"][0].name == "r"


def test_a_merge_of_two_files_loses_nothing_unnoticed(tmp_path):
    def area(name):
        more = {"Bus": name, "Commitment status": [True, False]}
        content = instance([50, 50], {name: thermal([0, 100], [0, 1000], 5, 50, more)})
        content["Buses"] = {name: content["Buses"]["b"]}
        (tmp_path / name).write_text(json.dumps(content))
        return read_market(tmp_path / name)

    (east, options), (west, _) = area("east"), area("west")
    both = east.merge(west, components_to_skip=["Carrier"])
    with pytest.raises(PricingError, match="'west': the series of fixed_status"):
        cost(both, **options)
    both.generators_t["fixed_status"]["west"] = west.generators_t["fixed_status"]["west"]
    assert cost(both, assign=False, **options) == close(2 * (500 + 50 * 1000))
    both.export_to_netcdf(tmp_path / "both.nc")
    with pytest.raises(PricingError, match="ucjl:west are gone"):
        read_market(tmp_path / "both.nc")


@pytest.mark.slow
def test_buses_may_be_added_to_a_files_network(tmp_path):
    n = curved(tmp_path)
    n.add("Bus", "new")
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "tables")
    for path in ("n.nc", "tables"):
        assert set(read_market(tmp_path / path)[1]) == {"reserves"}
