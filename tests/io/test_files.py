"""Reading networks as users save them, and writing files whole."""

import shutil

import netCDF4
import pandas as pd
import pypsa
import pytest
import xarray as xr

from pypsa_chp import examples
from pypsa_chp.errors import PricingError, PricingWarning
from pypsa_chp.io.disk import atomic, limits
from pypsa_chp.io.network import read_network
from pypsa_chp.io.spreadsheets.sheet import read_sheet

TABLES = {
    "buses.csv": "name\nKöln\n",
    "snapshots.csv": (
        ",snapshot,objective,stores,generators\n"
        "0,2030-01-12 23:00,0.5,1,1\n"
        "1,2030-01-13 00:00,2,1,1\n"
    ),
    "generators.csv": (
        "name,bus,p_nom,marginal_cost,committable,min_up_time\n"
        "coal,Köln,1200.5,20.25,True,3\n"
        "wind,Köln,80,0,False,0\n"
    ),
    "loads.csv": "name,bus\ntown,Köln\n",
    "loads-p_set.csv": ",town\n0,1.234\n1,900.5\n",
}


def write_folder(folder, change=lambda text: text, encoding="utf-8", **replaced):
    tables = TABLES | {f"{name}.csv": text for name, text in replaced.items()}
    for name, text in tables.items():
        (folder / name).write_bytes(change(text).encode(encoding))
    return folder


def german(text):
    text = text.replace(",", ";").replace(".", ",")
    text = text.replace("2030-01-12", "12.01.2030").replace("2030-01-13", "13.01.2030")
    return text.replace("True", "WAHR").replace("False", "FALSCH").replace("\n", "\r\n")


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        pytest.param(lambda text: text, "utf-8", id="plain"),
        pytest.param(german, "utf-8-sig", id="german spreadsheet"),
        pytest.param(lambda text: text.replace(",", "\t"), "utf-16", id="unicode text"),
        pytest.param(
            lambda text: text.replace(",", " , ").replace("p_nom", "P nom").replace("\n", ",\r\r"),
            "utf-16-be",
            id="typed by hand",
        ),
    ],
)
def test_csv_folder_gives_the_same_network_however_it_was_saved(tmp_path, change, encoding):
    n = read_network(write_folder(tmp_path, change, encoding))
    assert n.generators.bus.to_dict() == {"coal": "Köln", "wind": "Köln"}
    assert n.generators.p_nom.tolist() == [1200.5, 80]
    assert n.generators.marginal_cost.tolist() == [20.25, 0]
    assert n.generators.committable.tolist() == [True, False]
    assert n.generators.min_up_time.tolist() == [3, 0]
    assert n.loads_t.p_set["town"].tolist() == [1.234, 900.5]
    assert n.snapshot_weightings.objective.tolist() == [0.5, 2]
    assert list(n.snapshots) == [pd.Timestamp(2030, 1, 12, 23), pd.Timestamp(2030, 1, 13)]


@pytest.mark.filterwarnings("error::pypsa_chp.errors.PricingWarning")
@pytest.mark.needs_pypsa("1.3")
def test_what_pypsa_exports_is_read_as_pypsa_reads_it(tmp_path):
    n = examples.miso_ramping()
    n.add("Generator", "curve", bus="bus", p_nom=10, marginal_cost={0: 0, 0.5: 3.5, 1: 4})
    n.add("Bus", "heat")
    n.add("Link", "plant", bus0="bus", bus1="heat", bus2="heat", efficiency2=0.25)
    n.meta["note"] = "Köln"
    n.export_to_csv_folder(tmp_path)
    with pypsa.option_context("general.allow_network_requests", False):
        assert read_network(tmp_path).equals(pypsa.Network(tmp_path))


@pytest.mark.parametrize(
    ("table", "text", "cause"),
    [
        ("loads-p_set", ",town\n1,900.5\n0,1.5\n", "line 2.*does not match that row"),
        ("loads-p_set", ",town\n0,1.5\n", "has 1 rows"),
        ("loads-p_set", ",town\n0,1.5\n1,\n", "line 3.*needs a number"),
        ("loads-p_set", ",Town\n0,1\n1,2\n", "'Town' is not a name in loads.csv"),
        ("generators", "name,bus,committable\ncoal,Köln,no\n", "'no' is neither True nor False"),
        ("generators", "name,bus,min_up_time\ncoal,Köln,1.5\n", "'1.5' is not a whole number"),
        ("generators", "name,bus,p_nom (MW)\ncoal,Köln,1\n", "Name the column 'p_nom'"),
        ("generators", "name,bus\ncoal,Bonn\n", "'Bonn' is not a bus"),
        ("generators", "name,bus\ncoal,Köln\ncoal,Köln\n", "repeats the name 'coal'"),
        ("snapshots", ",snapshot\n0,47490.5\n1,47490.75\n", "date serial number"),
    ],
)
def test_what_pypsa_would_misread_is_refused_with_its_cause(tmp_path, table, text, cause):
    with pytest.raises(PricingError, match=f"{table}.csv.*{cause}"):
        read_network(write_folder(tmp_path, **{table: text}))


