"""On an untested version of PyPSA, check that it still writes the commitment rows that we restate.

Each unit of a probe network finds its best response to some prices twice: by the thermal oracle,
and by a MILP on PyPSA's own rows. A changed row, cost or initial state shows as another profit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, collecting_warnings
from pypsa_chp.market.build import build_market
from pypsa_chp.market.market import Market
from pypsa_chp.network import versions
from pypsa_chp.network.model.formulation import formulate
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.network.probe_network import probe_windows
from pypsa_chp.network.window import Window
from pypsa_chp.oracles.thermal.oracle import ThermalOracle
from pypsa_chp.progress import quiet_libraries
from pypsa_chp.solvers.backends.highs import own_thread_pool
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import CONSISTENCY

DRAWS = 6  # sets of prices for each window
PRICES = (-300.0, 0.0, 60.0, 300.0)  # far below and above the offers, so that all limits bind


def check_pypsa() -> None:
    """Raise a `PricingError` if PyPSA or linopy is untested and fails the probe."""
    installed = versions.installed()
    if installed not in versions.TESTED and (difference := _difference(installed)):
        pypsa, linopy = versions.TESTED[-1]
        raise PricingError(
            f"pypsa-chp cannot price with PyPSA {installed[0]} and linopy {installed[1]}, on "
            f"which it is untested: {difference}. Its prices could be wrong. Upgrade pypsa-chp, or "
            f"install pypsa=={pypsa} and linopy=={linopy}."
        )


@cache
def _difference(installed: tuple[str, str]) -> str | None:
    """Say how PyPSA's rows differ from ours, if they do. Each process finds that out once."""
    try:
        with quiet_libraries(), own_thread_pool(), collecting_warnings():
            return next(filter(None, map(_difference_in, probe_windows())), None)
    except MemoryError:
        raise
    except Exception as error:
        return f"a probe network failed there with {type(error).__name__}: {error}"


def _difference_in(window: Window) -> str | None:
    ours, theirs = (
        build_market(formulate(window, ModelOptions(), thermal=thermal))
        for thermal in (True, False)
    )
    oracle, random = ThermalOracle(ours), np.random.default_rng(0)
    for _ in range(DRAWS):
        prices = random.choice(PRICES, len(ours.system))
        least_cost = oracle.least_costs(ours.system_program.reduced_cost(prices))
        by_pypsa = _least_costs(theirs, prices)[ours.fleet.owner]
        if not np.allclose(least_cost, by_pypsa, CONSISTENCY, CONSISTENCY * max(PRICES)):
            return (
                "PyPSA's constraints or costs for committable units differ from those that "
                f"pypsa-chp restates, in a window from snapshot {window.snapshots[0]} of a probe"
            )
    return None


def _least_costs(market: Market, prices: Array) -> Array:
    """Return each owner's least cost less revenue, from one MILP without the nodal balances."""
    cost = market.system_program.reduced_cost(prices)
    is_balance = np.arange(market.program.n_rows) < len(market.system)
    program = replace(market.program.with_free_rows(is_balance), cost=cost)
    x = Solver().mixed(program, 0.0).x
    return np.full(market.network + 1, np.nan) if x is None else market.total_by_owner(cost * x)
