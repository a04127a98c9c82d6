"""Decide whether a run settles the stored schedule, or rolls one of its own."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from pypsa_chp import pipeline
from pypsa_chp.commitment.stored import UnusableSolutionError, stored_schedule
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.market.checksums import agree, combined
from pypsa_chp.network.data.solution import has_solution
from pypsa_chp.rolling.checkpoint import SOLVED, Checkpoint
from pypsa_chp.rolling.digests import arrays_digest
from pypsa_chp.rolling.job import Job, Outcome, Task
from pypsa_chp.rolling.windows import Windows
from pypsa_chp.rolling.workers import Workers

logger = logging.getLogger("pypsa_chp")

_NEVER_ROLLED = (
    "nothing shows that it was rolled: it is on the network as one solution, with foresight that "
    "no window has"
)


def settles_stored(windows: Windows, workers: Workers, folder: Checkpoint | None) -> bool:
    """Tell whether the run takes the schedule on the network, as the option `schedule` allows."""
    request = windows.request
    mode, begun = request.options.schedule, folder.schedule if folder else None
    if mode == "solve" or (mode == "auto" and begun == SOLVED):
        return False
    reason = _why_unusable(windows)
    if mode == "stored" and reason is not None:
        raise PricingError(f"The stored schedule cannot be settled: {reason}.")
    if mode == "stored":
        request.warn_of_dropped_options(windows.whole.market)
    if mode == "stored" or (reason is None and _was_begun_for(windows, folder)):
        _warn_of_other_windows(windows)
        return True
    if (reason := reason or _why_outdated(windows, workers)) is not None:
        logger.info("Rolling a schedule, because %s.", reason)
    return reason is None


def _was_begun_for(windows: Windows, folder: Checkpoint | None) -> bool:
    """Tell whether a checkpoint has already accepted this stored schedule for this market."""
    if folder is None or folder.market is None or folder.market != windows.digest:
        return False
    return folder.schedule == arrays_digest(windows.stored_series)


def _why_unusable(windows: Windows) -> str | None:
    """Say why the stored schedule does not fit the run. Coupled windows check it themselves."""
    request = windows.request
    if not has_solution(request.window):
        return "the network has no stored solution"
    if not windows.is_coupled:
        strict = request.options.schedule != "stored"
        try:
            stored_schedule(windows.whole.market, windows.stored_series, strict=strict)
        except UnusableSolutionError as reason:
            return str(reason)
    return None


def _has_these_windows(windows: Windows, horizon: int, overlap: int | None) -> bool:
    """Tell whether another horizon and overlap cut the run into the same windows."""
    theirs = range(0, windows.count, horizon - (overlap or 0))
    stops = [min(start + horizon, windows.count) for start in theirs]
    return theirs == windows.starts and stops == [windows.stop(i) for i in range(len(theirs))]


def _was_solved_whole(windows: Windows) -> bool:
    provenance = windows.request.provenance
    if provenance.own_solve is not None and provenance.is_own:
        return provenance.own_solve.horizon is None
    return provenance.was_last_solved(provenance.window)


def _warn_of_other_windows(windows: Windows) -> None:
    if (doubt := _other_windows(windows)) is not None:
        warn(
            f"The stored schedule is settled, although {doubt}. Pass schedule='solve' to clear "
            "these windows."
        )


def _other_windows(windows: Windows) -> str | None:
    """Say why the stored schedule does not look like one of these windows, if it does not."""
    provenance = windows.request.provenance
    if _was_solved_whole(windows):
        return _NEVER_ROLLED if len(windows.starts) > 1 else None
    for own in provenance.own_solves:
        if own.horizon is None and own.count > windows.horizon:
            return _NEVER_ROLLED
        if own.horizon is not None and not _has_these_windows(windows, own.horizon, own.overlap):
            return f"it was rolled with horizon={own.horizon} and overlap={own.overlap}"
    if provenance.own_solves or _ends_as_pypsas_last(windows):
        return None
    return "nothing shows that it was rolled in these windows"


def _ends_as_pypsas_last(windows: Windows) -> bool:
    """Tell whether PyPSA's last solve was of this run's last window, as after its own rolling."""
    provenance = windows.request.provenance
    return provenance.was_last_solved(
        provenance.window.over(provenance.window.positions[windows.starts[-1] :])
    )


def _why_outdated(windows: Windows, workers: Workers) -> str | None:
    """Say why these windows would no longer choose the stored schedule, if they would not."""
    request = windows.request
    provenance, own = request.provenance, request.provenance.own_solve
    if change := request.clearing_change():
        return change
    if request.options.is_european and windows.overlap:
        return "the look-aheads, on which the European rule's prices rest, are not stored"
    if _was_solved_whole(windows):
        problem = pipeline.build(request.state.window, request.options)
        if (staleness := request.staleness_in(problem.market)).change:
            return staleness.change
        is_current = not request.verify_stored(problem, staleness).objection
        if is_current and (not windows.is_coupled or _all_pass(windows, workers, "check")):
            _warn_of_other_windows(windows)
            return None
    elif own is not None and own.horizon is not None:
        if not _has_these_windows(windows, own.horizon, own.overlap):
            return f"the stored one was rolled with horizon={own.horizon} and overlap={own.overlap}"
        is_same = None if own.market is None else agree(own.market, _checksums(windows, workers))
        if (change := request.staleness(is_same).change) or is_same:
            return change
    elif change := request.staleness(None).change:
        return change
    elif provenance.last_solves and not _ends_as_pypsas_last(windows):
        return "the last solve was not of this run's last window"
    # Nothing on the network tells the earlier windows, so each is cleared again to compare.
    if _all_pass(windows, workers, "confirm"):
        return None
    return "the stored one is not what these windows would choose"


def _checksums(windows: Windows, workers: Workers) -> list[float]:
    """Return the checksums of the run's markets now, as `RolledRun.checksums` records them."""
    if windows.checksums is not None:
        return windows.checksums.recorded
    built = dict(_on_each_window(windows, workers, "build"))
    return combined(built[i]["checksums"] for i in sorted(built))


def _all_pass(windows: Windows, workers: Workers, task: Task) -> bool:
    return all(outcome["passes"] for _, outcome in _on_each_window(windows, workers, task))


def _on_each_window(
    windows: Windows, workers: Workers, task: Task
) -> Iterator[tuple[int, Outcome]]:
    def prepare(i: int) -> Job:
        series, start = windows.stored_series, windows.starts[i]
        return windows.job(i, series, task, [], start=start, known=True)

    return workers.run(None, range(len(windows.starts)), prepare)
