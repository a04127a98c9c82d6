"""A folder of finished windows, tied to the inputs that produced them."""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.files.atomic import new_file
from pypsa_chp.rolling.job import Outcome

CHECKPOINT_FORMAT = 1
MANIFEST = "checkpoint.json"
SOLVED = "solved"  # stands for the schedule's fingerprint when the run finds its own


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(c) for c in code.co_consts if isinstance(c, CodeType))
    return set(code.co_names).union(*inner)


def _content(value: Any, seen: frozenset[int] = frozenset()) -> Any:
    """Reduce a value to lists and text that are the same in every process."""
    if id(value) in seen:
        return "recursion"
    inner = partial(_content, seen=seen | {id(value)})
    if isinstance(value, pd.DataFrame | pd.Series):
        labels = list(map(str, value.columns)) if value.ndim == 2 else []
        return [labels, inner(pd.util.hash_pandas_object(value).to_numpy())]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return sorted([str(key), inner(item)] for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, list | tuple | range | pd.Index | np.ndarray):
        return [inner(item) for item in value]
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, inner(value.co_consts)]
    if isinstance(value, FunctionType):
        # A function is its code and the data that it reads; what it imports counts by name.
        used = {k: v for k, v in value.__globals__.items() if k in _names_in(value.__code__)}
        own = {k: v for k, v in used.items() if getattr(v, "__module__", None) == value.__module__}
        data = {k: v for k, v in used.items() if not callable(v)}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return inner([value.__code__, value.__defaults__, value.__kwdefaults__, cells, own | data])
    if isinstance(value, ModuleType | type):
        return value.__name__
    if isinstance(value, pypsa.Network):
        return inner(_inputs(value))
    if is_dataclass(value):
        return inner({f.name: getattr(value, f.name) for f in fields(value)})
    if value is None or isinstance(value, str | int | float | np.generic):
        return str(value)
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except Exception:
        return type(value).__name__


def _inputs(n: pypsa.Network) -> dict[str, Any]:
    tables: dict[str, Any] = {"weightings": n.snapshot_weightings.astype(float)}
    if n.has_scenarios:
        tables["scenarios"] = n.scenario_weightings
    for component in sorted(n.all_components - {"SubNetwork", "Shape"}):
        c = n.c[component]
        # PyPSA's topology search sets `control`, which the optimisation never reads.
        ignored = [
            *c.defaults.index[c.defaults["status"] == "Output"],
            "control",
            "convex_hull_price",
        ]
        if len(c.static):
            tables[component] = c.static.drop(columns=ignored, errors="ignore").astype(str)
        for kind, frames in (("series", c.dynamic), ("curve", c.piecewise)):
            for attribute, frame in frames.items():
                if attribute not in ignored and not frame.empty:
                    tables[f"{component} {kind} {attribute}"] = frame
    return tables


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(_content(value)).encode()).hexdigest()


class Checkpoint:
    """Holds one file per finished window and stage. Each is written whole or not at all."""

    def __init__(self, folder: str | os.PathLike[str], inputs: str) -> None:
        self._folder = Path(folder)
        self._inputs = inputs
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
        if known != inputs:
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
