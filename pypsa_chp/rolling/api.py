"""`price_rolling`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pypsa_chp import memory, pipeline
from pypsa_chp.arguments import whole
from pypsa_chp.errors import PricingError
from pypsa_chp.network.data.orders import check_rolled_orders
from pypsa_chp.network.model.users_model import warn_of_additions
from pypsa_chp.network.state.cutting import check_rolls
from pypsa_chp.network.writeback import RolledRunDetails
from pypsa_chp.options import Options
from pypsa_chp.request import Request
from pypsa_chp.rolling.checkpoint import SOLVED, Checkpoint
from pypsa_chp.rolling.digests import arrays_digest
from pypsa_chp.rolling.reuse import settles_stored
from pypsa_chp.rolling.run import RolledRun
from pypsa_chp.rolling.windows import Windows
from pypsa_chp.rolling.workers import Workers

if TYPE_CHECKING:
    import pypsa


def price_rolling(
    n: pypsa.Network,
    horizon: int,
    overlap: int = 0,
    *,
    commit_prices: bool = False,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    snapshots: Sequence[Any] | pd.Index | None = None,
    **kwargs: Any,
) -> xr.Dataset:
    """Clear and price look-ahead windows one after another, and settle over the whole run.

    Each window keeps its first `horizon - overlap` snapshots and hands its state to the next.
    The result's `certificate_gap` and `schedule_gap` are those of the worst window.

    Parameters
    ----------
    n : pypsa.Network
        The network. Cyclic storage, budgets, global constraints and your own rows hold in each
        window, as in PyPSA.
    horizon : int
        The snapshots in a window, as in PyPSA's `optimize_with_rolling_horizon`.
    overlap : int
        How many of them are look-ahead.
    commit_prices : bool
        Price each window together with the snapshots before it, fixed at their realised prices.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where windows run. They run side by side once the schedule is known, unless
        `commit_prices` links them.
    checkpoint : path, optional
        A folder for finished windows, from which an interrupted run resumes.
    snapshots : sequence, optional
        The snapshots of the run.
    **kwargs
        The keywords of `price`. Limits and gaps apply to each window.

    Examples
    --------
    >>> result = pypsa_chp.price_rolling(pypsa_chp.examples.miso_ramping(), horizon=2, overlap=1)
    """
    options = Options.checked(kwargs)
    horizon, overlap = whole(horizon), whole(overlap)
    whole_numbers = all(isinstance(a, Integral) for a in (horizon, overlap))
    if not whole_numbers or not 0 <= overlap < horizon:
        raise PricingError(
            "horizon and overlap must be whole numbers with 0 <= overlap < horizon, not "
            f"{horizon!r} and {overlap!r}."
        )
    if options.schedule is None:
        raise PricingError("price_rolling needs a schedule to carry state; schedule=None has none.")
    if options.committed_prices is not None:
        raise PricingError("price_rolling commits to its own prices: pass commit_prices=True.")
    if commit_prices:
        options.check_commits()
    with pipeline.isolated():
        request = Request.checked(n, snapshots, options, rolling=True)
        check_rolls(request.window)
        check_rolled_orders(request.window, horizon - overlap)
        windows = Windows.of(request, int(horizon), int(overlap))
        folder = None
        if checkpoint is not None:
            rolling = {"horizon": windows.horizon, "overlap": windows.overlap}
            rolling["commit_prices"] = bool(commit_prices)
            folder = Checkpoint(checkpoint, request.options.settings | rolling)
        with Workers(executor, folder) as workers:
            solving = not settles_stored(windows, workers, folder)
            if solving:
                windows = windows.solving_anew()
                windows.request.state.warn_of_levels()
            if folder:
                folder.begin(
                    SOLVED if solving else arrays_digest(windows.stored_series), windows.digest
                )
            run = RolledRun(windows, solving=solving)
            memory.release_freed()
            run.price(workers, commit_prices)
        memory.release_freed()
        warn_of_additions(request.window, run.additions)
        problem = run.joined_problem()
        clearing = run.joined_clearing(problem)
        prices = run.joined_prices(problem, clearing)
        result = pipeline.settle(problem, clearing, prices, run.joined_margins())
        result = run.annotate(result, commit_prices)
        if options.assign:
            rolled = RolledRunDetails(windows.horizon, windows.overlap, run.arrivals, run.checksums)
            windows.request.write_back(problem.market, clearing, prices, result, rolled)
    return result
