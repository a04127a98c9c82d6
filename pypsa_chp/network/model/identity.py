"""Recognise the same column or row in two models, by its name and its coordinates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.network import private
from pypsa_chp.network.model.extract import LabelledProgram, positions_along
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class Identity:
    """One entry for each column, or for each row. Auxiliary ones have the key 0 and no name."""

    key: Array
    name: Array  # of linopy's variable or constraint
    snapshot: Array  # the position in the model, or -1

    def named(self, pattern: re.Pattern[str]) -> Array:
        names, position = pd.factorize(self.name)[::-1]
        return np.array([bool(pattern.fullmatch(name)) for name in names], dtype=bool)[position]


def hashed(texts: Sequence[str]) -> Array:
    """Return a 64-bit key for each text, the same in every process."""
    return pd.util.hash_array(np.array(texts, dtype=object))


def _identify(items: Any, position_of: Array, count: int, snapshots: pd.Index) -> Identity:
    key, snapshot = np.zeros(count + 1, dtype=np.uint64), np.full(count + 1, -1)
    names = np.full(count + 1, "", dtype=object)
    for name, item in items.items():
        labels = item.labels
        total = np.full(labels.shape, hashed([name])[0])
        for axis, dim in enumerate(labels.dims):
            along = hashed([f"{name}|{dim}|{label}" for label in labels.get_index(dim)])
            total += along.reshape([-1 if a == axis else 1 for a in range(labels.ndim)])
        place = position_of[labels.values]
        key[place], names[place] = total, name
        snapshot[place] = positions_along(labels, "snapshot", snapshots)
    return Identity(key[:-1], names[:-1], snapshot[:-1])


def column_keys(modelled: Window, labels: Array) -> Array:
    """Return the keys of the model's variables with these labels; 0 for the label -1."""
    variables, snapshots = modelled.n.model.variables, private.model_labels(modelled.n)
    count = max(variable.range[1] for _, variable in variables.items())
    by_label = _identify(variables, np.append(np.arange(count), -1), count, snapshots)
    return np.append(by_label.key, np.uint64(0))[labels]


def identify(n: pypsa.Network, labelled: LabelledProgram) -> tuple[Identity, Identity]:
    """Return the identities of the columns and of the rows of the extract of `n.model`."""
    m, program, snapshots = n.model, labelled.program, private.model_labels(n)
    return (
        _identify(m.variables, labelled.column_of, program.n_columns, snapshots),
        _identify(m.constraints, labelled.row_of, program.n_rows, snapshots),
    )
