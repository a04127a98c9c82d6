"""`price_rolling`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

from pypsa_chp.arrays import Array
from pypsa_chp.clearing.schedule import Schedule
from pypsa_chp.clearing.stored import UnusableSolutionError, stored_schedule
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.market.reserves import cut_reserves
from pypsa_chp.network.cutting import SERIES, check_rolls, cut, stored_series
from pypsa_chp.network.fingerprint import fingerprint
from pypsa_chp.options import Options
from pypsa_chp.pipeline import open_case, pricing, settle_all, write_back
from pypsa_chp.progress import wanted
from pypsa_chp.results.variables import DESCRIPTIONS
from pypsa_chp.rolling.checkpoint import SOLVED, Checkpoint
from pypsa_chp.rolling.job import HULL_SERIES, Job, Outcome, row_keys
from pypsa_chp.rolling.workers import Workers
from pypsa_chp.schemes.case import Case, Prices
from pypsa_chp.schemes.qualified import unqualified

if TYPE_CHECKING:
    import pypsa

# With commit_prices, the past that a window's pricing sees; decisions before it are history.
LOOKBACK_SNAPSHOTS = 168
MOST_WARNINGS = 5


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
        The network. Constraints that span the run, such as cyclic storage, are refused.
    horizon, overlap : int
        As in PyPSA's `optimize_with_rolling_horizon`.
    commit_prices : bool
        Price each window together with the snapshots before it, held at their realised prices.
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
    with pricing():
        case = open_case(n, snapshots, options)
        check_rolls(case.market.layout.window, case.market.layout.rows)
        folder = None
        if checkpoint is not None:
            settings = replace(options, assign=True, progress=None, schedule="auto")
            run_snapshots = case.market.layout.window.snapshots.astype(str)
            inputs = [n, run_snapshots, settings, horizon, overlap, bool(commit_prices)]
            folder = Checkpoint(checkpoint, fingerprint(inputs))
        resumes_solving = folder and folder.schedule == SOLVED and options.schedule == "auto"
        stored = None if resumes_solving else case.reusable_schedule()
        run = _Run(case, int(horizon), int(overlap), solving=stored is None)
        with Workers(executor, folder) as workers:
            if folder:
                folder.begin(SOLVED if stored is None else fingerprint(run.series))
            run.price(workers, commit_prices)
        case.schedule = stored or run.schedule()
        prices = {scheme: run.prices(scheme) for scheme in options.schemes}
        result = run.annotate(settle_all(case, prices), commit_prices)
        if options.assign:
            write_back(case, prices, result)
    return result


class _Run:
    """The windows of one run, and what they have produced so far."""

    def __init__(self, case: Case, horizon: int, overlap: int, *, solving: bool) -> None:
        self.case, self.horizon, self.overlap, self.solving = case, horizon, overlap, solving
        layout = case.market.layout
        self.window, self.count = layout.window, len(layout.window.snapshots)
        self.starts = range(0, self.count, horizon - overlap)
        self.keys = row_keys(layout.rows)
        self.series = stored_series(self.window, layout.grids)
        self.duals = {scheme: np.zeros(len(self.keys)) for scheme in case.options.schemes}
        self.plans: dict[int, dict[str, Array]] = {}  # each window's schedule, look-ahead included
        self.hull: dict[str, Array] = {}
        self.gaps: dict[str, list[float]] = {"certificate_gap": [], "schedule_gap": []}
        self.warnings: dict[int, list[str]] = {}

    def price(self, workers: Workers, commit_prices: bool) -> None:
        """Run the windows: first what comes with clearing them, then what needs their schedule."""
        schemes = self.case.options.schemes
        free = ("lmp",) if commit_prices else ("lmp", "chp") if self.solving else schemes
        first = [scheme for scheme in schemes if scheme in free]
        second = [scheme for scheme in schemes if scheme not in free]
        if first or self.solving:
            clearing = first or ["lmp"]
            outcomes = self._stage(workers, "clear", self.solving, lambda i: self._job(i, clearing))
            for i, outcome in outcomes:
                self._record(i, outcome, first, self.starts[i])
                self.gaps["schedule_gap"].append(float(outcome["schedule_gap"]))
                if self.solving:
                    self.plans[i] = {name: outcome[name] for name in SERIES if name in outcome}
                    self._adopt(self.series, i)
        if second:
            back = max(LOOKBACK_SNAPSHOTS, self.horizon) if commit_prices else 0
            outcomes = self._stage(
                workers, "price", commit_prices, lambda i: self._later_job(i, second, back)
            )
            for i, outcome in outcomes:
                self._record(i, outcome, second, max(self.starts[i] - back, 0))
                if not first and not self.solving:
                    self.gaps["schedule_gap"].append(float(outcome["schedule_gap"]))
        self._relay_warnings()

    def _stage(
        self, workers: Workers, name: str, in_order: bool, prepare: Callable[[int], Job]
    ) -> Iterator[tuple[int, Outcome]]:
        windows = range(len(self.starts))
        batches: Iterable[Iterable[int]] = [[i] for i in windows] if in_order else [windows]
        shown = wanted(self.case.options.progress)
        with tqdm(
            desc=f"{name} windows", total=len(windows), leave=False, disable=not shown
        ) as bar:
            for batch in batches:
                for finished in workers.run(name, batch, prepare):
                    yield finished
                    bar.update()

    def _adopt(self, series: dict[str, Array], i: int) -> None:
        for name, values in self.plans.get(i, {}).items():
            series[name][..., self.starts[i] : self.starts[i] + values.shape[2]] = values

    def _job(self, i: int, schemes: list[str], back: int = 0, cleared: bool = False) -> Job:
        start, stop = max(self.starts[i] - back, 0), self.starts[i] + self.horizon
        series, known = self.series, cleared or not self.solving
        if cleared and self.solving:
            series = {name: values[..., :stop].copy() for name, values in series.items()}
            self._adopt(series, i)
        options = replace(
            self.case.options,
            schemes=tuple(schemes),
            schedule="stored" if known else "solve",
            reserves=cut_reserves(self.case.options.reserves, self.window, start, stop),
            progress=False,
        )
        return Job(cut(self.window, start, stop, series, solved=known).n, options)

    def _later_job(self, i: int, schemes: list[str], back: int) -> Job:
        start, rows = max(self.starts[i] - back, 0), self.case.market.layout.rows
        past = rows["snapshot"].between(start, self.starts[i] - 1).to_numpy()
        keys = row_keys(rows[past], -start)
        committed = {s: pd.Series(self.duals[s][past], keys) for s in schemes if past.any()}
        return replace(self._job(i, schemes, back, cleared=True), committed=committed)

    def _record(self, i: int, outcome: Outcome, schemes: list[str], origin: int) -> None:
        """Keep the window's own snapshots from an outcome that starts at `origin`."""
        start = self.starts[i]
        stop = min(start + self.starts.step, self.count)
        place, time = self.keys.get_indexer(row_keys(outcome, origin)), outcome["snapshot"] + origin
        kept = (time >= start) & (time < stop)
        if (place[kept] < 0).any():
            raise PricingError(
                "extra_functionality gives a window system-wide rows that the whole run lacks."
            )
        for scheme in schemes:
            self.duals[scheme][place[kept]] = outcome[f"duals-{scheme}"][kept]
        self.warnings.setdefault(i, []).extend(outcome["warnings"])
        if "chp" in schemes:
            self.gaps["certificate_gap"].append(float(outcome["certificate_gap"]))
            for name in HULL_SERIES:
                values = outcome[name][..., start - origin : stop - origin, :]
                shape = (*values.shape[:-2], self.count, values.shape[-1])
                if name not in self.hull:
                    self.hull[name] = np.zeros(shape, values.dtype)
                self.hull[name][..., start:stop, :] = values

    def _relay_warnings(self) -> None:
        messages = [
            f"In the window from {self.window.snapshots[self.starts[i]]}: {text}"
            for i in sorted(self.warnings)
            for text in self.warnings[i]
        ]
        for message in messages[:MOST_WARNINGS]:
            warn(message)
        if len(messages) > MOST_WARNINGS:
            warn(f"Later windows gave {len(messages) - MOST_WARNINGS} more warnings.")

    def schedule(self) -> Schedule:
        """Join the windows' schedules, and check them against the model of the whole run."""
        joined = cut(self.window, 0, self.count, self.series, solved=True)
        try:
            found = stored_schedule(self.case.market, joined)
        except UnusableSolutionError as error:
            raise PricingError(
                "The windows' schedules do not join into one for the whole run, so a constraint "
                f"must reach across windows ({error}). Use price."
            ) from error
        return replace(found, solved=True)

    def prices(self, scheme: str) -> Prices:
        case, held = self.case, None
        if scheme == "chp_qualified":
            held = unqualified(case.market, case.schedule.x, case.options.qualified)
        return Prices(self.duals[scheme], held=held)

    def annotate(self, result: xr.Dataset, commit_prices: bool) -> xr.Dataset:
        for name, gaps in self.gaps.items():
            units, meaning = DESCRIPTIONS[name]
            attrs = {"units": units, "long_name": f"{meaning}, in the worst window"}
            result[name] = (), np.max(gaps) if gaps else np.nan, attrs
        for name, values in self.hull.items():
            attrs = dict(zip(("units", "long_name"), DESCRIPTIONS[name], strict=True))
            result[name] = result["dispatch"].dims, values, attrs
        rolled = {"horizon": self.horizon, "overlap": self.overlap}
        return result.assign_attrs(rolled, commit_prices=int(commit_prices))
