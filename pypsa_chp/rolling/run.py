"""Take a run's windows through clearing and pricing, and join what they produce."""

from __future__ import annotations

import math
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
from pypsa_chp.options import Options
from pypsa_chp.problem import Clearing, Problem
from pypsa_chp.progress import wanted
from pypsa_chp.results.margins.table import Margins
from pypsa_chp.results.variables import COMPARISON, DESCRIPTIONS
from pypsa_chp.rolling.coupling import Coupling
from pypsa_chp.rolling.job import ARRIVAL, HULL_SERIES, Job, Outcome, Task, joined_problem, row_keys
from pypsa_chp.rolling.joining import WindowPart
from pypsa_chp.rolling.prices import RolledPrices
from pypsa_chp.rolling.windows import Windows
from pypsa_chp.rolling.workers import Workers
from pypsa_chp.schemes import RULES
from pypsa_chp.schemes.rule import Prices

# With commit_prices, the past that a window's pricing sees; decisions before it are history.
LOOKBACK_SNAPSHOTS = 168
MOST_WARNINGS = 5


class RolledRun:
    """What the windows have produced so far. Unless it is `solving`, the schedule is stored."""

    def __init__(self, windows: Windows, *, solving: bool) -> None:
        self._windows, self._solving = windows, solving
        self._options = windows.request.options
        self._series = {name: values.copy() for name, values in windows.stored_series.items()}
        self._plans: dict[int, dict[str, Array]] = {}  # each window's schedule, with look-ahead
        self._couplings: dict[int, Coupling] = {}
        self._prices = {scheme: RolledPrices(windows, scheme) for scheme in self._options.schemes}
        self._hull: dict[str, Array] = {}
        self._gaps: dict[str, list[float]] = {"certificate_gap": [], "schedule_gap": []}
        self._comparison: dict[str, dict[int, float]] = {}  # by variable and window
        self._warnings: dict[int, list[str]] = {}
        self._checksums: dict[int, Array] = {}
        self.arrivals: dict[str, Array] = {}
        self.additions = set(windows.model.additions)

    def price(self, workers: Workers, commit_prices: bool) -> None:
        """Run the windows: first what comes with clearing them, then what needs their schedule."""
        windows, schemes = self._windows, self._options.schemes
        # These schemes are priced in the job that clears a window, and the others in a second one.
        with_clearing = ("lmp", "chp", *(r.name for r in self._options.rules if r.clearing))
        early = ("lmp",) if commit_prices else with_clearing if self._solving else schemes
        first = [scheme for scheme in schemes if scheme in early]
        second = [scheme for scheme in schemes if scheme not in early]
        if first or self._solving or self._options.is_european:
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
                for name in outcome.keys() & COMPARISON:
                    self._comparison.setdefault(name, {})[i] = float(outcome[name])
                self._record_plan(i, outcome)
        if windows.is_coupled:
            lacking = [i for i in range(len(windows.starts)) if i not in self._couplings]
            for i, outcome in workers.run(
                None, lacking, lambda i: self._job(i, "couple", [], is_cleared=True)
            ):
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
                if not (first or self._solving or self._options.is_european):
                    self._gaps["schedule_gap"].append(float(outcome["schedule_gap"]))
        self._relay_warnings()

    @property
    def checksums(self) -> list[float]:
        """The checksums of the markets that were cleared here, as the network's record has them."""
        if not self._solving:
            return []
        whole = self._windows.checksums
        return whole.recorded if whole else combined(v for _, v in sorted(self._checksums.items()))

    def _stage(
        self, workers: Workers, name: str, prepare: Callable[[int], Job], *, in_order: bool
    ) -> Iterator[tuple[int, Outcome]]:
        """Run a job for every window, under a name that a checkpoint's files carry."""
        every = range(len(self._windows.starts))
        batches: Iterable[Iterable[int]] = [[i] for i in every] if in_order else [every]
        shown = wanted(self._options.progress)
        with tqdm(desc=f"{name} windows", total=len(every), leave=False, disable=not shown) as bar:
            for batch in batches:
                for finished in workers.run(name, batch, prepare):
                    yield finished
                    bar.update()

    def _adopt(self, series: dict[str, Array], i: int) -> None:
        """Write a window's schedule, look-ahead included, into series over the whole run."""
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
        is_cleared: bool = False,
    ) -> Job:
        """Return a window's job. A `known` schedule comes with the window's own look-ahead."""
        series = self._series
        if known and i in self._plans:
            series = {name: values.copy() for name, values in series.items()}
            self._adopt(series, i)
        start = self._windows.starts[i] if start is None else start
        job = self._windows.job(i, series, task, schemes, start=start, known=known)
        if is_cleared:  # another job has applied the clearing's rule
            job = replace(job, options=replace(job.options, clearing=Options.clearing))
        return replace(job, kept=len(job.window.snapshots)) if i in self._plans else job

    def _looks_from(self, i: int, commit_prices: bool) -> int:
        """Return the first snapshot that a window's pricing sees."""
        windows = self._windows
        back = max(LOOKBACK_SNAPSHOTS, windows.horizon) if commit_prices else 0
        start = max(windows.starts[i] - back, 0)
        return start - start % windows.starts.step if windows.is_coupled else start

    def _later_job(self, i: int, schemes: list[str], commit_prices: bool) -> Job:
        """Return the job that prices a window once it is cleared, bound by earlier prices."""
        windows, start = self._windows, self._looks_from(i, commit_prices)
        job = self._job(i, "price", schemes, start=start, is_cleared=True)
        if not (past := range(start // windows.starts.step, i)):
            return job
        committed = {scheme: self._prices[scheme].duals(past, start) for scheme in schemes}
        limits = {scheme: self._prices[scheme].limits(past, start) for scheme in schemes}
        parts = self._parts([*past, i], start) if windows.is_coupled else []
        if parts:  # the present window counts with its look-ahead
            parts[-1] = replace(parts[-1], kept=windows.stop(i) - windows.starts[i])
        alone = self._job(i, "price", schemes, is_cleared=True)
        return replace(job, committed=committed, committed_limits=limits, parts=parts, alone=alone)

    def _record_plan(self, i: int, outcome: Outcome) -> None:
        """Keep a window's schedule, its coupling constraints and its delayed flows."""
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

    def _parts(self, windows: Iterable[int], origin: int = 0) -> list[WindowPart]:
        """Return these windows' final snapshots, as parts of a market that begins at `origin`."""
        starts, kept = self._windows.starts, self._windows.kept
        return [WindowPart(self._couplings[i], starts[i] - origin, kept(i)) for i in windows]

    def joined_problem(self) -> Problem:
        """Return the market of the whole run, with each window's coupling constraints."""
        whole, every = self._windows.whole, range(len(self._windows.starts))
        if not self._windows.is_coupled:
            return whole
        return joined_problem(whole.formulation, self._options, self._parts(every))

    def joined_clearing(self, problem: Problem) -> Clearing:
        """Return the windows' schedules as one schedule of the whole run's market."""
        try:
            schedule = stored_schedule(problem.market, self._series, strict=False)
        except UnusableSolutionError as error:
            raise PricingError(
                f"The windows' schedules do not join into one for the whole run: {error}."
            ) from error
        return Clearing(replace(schedule, solved=self._solving))

    def joined_prices(self, problem: Problem, clearing: Clearing) -> dict[str, Prices]:
        """Return each scheme's prices over the whole run."""
        keys, every = row_keys(problem.market.layout.rows), range(len(self._windows.starts))
        prices = {}
        for scheme, found in self._prices.items():
            duals = found.duals(every).reindex(keys).to_numpy()
            if np.isnan(duals).any():
                raise PricingError(
                    "extra_functionality built different rows when it was called again; it must "
                    "depend on the network and the snapshots alone."
                )
            bound = RULES[scheme].bound_owners(problem, clearing.schedule)
            limits, ranges = found.limits(every), found.ranges(keys)
            prices[scheme] = Prices(duals, bound, limits=limits, ranges=ranges)
        return prices

    def joined_margins(self) -> Margins:
        """Return each scheme's marginal participants over the whole run."""
        return {scheme: found.margins() for scheme, found in self._prices.items()}

    def annotate(self, result: xr.Dataset, commit_prices: bool) -> xr.Dataset:
        """Add what only the windows know: their worst gaps, hull solutions and uplift."""
        for name, gaps in self._gaps.items():
            units, meaning = DESCRIPTIONS[name]
            attrs = {"units": units, "long_name": f"{meaning}, in the worst window"}
            result[name] = (), np.max(gaps) if gaps else np.nan, attrs
        for name, by_window in self._comparison.items():
            units, meaning = DESCRIPTIONS[name]
            attrs = {"units": units, "long_name": f"{meaning}, summed over the windows"}
            result[name] = (), math.fsum(by_window.values()), attrs
        for name, values in self._hull.items():
            attrs = dict(zip(("units", "long_name"), DESCRIPTIONS[name], strict=True))
            result[name] = result["dispatch"].dims, values, attrs
        starts = self._windows.starts
        uplift = [[found.uplift[i] for i in range(len(starts))] for found in self._prices.values()]
        attrs = dict(zip(("units", "long_name"), DESCRIPTIONS["window_uplift"], strict=True))
        result = result.assign_coords(window=result["snapshot"].to_numpy()[starts])
        result["window_uplift"] = ("scheme", "window"), uplift, attrs
        rolled = {"horizon": self._windows.horizon, "overlap": self._windows.overlap}
        return result.assign_attrs(rolled, commit_prices=int(commit_prices))
