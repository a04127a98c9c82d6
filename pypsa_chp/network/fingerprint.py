"""A hash of networks, tables and functions that is the same in every process."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pypsa


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(_content(value)).encode()).hexdigest()


def set_fields(value: Any, always: Collection[str] = ()) -> dict[str, Any]:
    """Return a dataclass's fields but for those at their default, so that new ones do no harm."""
    given = {f.name: getattr(value, f.name) for f in fields(value)}
    usual = {f.name for f in fields(value) if _content(given[f.name]) == _content(f.default)}
    return {name: item for name, item in given.items() if name in always or name not in usual}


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
        cells = [_held_by(cell) for cell in value.__closure__ or ()]
        return inner([value.__code__, value.__defaults__, value.__kwdefaults__, cells, own | data])
    if isinstance(value, ModuleType | type):
        return value.__name__
    if isinstance(value, pypsa.Network):
        return inner(inputs_of(value))
    if is_dataclass(value):
        return inner({f.name: getattr(value, f.name) for f in fields(value)})
    if value is None or isinstance(value, str | int | float | np.generic):
        return str(value)
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except Exception:
        return type(value).__name__


def _held_by(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a name that is not bound yet
        return None


def inputs_of(n: pypsa.Network, ignoring: Collection[str] = ()) -> dict[str, Any]:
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
            *ignoring,
        ]
        if len(c.static):
            tables[component] = c.static.drop(columns=ignored, errors="ignore").astype(str)
        for kind, frames in (("series", c.dynamic), ("curve", c.piecewise)):
            for attribute, frame in frames.items():
                if attribute not in ignored and not frame.empty:
                    tables[f"{component} {kind} {attribute}"] = frame
    return tables
