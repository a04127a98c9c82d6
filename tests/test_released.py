"""Files that earlier releases wrote."""

import runpy
import shutil
from pathlib import Path

import pypsa
import pytest
import xarray as xr
from reference import Plain, close, heard, optimum

import pypsa_chp
from pypsa_chp import PricingError, pipeline, price, price_rolling

FIRST, SECOND = (Path(__file__).parent / "data" / name for name in ("released", "second-release"))
MADE, MADE_SECOND = (runpy.run_path(str(folder / "make.py")) for folder in (FIRST, SECOND))
COMPARED = ["marginal_price", "total_uplift", "schedule_cost"]
slow = pytest.mark.slow


def some_slow(names, quick):
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_resumes(folder, tmp_path, n, keywords, expected):
    """Take the last window away. Only that one may be written, and the result is as it was."""
    folder = shutil.copytree(folder, tmp_path / "run")
    max(folder.glob("*.npz")).unlink()
    before = contents(folder)
    for _ in range(2):  # the second time, the folder holds windows of both formats
        result = price_rolling(n.copy(), checkpoint=folder, **keywords)
        for variable in COMPARED:
            assert result[variable].values == close(expected[variable])
    written = dict(contents(folder).items() - before.items())
    assert sorted(Path(name).suffix for name in written) == [".json", ".npz"]


@pytest.mark.parametrize("name", some_slow(MADE["RUNS"], []))
def test_a_checkpoint_of_the_first_release_resumes(name, tmp_path):
    file, keywords = MADE["RUNS"][name]
    expected = xr.load_dataset(FIRST / f"{name}.nc")
    assert_resumes(FIRST / name, tmp_path, pypsa.Network(FIRST / file), keywords, expected)


@pytest.mark.parametrize("name", some_slow(MADE_SECOND["RUNS"], ["run-hull"]))
def test_a_checkpoint_of_the_second_release_resumes(name, tmp_path):
    file, keywords = MADE_SECOND["RUNS"][name]
    n, options = MADE_SECOND["read"](file)
    expected = pypsa_chp.open_result(SECOND / f"{name}-result.nc")
    assert_resumes(SECOND / name, tmp_path, n, options | keywords, expected)


EDITS = {
    "a cheaper start": ("idle", "start_up_cost", 1),
    "a dearer offer": ("gas", "marginal_cost", 46),
    "a smaller unit": ("coal", "p_nom", 70),
}


@pytest.mark.parametrize("edit", some_slow(EDITS, ["a cheaper start"]))
def test_a_released_checkpoint_of_another_market_is_refused_and_left_as_it_was(edit, tmp_path):
    folder = shutil.copytree(SECOND / "run-secure", tmp_path / "run")
    n, _ = MADE_SECOND["read"]("fresh")
    unit, attribute, value = EDITS[edit]
    n.generators.loc[unit, attribute] = value
    with pytest.raises(PricingError, match="other inputs"):
        price_rolling(n, checkpoint=folder, **MADE_SECOND["RUNS"]["run-secure"][1])
    assert contents(folder) == contents(SECOND / "run-secure")


@pytest.mark.needs_pypsa("1.4")  # an earlier HiGHS finds other, equally optimal prices
def test_a_priced_network_is_settled():
    n = pypsa.Network(FIRST / "priced.nc")
    before = n.buses_t.convex_hull_price.copy()
    result, said = heard(price, n)
    assert (result.schedule_source, said) == ("stored", "")
    assert result.schedule_cost.item() == close(optimum(MADE["market"]()).objective)
    assert n.buses_t.convex_hull_price.values == close(before)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["auto", "stored"])
def test_a_rolled_network_is_settled(schedule):
    n = pypsa.Network(FIRST / "rolled.nc")
    before = n.buses_t.convex_hull_price.copy()
    result, _ = heard(price_rolling, n, 3, schedule=schedule)
    assert result.schedule_source == "stored"
    assert result.schedule_cost.item() == close(n.objective)
    assert n.buses_t.convex_hull_price.values == close(before)


@pytest.mark.parametrize("name", some_slow(MADE_SECOND["NETWORKS"], ["priced"]))
def test_a_network_with_a_record_of_format_1_is_settled_as_it_was(name):
    _, call, keywords = MADE_SECOND["NETWORKS"][name]
    n, options = MADE_SECOND["read"](name)
    result, said = heard(call, n, **options, **keywords)
    assert (result.schedule_source, said) == ("stored", "")
    expected = pypsa_chp.open_result(SECOND / f"{name}-result.nc")
    for variable in ("dispatch", "schedule_cost"):
        assert result[variable].values == close(expected[variable])
    assert result.dual_value.sel(scheme="chp").item() == close(
        expected.dual_value.sel(scheme="chp")
    )
    assert len(expected.chp.summary()) == expected.sizes["scheme"]


@pytest.mark.slow
def test_a_record_of_format_1_hides_no_edit():
    n, fresh = (MADE_SECOND["read"](name)[0] for name in ("priced", "fresh"))
    for network in (n, fresh):
        network.generators.loc["idle", "start_up_cost"] = 1
    assert Plain(fresh).optimum() < n.objective - 1
    assert price(n).schedule_cost.item() == close(Plain(fresh).optimum())


def test_a_large_market_with_a_record_of_format_1_is_settled_without_a_search(monkeypatch):
    monkeypatch.setattr("pypsa_chp.verification.SMALL", 0)
    monkeypatch.delattr(pipeline, "find_schedule")
    assert price(MADE_SECOND["read"]("priced")[0]).schedule_source == "stored"


@pytest.mark.slow
def test_a_day_follows_on_from_one_with_a_record_of_format_1():
    n, fresh = (MADE_SECOND["read"](name)[0] for name in ("window", "fresh"))
    price(fresh, fresh.snapshots[:3])
    costs = [price(each, n.snapshots[3:]).schedule_cost.item() for each in (n, fresh)]
    assert costs[0] == close(costs[1])
    assert [solve["market"] is None for solve in n.meta["pypsa_chp"]["solves"]] == [True, False]
