"""The note in `n.meta` of the schedules that this package wrote.

PyPSA's tables do not say which snapshots were solved together, or for which market. The note
does, and travels with the network through PyPSA's files.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from pypsa_chp.network.window import Window

KEY = "pypsa_chp"
RECORD_FORMAT = 2


@dataclass(frozen=True)
class Solve:
    """One schedule that was written, from the position `start` up to `stop`."""

    start: int
    stop: int
    count: int  # of the snapshots solved, which may have gaps between them
    cost: float
    horizon: int | None  # with `overlap`, if it was rolled
    overlap: int | None
    market: list[float] | None  # its checksums; None if the entry comes from format 1
    results: str  # digests of the results, and of those of the snapshot before
    before: str

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> Solve:
        """Format 1 has digests of the inputs and options instead of checksums. They are dropped."""
        market = entry.get("market")
        given = {f.name: entry[f.name] for f in fields(cls) if f.name != "market"}
        return cls(**given, market=None if market is None else [float(a) for a in market])

    def spans(self, window: Window) -> bool:
        """Tell whether it solved exactly the window's snapshots."""
        positions = window.positions
        return (self.start, self.stop, self.count) == (
            positions[0],
            positions[-1] + 1,
            len(positions),
        )

    def overlaps(self, window: Window) -> bool:
        return bool(self.start <= window.positions[-1] and window.positions[0] < self.stop)


@dataclass(frozen=True)
class SolveRecord:
    solves: Sequence[Solve] = ()  # the latest last
    # By storage, as of the latest solve: its initial level, that level's role, and the first level.
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, window: Window) -> SolveRecord:
        """Read the note. One that is missing, damaged or of a newer format proves nothing."""
        note = window.n.meta.get(KEY)
        try:
            if note is None or note["format"] not in range(1, RECORD_FORMAT + 1):
                return cls()
            solves = [Solve.read(solve) for solve in note["solves"]]
            inside = [s for s in solves if 0 <= s.start < s.stop <= len(window.all_snapshots)]
            levels = {k: (float(a), int(r), float(f)) for k, (a, r, f) in note["levels"].items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            return cls()
        return cls(inside, levels)

    def as_meta(self) -> dict[str, Any]:
        solves = [asdict(solve) for solve in self.solves]
        levels = {key: list(entry) for key, entry in self.levels.items()}
        return {KEY: {"format": RECORD_FORMAT, "solves": solves, "levels": levels}}
