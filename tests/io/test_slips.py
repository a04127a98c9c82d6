"""A slip that changes the market earns a warning that names it."""

import numpy as np
import pytest

from pypsa_chp import PricingWarning, price, read_market
from pypsa_chp.network.data.pitfalls import warn_of_pitfalls
from pypsa_chp.network.window import Window

pytestmark = pytest.mark.filterwarnings("error::pypsa_chp.PricingWarning")

TRIANGLE = {
    "buses": "name,v_nom,carrier\nnorth,380,AC\nsouth,380,AC\nmid,380,AC\n",
    "lines": "name,bus0,bus1,x,r,s_nom\na,north,south,0.1,0.01,60\n"
    "b,north,mid,0.1,0.001,200\nc,mid,south,0.1,0.001,200\n",
    "loads": "name,bus,p_set\ncity,south,120\n",
    "generators": "name,bus,p_nom,marginal_cost\ncoal,north,200,25\ngas,south,200,60\n",
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def read(folder, **tables):
    for name, text in (TRIANGLE | tables).items():
        (folder / f"{name}.csv").write_text(text, "utf-8")
    return read_market(folder)[0]


def changed(table, old, new):
    return {table: TRIANGLE[table].replace(old, new, 1)}


def units(columns, coal, gas, **series):
    text = f"name,bus,p_nom,{columns}\ncoal,north,200,{coal}\ngas,south,200,{gas}\n"
    return {"generators": text} | {f"generators-{a}": text for a, text in series.items()}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed("generators", ",60", ","), "line 3, column 'marginal_cost'.*'gas' is read as 0"),
        (changed("buses", "mid,380", "mid,"), "'v_nom'.*'mid' is read as 1"),
        (units("committable", "True", ""), "'committable'.*'gas' is read as False"),
        (
            {"loads": "name,bus\ncity,south\ntown,north\n", "loads-p_set": ",city\n0,120\n"},
            "Load 'town' has neither a p_set nor a column",
        ),
        slow(changed("loads", "120", ""), "'p_set'.*'city' is read as 0"),
        slow(changed("lines", "0.1,", ","), "'x'.*'a' is read as 0"),
        slow(units("committable,start_up_cost", "1,", "1,5"), "'start_up_cost'.*'coal'"),
        slow(units("start_up_cost", "9", "5"), "no column 'committable', so start_up_cost"),
        slow(units("carrier", "wind", "wind", p_max_pu=",coal\n0,0.5\n"), "'gas' has no column"),
        slow(units("carrier", "", "", marginal_cost=",coal\n0,25\n"), "its marginal_cost is 0"),
        slow({"generators-p_max": ",coal\n0,0.5\n"}, "Is it meant as 'p_max_pu'"),
        slow({"global_constraints": "name,sense,constant\nco2,,5\n"}, "'sense'.*is read as =="),
        slow({"snapshots": "snapshot,objective\nnow,3\n"}, "no weighting 'stores', 'generators'"),
    ],
)
def test_a_gap_in_a_table_is_named(tmp_path, tables, message):
    with pytest.warns(PricingWarning, match=message):
        read(tmp_path, **tables)


def test_a_gap_that_changes_nothing_is_passed_over(tmp_path):
    columns = "marginal_cost,committable,start_up_cost,active"
    n = read(tmp_path, **units(columns, "25,True,5,True", ",False,,", marginal_cost=",gas\n0,9\n"))
    assert n.generators.active.tolist() == [True, True]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed("buses", "AC", "ac"), "Bus 'north' has the carrier 'ac'"),
        slow(changed("buses", "AC", "electricity"), "'electricity'.*by resistance"),
        slow(changed("buses", "mid,380", "mid,1"), "Bus 'mid' has the default v_nom"),
        slow(
            {"global_constraints": "name,type,constant\nco2,Primary energy,5\n"},
            "'co2' has the type 'Primary energy'.*meant as 'primary_energy'",
        ),
    ],
)
def test_a_slip_that_the_network_shows_is_named_when_it_is_priced(tmp_path, tables, message):
    n = read(tmp_path, **tables)
    with pytest.warns(PricingWarning, match=message):
        warn_of_pitfalls(Window(n, n.snapshots), has_losses=False, rolling=False)


def test_snapshots_with_only_some_weightings_are_priced(tmp_path):
    """The direct line takes two thirds of coal's output, which it thus holds to 90 MW."""
    n = read(tmp_path, snapshots="snapshot,objective,stores\n2030-01-07 00:00,1,1\n")
    assert price(n).schedule_cost.item() == pytest.approx(90 * 25 + 30 * 60)


@pytest.mark.slow
@pytest.mark.parametrize("export", ["export_to_netcdf", "export_to_hdf5"])
def test_a_gap_in_a_binary_file_is_named(tmp_path, export):
    n = read(tmp_path)
    n.generators.loc["gas", ["marginal_cost", "start_up_cost"]] = np.nan
    n.loads["p_set"] = 0.0
    getattr(n, export)(tmp_path / "day")
    with pytest.warns(PricingWarning) as caught:
        read_market(tmp_path / "day")
    first, second = (str(w.message) for w in caught if w.category is PricingWarning)
    assert first.endswith("marginal_cost is NaN for Generator 'gas', and is read as 0.")
    assert "Load 'city' has neither" in second


def test_columns_that_pypsa_does_not_define_follow_the_tables_notation(tmp_path):
    lines = "name;bus0;bus1;x;s_emergency;overload_cost;one_way;version\n"
    lines += "a;north;south;0,1;1.500;2,5;WAHR;1.2\n"
    line = read(tmp_path, lines=lines).lines.loc["a"]
    assert line[["s_emergency", "overload_cost", "one_way", "version"]].tolist() == [
        1500,
        2.5,
        True,
        1.2,
    ]
