"""Files of PyPSA 0.30 cost what that version found, also through the Snakemake rule."""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from reference import close, heard, price

import pypsa_chp

ROOT = Path(__file__).parents[2]
FILES = ROOT / "tests" / "data" / "pypsa-0.30"
COSTS = json.loads((FILES / "costs.json").read_text())


@pytest.mark.parametrize("name", ["market.nc", "market", "market.h5.gz", "solved.nc"])
def test_what_it_ignored_is_cleared(name, tmp_path):
    path = FILES / name
    if path.suffix == ".gz":
        (path := tmp_path / path.stem).write_bytes(gzip.decompress((FILES / name).read_bytes()))
    (n, options), text = heard(pypsa_chp.read_market, path)
    assert "ignored the static p_set of generators" in text
    result = price(n, **options)
    assert result.schedule_cost.item() == close(COSTS["market"])
    assert result.schedule_source == ("stored" if name == "solved.nc" else "solved")


def test_a_file_from_before_0_30_keeps_its_values_with_a_warning(tmp_path):
    table = shutil.copytree(FILES / "market", tmp_path / "market") / "network.csv"
    table.write_text(table.read_text().replace("0.30.3", "0.26.3"))
    (n, _), text = heard(pypsa_chp.read_market, table.parent)
    assert "is from PyPSA 0.26.3, and is priced as the installed PyPSA reads it" in text
    assert n.generators["p_set"].notna().any()


def test_storage_cycles_in_each_period():
    n, _ = pypsa_chp.read_market(FILES / "periods.nc")
    result = price(n, multi_investment_periods=True)
    assert result.schedule_cost.item() == close(COSTS["periods"])


@pytest.mark.slow
def test_the_snakemake_rule_prices_an_exported_network(tmp_path):
    pytest.importorskip("snakemake")
    (networks := tmp_path / "results" / "networks").mkdir(parents=True)
    shutil.copy(FILES / "market.nc", networks)
    workflow = ["--snakefile", ROOT / "examples" / "snakemake" / "Snakefile", "--cores", "1"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, "-m", "snakemake", "results/prices/market.nc", *workflow]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    result = pypsa_chp.open_result(tmp_path / "results" / "prices" / "market.nc")
    assert result.schedule_cost.item() == close(COSTS["market"])
    assert (tmp_path / "results" / "prices" / "market-tables" / "summary.csv").exists()