def test_a_mistyped_column_and_a_stray_table_are_pointed_out(tmp_path):
    write_folder(tmp_path, generators="name,bus,marginal_costs\ncoal,Köln,5\n", load="name\nx\n")
    with pytest.warns(PricingWarning) as caught:
        read_network(tmp_path)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "meant as 'marginal_cost'" in messages
    assert "ignores, load.csv" in messages


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Winter study,,,,,\n,,,,,\n" + text,
        lambda text: "Winter study\nDraft of May\n" + text,
        lambda text: "Winter, 2030;;;\n" + text.replace(",", ";").replace("1.234", "1.2340"),
        lambda text: "".join(f",,{line}\n" for line in text.splitlines()),
        lambda text: "Winter study\n" + "".join(f",{line}\n" for line in text.splitlines()),
        lambda text: "".join(f",{line}\n" for line in ["Winter study", *text.splitlines()]),
    ],
)
def test_a_title_and_an_empty_margin_are_passed_over(tmp_path, change):
    for name in ("plain", "titled"):
        (tmp_path / name).mkdir()
    plain = read_network(write_folder(tmp_path / "plain"))
    assert read_network(write_folder(tmp_path / "titled", change)).equals(plain)


@pytest.mark.parametrize(
    ("table", "text", "cause"),
    [
        ("generators", "Fleet,,\nunit,bus,p_nom\ncoal,Köln,5\n", "line 1.*is a title"),
        ("generators", "name,bus\n,Köln\n,Köln\n", "column of names is empty in all 2 rows"),
        ("loads-p_set", ",town\n,0\n,1\n", "no column of snapshots before 'town'"),
    ],
)
def test_a_header_that_cannot_be_found_is_named_as_the_cause(tmp_path, table, text, cause):
    with pytest.raises(PricingError, match=cause):
        read_network(write_folder(tmp_path, **{table: text}))


def test_a_capacity_that_becomes_zero_is_pointed_at(tmp_path):
    text = "name,bus,p_nom,p_nom_extendable,marginal_cost\n"
    text += "coal,Köln,,0,5\nnew,Köln,,1,NaN\ngas,Köln,NaN,0,\n"
    with pytest.warns(PricingWarning) as caught:
        n = read_network(write_folder(tmp_path, generators=text))
    assert [str(w.message).split("csv, ")[1] for w in caught if w.category is PricingWarning] == [
        "line 2, column 'p_nom': the empty cell of 'coal' is read as 0. The same in line 4.",
        "line 3, column 'marginal_cost': 'NaN' of 'new' is read as 0. The same in line 4.",
    ]
    assert n.generators.p_nom.tolist() == [0, 0, 0]
    assert n.generators.marginal_cost.tolist() == [5, 0, 0]


def sheet_of(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return read_sheet(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name;p\na;1,500\nb;20\n", "may have a decimal mark or a thousands separator"),
        ("name;p\na;1.500\nb;20\n", "may have a decimal mark or a thousands separator"),
        ('name,p\na,"1,500"\nb,20\n', "may have a decimal mark or a thousands separator"),
        ('name,p\na,"2,5"\nb,1.500\n', "line 3.*may have a decimal mark"),
        ("name;p\na;1200,5\nb;1.500\n", "line 3.*may have a decimal mark"),
        ("name;p\na;2,5\nb;1.5\n", "line 3.*'1.5' has a decimal comma or a thousands"),
        ("name;p\na;1.234,5\nb;1,234.5\n", "line 3.*thousands separator"),
        ("name;p\na;1.23,5\n", "thousands separator"),
        ("name;p\na;12 34\n", "thousands separator"),
        ("name,p\na,2,5\n", "decimal commas"),
        ("name,p\na,#DIV/0!\n", "is not a number"),
        ('name,p\n"a,1\nb,2\n', "quotation mark"),
        ("name,p\na,1\nb", "truncated"),
        ("\n", "is empty"),
    ],
)
def test_a_doubtful_number_is_never_guessed(tmp_path, text, cause):
    with pytest.raises(PricingError, match=cause):
        sheet_of(tmp_path, text).normalise_numbers([1])


