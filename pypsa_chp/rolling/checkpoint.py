"""A folder of finished windows, each of which is checked against its market before it is used."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_chp.commitment.stored import UnusableSolutionError
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.io.disk.atomic import new_file
from pypsa_chp.rolling.job import Job, Outcome
from pypsa_chp.rolling.resume import resumed

CHECKPOINT_FORMAT = 2
MANIFEST = "checkpoint.json"
SOLVED = "solved"  # stands for the schedule's digest when the run finds its own


class Checkpoint:
    """Holds one file per finished window and stage. Each is written whole or not at all.

    The manifest lists the options. `schedule` and `market` are the digests with which the folder
    was begun, or None.
    """

    def __init__(self, folder: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        self._folder, self._settings = Path(folder), dict(settings)
        self.schedule: str | None = None
        self.market: str | None = None
        self._found: dict[str, Any] = {}  # the manifest that is in the folder
        self._manifest: dict[str, Any] = {}  # that of this run
        self._has_departed = False  # whether any window so far may differ from the stored run's
        if (self._folder / MANIFEST).exists():
            self._read_manifest()
        elif self._folder.is_dir() and any(self._folder.glob("*.npz")):
            raise self._refusal(f"it has no {MANIFEST}")

    def _read_manifest(self) -> None:
        try:
            self._found = found = json.loads((self._folder / MANIFEST).read_text(encoding="utf-8"))
            if found["format"] not in range(1, CHECKPOINT_FORMAT + 1):
                raise self._refusal(f"it has format {found['format']}, from a newer release")
            self.schedule, self.market = found["schedule"], found.get("market")
            # Format 1 does not list its settings, so its windows are all verified.
            theirs = self._settings if found["format"] == 1 else dict(found["settings"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"its {MANIFEST} is damaged") from error
        names = sorted(theirs.keys() | self._settings.keys())
        if changed := [name for name in names if theirs.get(name) != self._settings.get(name)]:
            raise self._refusal(f"it was made from other inputs or options ({listing(changed)})")

    def _refusal(self, reason: str) -> PricingError:
        return PricingError(
            f"The checkpoint {self._folder} cannot be resumed: {reason}. Use another folder."
        )

    def begin(self, schedule: str, market: str | None) -> None:
        """Take the digests of the run's schedule and, if it has one, of its whole market."""
        if self.schedule not in (None, schedule):
            raise self._refusal("it was made for another schedule")
        self._manifest = {"format": CHECKPOINT_FORMAT, "settings": self._settings}
        self._manifest |= {"schedule": schedule, "market": market}
        if not self._found:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise PricingError(
                    f"Cannot make the checkpoint {self._folder}: {error}."
                ) from error
            self._write_manifest()

    def _write_manifest(self) -> None:
        with new_file(self._folder / MANIFEST) as draft:
            draft.write_text(json.dumps(self._manifest), encoding="utf-8")
        self._found = self._manifest

    def _path(self, stage: str, window: int) -> Path:
        return self._folder / f"{stage}-{window:05d}.npz"

    def load(self, stage: str, window: int, prepare: Callable[[int], Job]) -> Outcome | None:
        """Return a finished window; None if it is missing or damaged, so that it is redone.

        One that was made for this very run is taken without building its market.
        """
        try:
            with np.load(self._path(stage, window), allow_pickle=False) as arrays:
                stored = dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        market = self._manifest["market"]
        if market is not None and stored.get("run") == market and not self._has_departed:
            return stored
        self._has_departed = True
        try:
            return resumed(prepare(window), stored)
        except UnusableSolutionError as reason:
            raise self._refusal(f"it was made from other inputs or options. {reason}") from None

    def save(self, stage: str, window: int, outcome: Outcome) -> None:
        # The manifest changes only with the first new window, so a refusal leaves all as it was.
        if self._found != self._manifest:
            self._write_manifest()
        self._has_departed = True
        arrays: dict[str, Any] = outcome | {"run": np.array(self._manifest["market"] or "")}
        with new_file(self._path(stage, window)) as draft:
            np.savez(draft, **arrays)
