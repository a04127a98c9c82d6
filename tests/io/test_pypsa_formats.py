"""PyPSA's workbooks and HDF5 files, also after a spreadsheet or a stranger has had them."""

import datetime
import pickle
import sys

import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest
import tables

from pypsa_chp import PricingError, PricingWarning, read_market
from pypsa_chp.io.disk import plain_pickle
from pypsa_chp.io.spreadsheets.workbook import write_workbook

pytestmark = pytest.mark.filterwarnings("error::pypsa_chp.PricingWarning", "ignore:Title is more")

NAMES = ["007", "NA", "1e3", "=1+1", "True", "Lünen"]


@pytest.fixture(scope="module")
def network():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-07", periods=2, freq="h"))
    n.add("Bus", ["01", "1"])
    n.add("Link", "2", bus0="01", bus1="1", p_nom=1.125)
    n.add("Load", "1.50", bus="01", p_set=[1.125, 2.375])
    n.add("Generator", NAMES, bus="01", carrier="None", p_nom=1.125, committable=[True, False] * 3)
    n.add("Generator", "08", bus="1", p_nom=10, marginal_cost={0: 0, 0.5: 3.5, 1: 4})
    n.add("StorageUnit", "dam", bus="1", efficiency_dispatch=[0.5, 0.75])
    n.generators_t.marginal_cost_quadratic["007"] = [0.5, 0.25]
    n.add("GlobalConstraint", "co2", sense="<=", constant=5)
    n.meta = {"study": {"year": 2030}}
    return n


@pytest.fixture(scope="module")
def workbook(network, tmp_path_factory):
    path = tmp_path_factory.mktemp("workbook") / "day.xlsx"
    with pytest.warns(UserWarning, match="31 characters"):
        network.export_to_excel(path)
    return path


def assert_same(found, expected):
    assert found.meta == expected.meta
    pd.testing.assert_frame_equal(
        found.snapshot_weightings, expected.snapshot_weightings, check_freq=False
    )
    for c in expected.components:
        other = found.components[c.name]
        pd.testing.assert_frame_equal(other.static, c.static, check_dtype=False, check_like=True)
        for own, theirs in ((c.dynamic, other.dynamic), (c.piecewise, other.piecewise)):
            for attribute, table in own.items():
                assert theirs[attribute].to_dict("list") == table.to_dict("list"), attribute


@pytest.mark.needs_pypsa("1.4")
def test_a_workbook_keeps_every_name_and_number(network, workbook):
    assert_same(read_market(workbook)[0], network)


@pytest.mark.parametrize(
    "export", ["export_to_hdf5", pytest.param("export_to_csv_folder", marks=pytest.mark.slow)]
)
@pytest.mark.needs_pypsa("1.3")
def test_the_other_formats_keep_them_too(network, tmp_path, export):
    getattr(network, export)(tmp_path / "day")
    assert_same(read_market(tmp_path / "day")[0], network)


def edited(workbook, folder, edit):
    book = openpyxl.load_workbook(workbook)
    edit(book)
    book.save(folder / "edited.xlsx")
    return folder / "edited.xlsx"


@pytest.mark.slow
def test_a_workbook_may_be_tidied_by_hand(network, workbook, tmp_path):
    def edit(book):
        book.create_sheet("Sheet1")
        book["generators-marginal_cost_quadratic"].title = "generators-marginal_cost_quadra"
        book["snapshots"]["B3"] = datetime.datetime(2030, 1, 7, 0, 59, 59, 997000)
        book["loads-p_set"]["B3"] = "2,3750"
        book["generators"].insert_rows(1, 2)
        book["generators"]["A1"] = "Winter study"
        book["links"].insert_cols(1)
        book["links"]["Z5000"].number_format = "0.00"

    assert_same(read_market(edited(workbook, tmp_path, edit))[0], network)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("#DIV/0!", "is not a number"),
        ("=1+1", "is not a number"),  # a formula that no spreadsheet has calculated
        (datetime.datetime(2030, 5, 1), "is not a number"),  # what Excel makes of 1.5
        ("1,500", "may have a decimal mark"),
        (None, "needs a number"),
    ],
)
@pytest.mark.slow
def test_a_bad_cell_is_refused_with_its_sheet_and_row(workbook, tmp_path, value, cause):
    path = edited(workbook, tmp_path, lambda book: book["loads-p_set"].__setitem__("B3", value))
    with pytest.raises(PricingError, match=f"sheet 'loads-p_set', row 3.*{cause}"):
        read_market(path)


@pytest.mark.slow
def test_a_written_workbook_has_no_formula_and_loses_no_long_note(network, tmp_path):
    n = network.copy()
    n.meta = {"long": {"values": list(range(10_000))}, "list": [1, 2], "text": "12", "sum": "=A1"}
    with pytest.warns(PricingWarning, match="repair generators-marginal_cost_quadratic"):
        write_workbook(n, tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row}.isdisjoint("fe")
    assert_same(read_market(tmp_path / "out.xlsx")[0], n)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda data: data[:-100], "truncated or damaged workbook"),
        (lambda data: b"\xd0\xcf\x11\xe0" + data, "old format, or has a password"),
    ],
)
def test_a_file_that_is_no_whole_workbook_is_refused(workbook, tmp_path, content, cause):
    (tmp_path / "day.xlsx").write_bytes(content(workbook.read_bytes()))
    with pytest.raises(PricingError, match=cause):
        read_market(tmp_path / "day.xlsx")


class MakesAFile:
    """Creates an empty file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.fixture(scope="module")
def hdf5_bytes(tmp_path_factory):
    n, path = pypsa.Network(), tmp_path_factory.mktemp("hdf5") / "bus.h5"
    n.add("Bus", "town")
    n.export_to_hdf5(path)
    return path.read_bytes()


@pytest.mark.parametrize("place", ["/", "/buses", "/buses/table", "array"])
@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_a_pickle_in_an_hdf5_file_never_runs(hdf5_bytes, tmp_path, place):
    path, witness = tmp_path / "bus.h5", tmp_path / "ran"
    path.write_bytes(hdf5_bytes)
    if place == "array":
        pd.Series([MakesAFile(witness)]).to_hdf(path, key="meta")
    else:
        with tables.open_file(path, "a") as file:
            file.set_node_attr(place, "note", MakesAFile(witness))
    witness.unlink(missing_ok=True)
    with pytest.raises(PricingError, match="pickled Python object"):
        read_market(path)
    assert not witness.exists()
    assert tables.attributeset.pickle is tables.atom.pickle is pickle


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_plain_data_is_unpickled(protocol):
    data = {"columns": [(1, ["a", np.int64(3), np.float64(0.5), np.str_("ü")])], "name": None}
    assert plain_pickle.loads(pickle.dumps(data, protocol)) == data


def test_an_hdf5_file_that_cannot_be_read_says_why(hdf5_bytes, tmp_path, monkeypatch):
    path = tmp_path / "bus.h5"
    path.write_bytes(hdf5_bytes[:-500])
    with pytest.raises(PricingError, match="truncated or damaged HDF5"):
        read_market(path)
    pd.Series([1.0]).to_hdf(path, key="wind", mode="w")
    with pytest.raises(PricingError, match="not a PyPSA network"):
        read_market(path)
    with tables.open_file(path, "a") as file:
        file.create_soft_link("/", "buses", "/wind")
    with pytest.raises(PricingError, match="holds a link"):
        read_market(path)
    monkeypatch.setitem(sys.modules, "tables", None)
    with pytest.raises(PricingError, match="pip install tables"):
        read_market(path)
