"""The order of the command's words, its workbooks, and --netting."""

import json
from pathlib import Path

import openpyxl
import pandas as pd
import pypsa
import pytest

import pypsa_chp
from pypsa_chp import PricingError, examples, open_result, read_market
from pypsa_chp.cli import main
from pypsa_chp.cli.arguments import UsageError, parse

OLD_RESULT = Path(__file__).parents[1] / "data" / "second-release" / "priced-result.nc"
PEAKER, CARRIER = "=1+1", "=A1"


@pytest.mark.parametrize(
    "flags",
    [
        "--schemes lmp,chp",
        "--schemes lmp chp",
        "--contingencies",
        "--contingencies ab bc",
        "--ranges",
        "--ranges 2030-01-07 town",
        "--transmission-losses",
        "--transmission-losses 3",
        "--schemes lmp --contingencies ab --ranges 0 town --transmission-losses -q",
    ],
)
@pytest.mark.parametrize("after", ["", "--contingencies cd", "--schemes lmp aic"])
def test_flags_mean_the_same_before_the_network(flags, after, tmp_path, monkeypatch):
    if after and after.split()[0] in flags:
        after = "-v"
    monkeypatch.chdir(tmp_path)
    Path("day.nc").touch()
    expected = parse(f"price day.nc {flags} {after}".split())
    assert expected.source == "day.nc"
    assert parse(f"price {flags} day.nc {after}".split()) == expected


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("price --schemes lmp chp", "required: NETWORK"),
        ("price day.nc --transmission-losses many", "expected a whole number"),
        ("demo --netting week", "'horizon', 'day', 'cycle' or a whole number"),
        ("demo --netting 0", "at least 1"),
        ("demo --netting day --schedule none", "--netting needs a schedule"),
    ],
)
def test_wrong_flags_are_refused(words, cause):
    with pytest.raises(UsageError, match=cause):
        parse(words.split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Price two days in which a unit of 50 MW at 30 first earns 1,000 and then loses 400.

    On the first day a dearer unit sets the LMP to 50. On the second it must stay on at its minimum
    of 20 MW, while the LMP is 10.
    """
    folder = tmp_path_factory.mktemp("outputs")
    n = pypsa.Network()
    n.set_snapshots(pd.to_datetime(["2030-01-07 23:00", "2030-01-08 00:00"]))
    n.add("Bus", "007")
    n.add("Load", "demand", bus="007", p_set=[160, 60])
    n.add("Load", "forgotten", bus="007")
    n.add(
        "Generator", ["base", "dear"], bus="007", carrier=CARRIER, p_nom=100, marginal_cost=[10, 50]
    )
    times = {"committable": True, "min_up_time": 2, "up_time_before": 0}
    n.add("Generator", PEAKER, bus="007", p_nom=50, p_min_pu=0.4, marginal_cost=30, **times)
    n.export_to_netcdf(folder / "day.nc")
    outputs = {"-o": "out.nc", "--report": "out.XLSX", "--network-out": "n.xlsx", "--csv": "csv"}
    words = [word for flag, name in outputs.items() for word in (flag, str(folder / name))]
    assert (
        main(["price", "--netting", "day", *words, "--schemes", "lmp,chp", f"{folder}/day.nc"]) == 0
    )
    return folder


def test_netting_reaches_the_workbook_and_the_csv_tables(folder):
    sheets = pd.read_excel(folder / "out.XLSX", sheet_name=None, index_col=0, engine="openpyxl")
    assert sheets["summary"].at["lmp", "make_whole"] == pytest.approx(400)
    assert sheets["settlement"].loc["lmp", "make_whole"].tolist() == pytest.approx([0, 0, 400])
    assert sheets["marginal_price"].loc["lmp", "007"].tolist() == pytest.approx([50, 10])
    assert sheets["notes"].at["Make-whole", "note"] == "netted over each calendar day"
    assert "'forgotten' has neither" in sheets["notes"].at["Warning", "note"]
    table = pd.read_csv(folder / "csv" / "summary.csv", index_col=0)
    assert table.at["lmp", "make_whole"] == pytest.approx(400)
    assert open_result(folder / "out.nc").make_whole.sel(scheme="lmp").sum() == pytest.approx(0)


@pytest.mark.parametrize(
    ("name", "unit"), [("out.XLSX", f"Generator/{PEAKER}"), ("n.xlsx", PEAKER)]
)
def test_names_stay_text_in_a_workbook(folder, name, unit):
    with (folder / name).open("rb") as file:
        cells = [cell for sheet in openpyxl.load_workbook(file) for row in sheet for cell in row]
    assert {unit, "007", CARRIER} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert "f" not in {cell.data_type for cell in cells}


@pytest.mark.filterwarnings("ignore::pypsa_chp.PricingWarning")
def test_the_networks_workbook_holds_the_schedule_and_the_prices(folder):
    n, _ = read_market(folder / "n.xlsx")
    assert n.generators_t.p[PEAKER].tolist() == pytest.approx([50, 20])
    assert n.buses_t.marginal_price["007"].tolist() == pytest.approx([50, 10])


@pytest.mark.parametrize(
    ("netting", "paid"),
    [("horizon", "0.00"), ("cycle", "0.00"), ("day", "400.00"), ("1", "400.00")],
)
def test_a_saved_result_is_netted_anew(folder, capsys, netting, paid):
    assert main(["report", str(folder / "out.nc"), "--netting", netting]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert ["make-whole", paid] in [line.split()[:2] for line in lines]
    assert any(line.startswith("Make-whole: netted") for line in lines) == (netting != "horizon")


@pytest.mark.slow
def test_netting_reaches_the_report(folder, tmp_path):
    page = tmp_path / "out.html"
    assert main(["report", str(folder / "out.nc"), "--netting=day", "-o", str(page)]) == 0
    assert ">400.00<" in page.read_text("utf-8")


@pytest.mark.slow
def test_a_date_selects_its_day_and_a_network_may_be_hdf5(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    n = examples.miso_ramping()
    load = n.loads_t.p_set.to_numpy()
    n.set_snapshots(pd.date_range("2030-01-07 23:00", periods=3, freq="h"))
    n.loads_t.p_set = pd.DataFrame(load, n.snapshots, n.loads.index)
    n.export_to_excel("day.xlsx")
    words = "price -o out.nc --network-out n.h5 --ranges 2030-01-08 bus day.xlsx"
    assert main(words.split()) == 0
    is_found = open_result("out.nc").price_lower.sel(scheme="chp", bus="bus").notnull()
    assert is_found.to_numpy().tolist() == [False, True, True]
    hull = read_market("n.h5")[0].buses_t["convex_hull_price"]["bus"]
    assert hull.tolist() == pytest.approx([60, 60, 65.6])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("price steps.json --netting day -o out.nc", "needs snapshots that are dates"),
        ("demo -o out.xls", "Name a workbook .xlsx"),
        ("demo --csv out.xlsx", "writes a folder"),
        ("report old.nc --netting cycle --csv tables", "Price the network again"),
    ],
)
def test_an_impossible_output_is_refused_before_any_solve(
    words, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pypsa_chp, "price", lambda *_, **__: pytest.fail("it solved"))
    steps = {"Parameters": {"Time (h)": 2}, "Buses": {"b": {"Load (MW)": 1}}}
    Path("steps.json").write_text(json.dumps(steps))
    Path("old.nc").write_bytes(OLD_RESULT.read_bytes())
    assert main(words.split()) == 1
    assert cause in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"steps.json", "old.nc"}


@pytest.mark.slow
def test_a_netting_that_fails_after_the_solve_loses_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pypsa_chp, "price", lambda *_, **__: open_result(OLD_RESULT))
    assert main(["demo", "--netting", "day", "-o", str(tmp_path / "out.xlsx")]) == 1
    assert "netted over the horizon instead" in capsys.readouterr().err
    notes = pd.read_excel(tmp_path / "out.xlsx", "notes", index_col=0)
    assert notes.at["Make-whole", "note"] == "netted over the horizon"


def test_a_workbook_that_fails_leaves_the_old_file(folder, tmp_path, monkeypatch):
    def save_half(self, path):
        path.write_text("half")
        raise PricingError("stopped here")

    monkeypatch.setattr(openpyxl.Workbook, "save", save_half)
    (tmp_path / "out.xlsx").write_text("old")
    assert main(["report", str(folder / "out.nc"), "-o", str(tmp_path / "out.xlsx")]) == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
