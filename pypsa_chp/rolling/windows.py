"""The windows of a run, and the model of the whole run that they are settled on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from pypsa_chp import pipeline
from pypsa_chp.arrays import Array
from pypsa_chp.market.checksums import Checksums
from pypsa_chp.market.range_selection import RangeSelection
from pypsa_chp.market.reserves.product import cut_reserves
from pypsa_chp.network.data.solution import SERIES, Decisions, stored_decisions
from pypsa_chp.network.state.cutting import cut
from pypsa_chp.problem import Problem
from pypsa_chp.progress import stage
from pypsa_chp.request import Request
from pypsa_chp.rolling.digests import market_digest
from pypsa_chp.rolling.job import Job, Task
from pypsa_chp.rolling.whole_model import WholeModel


@dataclass(frozen=True)
class Windows:
    """A run of `horizon` snapshots a window, of which the last `overlap` are look-ahead."""

    request: Request
    horizon: int
    overlap: int
    model: WholeModel
    whole: Problem  # that model's market. The run is settled on it, unless its windows are coupled.

    @classmethod
    def of(cls, request: Request, horizon: int, overlap: int, *, validate: bool = True) -> Windows:
        options, window = request.options, request.state.window.rolled_every(horizon - overlap)
        with stage("model", options.progress):
            model = WholeModel.of(window, options, validate=validate)
        unedited = options.model_options.unedited
        whole = pipeline.build(
            window, options, model_options=unedited, formulation=model.formulation
        )
        return cls(request, horizon, overlap, model, whole)

    def solving_anew(self) -> Windows:
        """Return the windows of a run that has given up on its stored schedule and its state."""
        request = self.request.solving_anew()
        if request.state.same_as(self.request.state):
            return replace(self, request=request)
        return Windows.of(request, self.horizon, self.overlap, validate=False)

    @property
    def is_coupled(self) -> bool:
        """Whether the windows have coupling constraints, which the whole run's model lacks."""
        return self.model.is_coupled

    @cached_property
    def checksums(self) -> Checksums | None:
        """The checksums of the whole run's market; None if a function edits each window."""
        has_function = self.request.options.extra_functionality is not None
        return None if has_function else Checksums.of(self.whole.market)

    @cached_property
    def digest(self) -> str | None:
        """The exact digest of the whole run's market, for a checkpoint; None likewise."""
        return None if self.checksums is None else market_digest(self.whole.market, self.checksums)

    @property
    def count(self) -> int:
        """The number of snapshots in the run."""
        return len(self.request.window.snapshots)

    @property
    def starts(self) -> range:
        """The position in the run of each window's first snapshot."""
        return range(0, self.count, self.horizon - self.overlap)

    def kept(self, i: int) -> int:
        """Return how many snapshots of a window are final."""
        return min(self.starts.step, self.count - self.starts[i])

    def stop(self, i: int) -> int:
        """Return the position after a window's last snapshot, look-ahead included."""
        return min(self.starts[i] + self.horizon, self.count)

    @cached_property
    def stored_series(self) -> dict[str, Array]:
        """The schedule on the network, by PyPSA's variable, over (scenario, name, snapshot)."""
        variables = [name for name in SERIES if name in self.whole.market.layout.variable_columns]
        return stored_decisions(self.request.window, variables)

    def _ranges_in(self, i: int) -> RangeSelection | None:
        """Return the places in a window's final snapshots whose ranges are asked for."""
        places, window = self.request.options.ranges, self.request.window
        final = window.snapshots[self.starts[i] :][: self.kept(i)]
        if places is True:
            return list(product(final, window.names("Bus")))
        return places and [(snapshot, bus) for snapshot, bus in places if snapshot in final]

    def job(
        self, i: int, series: Decisions, task: Task, schemes: list[str], *, start: int, known: bool
    ) -> Job:
        """Return the work from `start` to the end of a window, which follows on from `series`.

        If the schedule is `known`, the series hold that of these snapshots too.
        """
        options, run, stop = self.request.options, self.request.state.window, self.stop(i)
        options = replace(
            options,
            schemes=tuple(schemes),
            schedule="stored" if known else "solve",
            reserves=cut_reserves(options.reserves, run, start, stop),
            progress=False,
            ranges=self._ranges_in(i),
        )
        window = cut(run, start, stop, series, whole=options.extra_functionality is not None)
        window = replace(window, boundaries=self.whole.formulation.window.boundaries[:i])
        schedule = {name: values[..., start:stop].copy() for name, values in series.items()}
        kept = self.starts[i] + self.kept(i) - start
        job = Job(window, options, task, schedule if known else None, kept, self.is_coupled)
        if (cutter := self.model.cutter) is None:
            return job
        return replace(job, model=cutter.cut(window, start, series))