def test_columns_are_split_at_the_separator_and_not_at_commas_in_names(tmp_path):
    sheet = sheet_of(tmp_path, ";Essen, north;Essen, south\n0;1,5;2,500\n")
    sheet.normalise_numbers([1, 2])
    assert sheet.rows == [["", "Essen, north", "Essen, south"], ["0", "1.5", "2.500"]]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ("1.234,5;1.500;-2.000.000", [1234.5, 1500, -2e6]),
        ("1,500;20.25;1.500", [1500, 20.25, 1.5]),
        ("1,200,000;1,500;7", [1.2e6, 1500, 7]),
        ("1 234,5;1\u202f500;2\u00a0000", [1234.5, 1500, 2000]),
        ("1'234.5;1'500;0.125", [1234.5, 1500, 0.125]),
        ("0,125;1,500;1,5E+03", [0.125, 1.5, 1500]),
    ],
)
def test_thousands_separators_are_read_where_the_table_shows_its_decimal_mark(
    tmp_path, cells, numbers
):
    sheet = sheet_of(tmp_path, f"name;a;b;c\nx;{cells}\n")
    sheet.normalise_numbers([1, 2, 3])
    assert list(map(float, sheet.rows[1][1:])) == numbers


def test_points_between_thousands_earn_a_warning_without_a_decimal_comma(tmp_path):
    sheet = sheet_of(tmp_path, "name;p\na;12.345.678\n")
    with pytest.warns(PricingWarning, match="'12.345.678' is read as a whole number"):
        sheet.normalise_numbers([1])
    assert sheet.column(1) == ["12345678"]


def test_windows_1252_is_read_and_damaged_unicode_is_not(tmp_path):
    with pytest.warns(PricingWarning, match="Windows-1252. If 'Köln'"):
        assert sheet_of(tmp_path, "name\nKöln\n5 €\n", "cp1252").column(0) == ["Köln", "5 €"]
    (tmp_path / "mixed.csv").write_bytes("name\nKöln\n".encode() + "Lünen\n".encode("cp1252"))
    with pytest.raises(PricingError, match=r"line 3: byte 0xFC.*UTF-8"):
        read_sheet(tmp_path / "mixed.csv")


def test_dates_with_slashes_are_read_only_when_day_and_month_can_be_told_apart(tmp_path):
    for dates in ("1/12/2030\n1/13/2030", "12/01/2030\n13/01/2030"):
        sheet = sheet_of(tmp_path, f"snapshot\n{dates}")
        sheet.normalise_dates(0)
        assert sheet.column(0) == ["2030-01-12 00:00:00", "2030-01-13 00:00:00"]
    with pytest.raises(PricingError, match="cannot be told apart"):
        sheet_of(tmp_path, "snapshot\n07/01/2030 10:00").normalise_dates(0)


@pytest.fixture(scope="module")
def network_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("network") / "miso.nc"
    examples.miso_ramping().export_to_netcdf(path)
    return path


def test_content_decides_the_format_and_not_the_extension(network_file, tmp_path):
    n = read_network(shutil.copy(network_file, tmp_path / "miso.dat"))
    assert n.loads_t.p_set["load"].tolist() == [70, 100, 170]


def test_a_truncated_classic_file_is_not_padded_with_zeros(tmp_path):
    path = tmp_path / "classic.nc"
    demand = {"loads_t_p_set": ("snapshots", [1.0] * 100)}
    xr.Dataset(demand, {"buses_i": ["a"]}).to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(PricingError, match="truncated"):
        read_network(path)


def test_a_small_file_that_declares_huge_arrays_is_refused_unread(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("buses_i", 10**11)
        file.createVariable("buses_i", "f8", ["buses_i"], chunksizes=[1024])
    with pytest.raises(PricingError, match="holds 800,000 MB, and the limit"):
        read_network(tmp_path / "huge.nc")


def test_size_limits_apply_to_every_format(network_file, tmp_path, monkeypatch):
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(limits.JSON_BYTES + 1)
    with pytest.raises(PricingError, match="limit for a JSON file is 100 MB"):
        read_network(tmp_path / "big.json")
    monkeypatch.setattr(limits, "CSV_FOLDER_BYTES", 10)
    with pytest.raises(PricingError, match="limit for a CSV folder"):
        read_network(write_folder(tmp_path))
    monkeypatch.setattr(limits, "COMPONENT_SNAPSHOTS", 10)
    with pytest.raises(PricingError, match="6 components and 3 snapshots"):
        read_network(network_file)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_failed_write_keeps_the_old_files_and_leaves_no_draft(tmp_path, failure):
    old = tmp_path / "old.txt"
    old.write_text("old")
    expected = (KeyboardInterrupt, PricingError)
    with pytest.raises(expected), atomic.new_file(old) as draft:
        draft.write_text("half")
        raise failure
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(expected), atomic.new_files(folder) as drafts:
            (drafts / "old.txt").write_text("half")
            raise failure
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


def test_replacing_a_file_keeps_its_permissions_and_links_to_it(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with atomic.new_file(link) as draft:
        draft.write_text("new")
    assert link.is_symlink()
    assert real.read_text() == "new"
    assert real.stat().st_mode & 0o777 == 0o640
