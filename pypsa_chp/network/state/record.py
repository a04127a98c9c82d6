"""The record in `n.meta` of the schedules that this package wrote onto a network.

PyPSA's tables do not say which snapshots were solved together, or for which market. The record
does, and travels with the network through PyPSA's files.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from pypsa_chp.network.window import Window

KEY = "pypsa_chp"
RECORD_FORMAT = 2
_SINCE_FORMAT_2 = ("market", "cleared_with")


@dataclass(frozen=True)
class RecordedSolve:
    """One schedule that was written. The field names are the stored keys, and must not change."""

    start: int  # position of its first snapshot in `n.snapshots`
    stop: int  # one past that of its last
    count: int  # of the snapshots solved, which may have gaps between them
    cost: float
    horizon: int | None  # with `overlap`, if it was rolled
    overlap: int | None
    market: list[float] | None  # its checksums; None if the entry comes from format 1
    results: str  # the digest of its results
    before: str  # that of the results in the snapshot before `start`
    # What the options added to the network's own market, and how many of each; unknown in format 1.
    cleared_with: dict[str, int] = field(default_factory=dict)

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> RecordedSolve:
        """Read a stored entry, ignoring the digests of inputs and options that format 1 has."""
        market, added = entry.get("market"), entry.get("cleared_with", {})
        given = {f.name: entry[f.name] for f in fields(cls) if f.name not in _SINCE_FORMAT_2}
        return cls(
            **given,
            market=None if market is None else [float(a) for a in market],
            cleared_with={str(name): int(count) for name, count in added.items()},
        )

    def spans(self, window: Window) -> bool:
        """Tell whether it solved exactly the window's snapshots."""
        span, count = window.span, len(window.positions)
        return (self.start, self.stop, self.count) == (span.start, span.stop, count)

    def overlaps(self, window: Window) -> bool:
        return self.start < window.span.stop and window.span.start < self.stop


@dataclass(frozen=True)
class SolveRecord:
    """The contents of `n.meta["pypsa_chp"]`."""

    solves: Sequence[RecordedSolve] = ()  # the latest last
    # By storage, as of the latest solve: the attribute for its initial level, that value's
    # `LevelSource`, and the true level before the first stored snapshot.
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, window: Window) -> SolveRecord:
        """Read the record. One that is missing, damaged or of a newer format counts as empty."""
        note = window.n.meta.get(KEY)
        try:
            if note is None or note["format"] not in range(1, RECORD_FORMAT + 1):
                return cls()
            solves = [RecordedSolve.read(solve) for solve in note["solves"]]
            inside = [s for s in solves if 0 <= s.start < s.stop <= len(window.all_snapshots)]
            levels = {k: (float(a), int(r), float(f)) for k, (a, r, f) in note["levels"].items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            return cls()
        return cls(inside, levels)

    def as_meta(self) -> dict[str, Any]:
        solves = [asdict(solve) for solve in self.solves]
        levels = {key: list(entry) for key, entry in self.levels.items()}
        return {KEY: {"format": RECORD_FORMAT, "solves": solves, "levels": levels}}
