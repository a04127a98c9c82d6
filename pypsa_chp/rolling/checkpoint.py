"""A folder of finished windows, tied to the inputs that produced them."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_chp.disk.atomic import new_file
from pypsa_chp.errors import PricingError
from pypsa_chp.network.fingerprint import fingerprint, inputs_of, set_fields
from pypsa_chp.network.origin import Origin, before_digest
from pypsa_chp.options import Options
from pypsa_chp.rolling.job import Outcome

CHECKPOINT_FORMAT = 1
MANIFEST = "checkpoint.json"
SOLVED = "solved"  # stands for the schedule's fingerprint when the run finds its own
FORMER_MIP_GAP = 1e-4  # the default of the first release, whose windows are as good


# The fields that format 1 always hashes. Any other counts only where it departs from its default.
_OPTIONS = (
    *("schemes", "method", "ramp_window", "schedule", "mip_gap", "schedule_time_limit"),
    *("tolerance", "time_limit", "reserves", "contingencies", "qualified", "committed_prices"),
    *("extra_functionality", "model_kwargs", "solver_name", "solver_options", "assign", "progress"),
)
_RESERVE = ("name", "requirement", "providers", "minimum", "maximum", "cost")


def run_fingerprints(n: Any, origin: Origin, options: Options, *rolling: Any) -> Iterator[str]:
    """Yield the fingerprint of a run's inputs, then those that earlier releases gave them."""
    settings = set_fields(replace(options, assign=True, progress=None, schedule="auto"), _OPTIONS)
    settings["reserves"] = [set_fields(reserve, _RESERVE) for reserve in options.reserves]
    window = origin.window
    labels = window.snapshots.to_flat_index().astype(str)
    past = [before_digest(window)] if origin.stored[: window.positions[0]].any() else []
    # PyPSA does not list the losses that it stores among its outputs.
    inputs = inputs_of(n, ignoring=["loss"])
    yield fingerprint([inputs, labels, settings, *rolling, *past])
    if options.mip_gap is None:
        settings["mip_gap"] = FORMER_MIP_GAP
        yield fingerprint([inputs, labels, settings, *rolling, *past])
    yield fingerprint([inputs_of(n), labels, settings, *rolling])


class Checkpoint:
    """Holds one file per finished window and stage. Each is written whole or not at all."""

    def __init__(self, folder: str | os.PathLike[str], fingerprints: Iterator[str]) -> None:
        self._folder = Path(folder)
        self._inputs = next(fingerprints)
        self.schedule: str | None = None
        manifest = self._folder / MANIFEST
        if not manifest.exists():
            if self._folder.is_dir() and any(self._folder.glob("*.npz")):
                raise self._refusal(f"it has no {MANIFEST}")
            return
        try:
            found = json.loads(manifest.read_text(encoding="utf-8"))
            version, known, self.schedule = found["format"], found["inputs"], found["schedule"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"its {MANIFEST} is damaged") from error
        if version != CHECKPOINT_FORMAT:
            raise self._refusal(f"it has format {version}, from a newer release")
        if known != self._inputs and known not in fingerprints:
            raise self._refusal("it was made from other inputs or options")

    def _refusal(self, reason: str) -> PricingError:
        return PricingError(
            f"The checkpoint {self._folder} cannot be resumed: {reason}. Use another folder."
        )

    def begin(self, schedule: str) -> None:
        """Tie the folder to the inputs and to the schedule's fingerprint."""
        if self.schedule not in (None, schedule):
            raise self._refusal("it was made for another schedule")
        manifest = {"format": CHECKPOINT_FORMAT, "inputs": self._inputs, "schedule": schedule}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise PricingError(f"Cannot make the checkpoint {self._folder}: {error}.") from error
        with new_file(self._folder / MANIFEST) as draft:
            draft.write_text(json.dumps(manifest), encoding="utf-8")

    def _path(self, stage: str, window: int) -> Path:
        return self._folder / f"{stage}-{window:05d}.npz"

    def load(self, stage: str, window: int) -> Outcome | None:
        """Return a finished window; None if it is missing or damaged, so that it is redone."""
        try:
            with np.load(self._path(stage, window), allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, stage: str, window: int, outcome: Outcome) -> None:
        arrays: dict[str, Any] = outcome
        with new_file(self._path(stage, window)) as draft:
            np.savez(draft, **arrays)
