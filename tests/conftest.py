import gc
import logging
import os

import pytest

# PyPSA otherwise looks online for a newer release whenever it reads a file.
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"

for name in ("pypsa", "linopy"):
    logging.getLogger(name).setLevel(logging.ERROR)


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which it would scan again and again."""
    gc.collect()
    gc.freeze()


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
