"""The work on one window, as a worker does it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array, pick
from pypsa_chp.errors import PricingError, collecting_warnings
from pypsa_chp.network.cutting import SERIES
from pypsa_chp.options import Options
from pypsa_chp.pipeline import open_case, price_schemes, pricing, settle_all

if TYPE_CHECKING:
    import pypsa

# Plain arrays by name, so that an outcome can be stored without pickling.
Outcome = dict[str, Array]

KEY = ("kind", "label", "scenario", "snapshot")
HULL_SERIES = ("hull_dispatch", "hull_status", "hull_is_marginal")


def row_keys(rows: pd.DataFrame | Outcome, shift: int = 0) -> pd.MultiIndex:
    """Identify system-wide rows across windows; `shift` moves their snapshot positions."""
    *others, snapshot = (np.asarray(rows[name]) for name in KEY)
    return pd.MultiIndex.from_arrays([*others, snapshot + shift])


@dataclass(frozen=True)
class Job:
    """`committed` holds the duals of past snapshots by scheme, indexed by `row_keys`."""

    n: pypsa.Network
    options: Options
    committed: dict[str, pd.Series] = field(default_factory=dict)

    def packed(self) -> bytes:
        """Serialise the job, local functions included, for any kind of executor."""
        try:
            return cloudpickle.dumps(self)
        except Exception as error:
            raise PricingError(f"A window cannot be sent to a worker: {error}.") from error


def run_job(job: Job | bytes) -> Outcome:
    if isinstance(job, bytes):
        return run_job(cloudpickle.loads(job))
    try:
        with pricing(), collecting_warnings() as messages:
            outcome = _price(job)
    except PricingError as error:
        first, last = job.n.snapshots[[0, -1]]
        raise type(error)(f"In the window from {first} to {last}: {error}") from error
    return outcome | {"warnings": np.array(messages, dtype=str)}


def _price(job: Job) -> Outcome:
    case = open_case(job.n, None, job.options, vet=False)
    rows, grids = case.market.layout.rows, case.market.layout.grids
    for scheme, duals in job.committed.items():
        case.committed[scheme] = duals.reindex(row_keys(rows)).to_numpy()
    prices = price_schemes(case)
    result = settle_all(case, prices)
    outcome = {name: np.array(rows[name].tolist()) for name in KEY}
    outcome |= {f"duals-{scheme}": found.duals for scheme, found in prices.items()}
    outcome |= {name: pick(case.schedule.x, grids[name]) for name in SERIES if name in grids}
    for name in ("certificate_gap", "schedule_gap", *HULL_SERIES):
        if name in result:
            outcome[name] = result[name].to_numpy()
    return outcome
