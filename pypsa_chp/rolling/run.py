"""Take a run's windows through clearing and pricing, and join what they produce."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from tqdm import tqdm

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.stored import UnusableSolutionError, stored_schedule
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.market.checksums import combined
from pypsa_chp.network.data.solution import SERIES
from pypsa_chp.pipeline import case_of
from pypsa_chp.problem import Case, Prices
from pypsa_chp.progress import wanted
from pypsa_chp.results.variables import DESCRIPTIONS
from pypsa_chp.rolling.coupling import Coupling
from pypsa_chp.rolling.job import ARRIVAL, HULL_SERIES, Job, Outcome, Task, row_keys
from pypsa_chp.rolling.joining import Piece, joined
from pypsa_chp.rolling.prices import RolledPrices
from pypsa_chp.rolling.windows import Windows
from pypsa_chp.rolling.workers import Workers
from pypsa_chp.schemes.chp_qualified import unqualified

# With commit_prices, the past that a window's pricing sees; decisions before it are history.
LOOKBACK_SNAPSHOTS = 168
MOST_WARNINGS = 5


class Run:
    """What the windows have produced so far."""

    def __init__(self, windows: Windows, *, solving: bool) -> None:
        self._windows, self._solving = windows, solving
        self._options = windows.request.options
        self._series = {name: values.copy() for name, values in windows.stored_series.items()}
        self._plans: dict[int, dict[str, Array]] = {}  # each window's schedule, with look-ahead
        self._couplings: dict[int, Coupling] = {}
        self._prices = {scheme: RolledPrices(windows, scheme) for scheme in self._options.schemes}
        self._hull: dict[str, Array] = {}
        self._gaps: dict[str, list[float]] = {"certificate_gap": [], "schedule_gap": []}
        self._warnings: dict[int, list[str]] = {}
        self._checksums: dict[int, Array] = {}
        self.arrivals: dict[str, Array] = {}
        self.additions = set(windows.whole.additions)

    def price(self, workers: Workers, commit_prices: bool) -> None:
        """Run the windows: first what comes with clearing them, then what needs their schedule."""
        windows, schemes = self._windows, self._options.schemes
        free = ("lmp",) if commit_prices else ("lmp", "chp") if self._solving else schemes
        first = [scheme for scheme in schemes if scheme in free]
        second = [scheme for scheme in schemes if scheme not in free]
        if first or self._solving:
            clearing = self._stage(
                workers,
                "clear",
                lambda i: self._job(i, "price", first or ["lmp"], known=not self._solving),
                in_order=self._solving,
            )
            for i, outcome in clearing:
                self._record_prices(i, outcome, first, windows.starts[i])
                self._gaps["schedule_gap"].append(float(outcome["schedule_gap"]))
                self._checksums[i] = outcome["checksums"]
                self._record_plan(i, outcome)
        if windows.is_coupled:
            untied = [i for i in range(len(windows.starts)) if i not in self._couplings]
            for i, outcome in workers.run(None, untied, lambda i: self._job(i, "tie", [])):
                self._record_plan(i, outcome)
        if second:
            pricing = self._stage(
                workers,
                "price",
                lambda i: self._later_job(i, second, commit_prices),
                in_order=commit_prices,
            )
            for i, outcome in pricing:
                self._record_prices(i, outcome, second, self._looks_from(i, commit_prices))
                if not first and not self._solving:
                    self._gaps["schedule_gap"].append(float(outcome["schedule_gap"]))
        self._relay_warnings()

    @property
    def checksums(self) -> list[float]:
        """Those of the markets for which the schedule was solved here, as the record keeps them."""
        if not self._solving:
            return []
        whole = self._windows.checksums
        return whole.recorded if whole else combined(v for _, v in sorted(self._checksums.items()))

    def _stage(
        self, workers: Workers, name: str, prepare: Callable[[int], Job], *, in_order: bool
    ) -> Iterator[tuple[int, Outcome]]:
        every = range(len(self._windows.starts))
        batches: Iterable[Iterable[int]] = [[i] for i in every] if in_order else [every]
        shown = wanted(self._options.progress)
        with tqdm(desc=f"{name} windows", total=len(every), leave=False, disable=not shown) as bar:
            for batch in batches:
                for finished in workers.run(name, batch, prepare):
                    yield finished
                    bar.update()

    def _adopt(self, series: dict[str, Array], i: int) -> None:
        for name, values in self._plans.get(i, {}).items():
            series[name][..., self._windows.starts[i] : self._windows.stop(i)] = values

    def _job(
        self,
        i: int,
        task: Task,
        schemes: list[str],
        *,
        known: bool = True,
        start: int | None = None,
    ) -> Job:
        series = self._series
        if known and i in self._plans:
            series = {name: values.copy() for name, values in series.items()}
            self._adopt(series, i)
        start = self._windows.starts[i] if start is None else start
        job = self._windows.job(i, series, task, schemes, start=start, known=known)
        return replace(job, kept=len(job.window.snapshots)) if i in self._plans else job

    def _looks_from(self, i: int, commit_prices: bool) -> int:
        """Return the first snapshot that a window's pricing sees."""
        windows = self._windows
        back = max(LOOKBACK_SNAPSHOTS, windows.horizon) if commit_prices else 0
        start = max(windows.starts[i] - back, 0)
        return start - start % windows.starts.step if windows.is_coupled else start

    def _later_job(self, i: int, schemes: list[str], commit_prices: bool) -> Job:
        windows, start = self._windows, self._looks_from(i, commit_prices)
        job, past = (
            self._job(i, "price", schemes, start=start),
            range(start // windows.starts.step, i),
        )
        if not past:
            return job
        committed = {scheme: self._prices[scheme].duals(past, start) for scheme in schemes}
        limits = {scheme: self._prices[scheme].limits(past, start) for scheme in schemes}
        pieces = []
        if windows.is_coupled:
            pieces = [
                Piece(self._couplings[k], windows.starts[k] - start, windows.kept(k)) for k in past
            ]
            pieces.append(
                Piece(
                    self._couplings[i],
                    windows.starts[i] - start,
                    windows.stop(i) - windows.starts[i],
                )
            )
        return replace(job, committed=committed, committed_limits=limits, pieces=pieces)

    def _record_plan(self, i: int, outcome: Outcome) -> None:
        if i not in self._plans and (self._solving or self._windows.is_coupled):
            self._plans[i] = {name: outcome[name] for name in SERIES if name in outcome}
            if self._solving:
                self._adopt(self._series, i)
        if (coupling := Coupling.from_arrays(outcome)) is not None:
            self._couplings[i] = coupling
            self.additions.update(outcome["additions"].tolist())
        start, kept = self._windows.starts[i], self._windows.kept(i)
        for key, values in outcome.items():
            if key.startswith(ARRIVAL):
                empty = np.zeros((*values.shape[:2], self._windows.count))
                arrivals = self.arrivals.setdefault(key.removeprefix(ARRIVAL), empty)
                arrivals[..., start : start + kept] = values[..., :kept]

    def _record_prices(self, i: int, outcome: Outcome, schemes: list[str], origin: int) -> None:
        """Keep the window's own snapshots from an outcome that starts at `origin`."""
        start = self._windows.starts[i]
        stop = start + self._windows.kept(i)
        for scheme in schemes:
            self._prices[scheme].record(i, outcome, origin)
        self._warnings.setdefault(i, []).extend(outcome["warnings"])
        if "chp" in schemes:
            self._gaps["certificate_gap"].append(float(outcome["certificate_gap"]))
            for name in HULL_SERIES:
                values = outcome[name][..., start - origin : stop - origin, :]
                shape = (*values.shape[:-2], self._windows.count, values.shape[-1])
                if name not in self._hull:
                    self._hull[name] = np.zeros(shape, values.dtype)
                self._hull[name][..., start:stop, :] = values

    def _relay_warnings(self) -> None:
        snapshots = self._windows.request.window.snapshots
        messages = [
            f"In the window from {snapshots[self._windows.starts[i]]}: {text}"
            for i in sorted(self._warnings)
            for text in self._warnings[i]
        ]
        for message in messages[:MOST_WARNINGS]:
            warn(message)
        if len(messages) > MOST_WARNINGS:
            warn(f"Later windows gave {len(messages) - MOST_WARNINGS} more warnings.")

    def case(self) -> Case:
        """Return the case of the whole run, with the windows' schedules joined into one."""
        windows = self._windows
        case = windows.case
        if windows.is_coupled:
            pieces = [
                Piece(self._couplings[i], start, windows.kept(i))
                for i, start in enumerate(windows.starts)
            ]
            case = case_of(
                joined(windows.whole, pieces),
                self._options,
                lambda thermal: joined(windows.case.formulate(thermal), pieces),
            )
        try:
            schedule = stored_schedule(case.market, self._series, strict=False)
        except UnusableSolutionError as error:
            raise PricingError(
                f"The windows' schedules do not join into one for the whole run: {error}."
            ) from error
        case.schedule = replace(schedule, solved=self._solving)
        return case

    def prices(self, case: Case, scheme: str) -> Prices:
        found, every = self._prices[scheme], range(len(self._windows.starts))
        keys = row_keys(case.market.layout.rows)
        duals = found.duals(every).reindex(keys)
        if duals.isna().any():
            raise PricingError(
                "extra_functionality built different rows when it was called again; it must "
                "depend on the network and the snapshots alone."
            )
        held = None
        if scheme == "chp_qualified":
            held = unqualified(case.market, case.schedule.x, case.options.qualified)
        return Prices(
            duals.to_numpy(), held=held, limits=found.limits(every), ranges=found.ranges(keys)
        )

    def annotate(self, result: xr.Dataset, commit_prices: bool) -> xr.Dataset:
        for name, gaps in self._gaps.items():
            units, meaning = DESCRIPTIONS[name]
            attrs = {"units": units, "long_name": f"{meaning}, in the worst window"}
            result[name] = (), np.max(gaps) if gaps else np.nan, attrs
        for name, values in self._hull.items():
            attrs = dict(zip(("units", "long_name"), DESCRIPTIONS[name], strict=True))
            result[name] = result["dispatch"].dims, values, attrs
        rolled = {"horizon": self._windows.horizon, "overlap": self._windows.overlap}
        return result.assign_attrs(rolled, commit_prices=int(commit_prices))
