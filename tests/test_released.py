"""Files that the first release wrote."""

import runpy
import shutil
import sys
from dataclasses import make_dataclass
from pathlib import Path

import pypsa
import pytest
import xarray as xr
from reference import close, heard, optimum

import pypsa_chp
from pypsa_chp.network.origin import Origin
from pypsa_chp.network.window import Window
from pypsa_chp.options import Options
from pypsa_chp.rolling import job
from pypsa_chp.rolling.checkpoint import run_fingerprints

FOLDER = Path(__file__).parent / "data" / "released"
MADE = runpy.run_path(str(FOLDER / "make.py"))


@pytest.mark.parametrize("name", MADE["RUNS"])
def test_a_checkpoint_resumes(name, tmp_path, monkeypatch):
    file, keywords = MADE["RUNS"][name]
    if "extra_functionality" in keywords and sys.version_info[:2] != (3, 11):
        pytest.skip("a function counts by its bytecode, and that of the fixture is Python 3.11's")
    folder = shutil.copytree(FOLDER / name, tmp_path / name)
    max(folder.glob("*.npz")).unlink()
    priced, price_schemes = [], job.price_schemes
    monkeypatch.setattr(job, "price_schemes", lambda case: priced.append(1) or price_schemes(case))
    result = pypsa_chp.price_rolling(pypsa.Network(FOLDER / file), checkpoint=folder, **keywords)
    assert len(priced) == 1
    for variable, expected in xr.load_dataset(FOLDER / f"{name}.nc").items():
        assert result[variable].values == close(expected)


def test_a_new_option_leaves_a_checkpoints_fingerprint_as_it_is():
    n = pypsa_chp.examples.schiro()
    later = make_dataclass("Later", [("novelty", int, 0)], bases=(Options,), frozen=True)

    def of(options):
        return next(
            run_fingerprints(n, Origin(Window(n, n.snapshots, False)), options, 3, 0, False)
        )

    assert of(later(reserves=())) == of(Options(reserves=())) != of(later(reserves=(), novelty=1))


def test_a_priced_network_is_settled():
    n = pypsa.Network(FOLDER / "priced.nc")
    before = n.buses_t.convex_hull_price.copy()
    result, said = heard(pypsa_chp.price, n)
    assert (result.schedule_source, said) == ("stored", "")
    assert result.schedule_cost.item() == close(optimum(MADE["market"]()).objective)
    assert n.buses_t.convex_hull_price.values == close(before)


@pytest.mark.parametrize("schedule", ["auto", "stored"])
def test_a_rolled_network_is_settled(schedule):
    n = pypsa.Network(FOLDER / "rolled.nc")
    before = n.buses_t.convex_hull_price.copy()
    result, _ = heard(pypsa_chp.price_rolling, n, 3, schedule=schedule)
    assert result.schedule_source == "stored"
    assert result.schedule_cost.item() == close(n.objective)
    assert n.buses_t.convex_hull_price.values == close(before)
