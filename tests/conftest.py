import gc
import logging
import os
import re
from importlib.metadata import version

import pytest
from packaging.version import Version

# PyPSA otherwise looks online for a newer release whenever it reads a file.
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"

TOO_OLD = re.compile(r"(Price it with|or use) PyPSA 1\.\d or later")

for name in ("pypsa", "linopy"):
    logging.getLogger(name).setLevel(logging.ERROR)


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which it would scan again and again."""
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs_pypsa"):
        if Version(version("pypsa")) < Version(*mark.args):
            pytest.skip(f"needs PyPSA {mark.args[0]}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test whose input an earlier PyPSA cannot model."""
    try:
        return (yield)
    except Exception as error:
        if Version(version("pypsa")) < Version("1.4") and TOO_OLD.search(str(error)):
            pytest.skip(str(error))
        raise


@pytest.fixture(params=["shift factors", "explicit flows"])
def route(request, monkeypatch):
    """Take small grids either way, whatever their size."""
    monkeypatch.setattr(
        "pypsa_chp.network.model.grid_plan.LEAST_BRANCHES",
        1 if request.param == "shift factors" else 999,
    )
    monkeypatch.setattr("pypsa_chp.grid.lazy.SIFTED_COLUMNS", 1)


@pytest.fixture
def reduced(monkeypatch):
    monkeypatch.setattr("pypsa_chp.network.model.grid_plan.LEAST_BRANCHES", 1)
    monkeypatch.setattr("pypsa_chp.network.model.grid_plan.MOST_BRANCHES_IN_CYCLES", 0)
    monkeypatch.setattr("pypsa_chp.grid.lazy.SIFTED_COLUMNS", 1)
