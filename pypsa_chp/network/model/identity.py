"""Recognise the same column or row in two models, by its name and its coordinates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import ABSENT, EVERY, Array
from pypsa_chp.network import versions
from pypsa_chp.network.model.extract import LabelledProgram, label_count, positions_along
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class Identities:
    """Arrays over a program's columns, or over its rows, that do not depend on their order.

    Auxiliary columns and rows have the key 0 and the name "".
    """

    key: Array  # a 64-bit hash of the name and the coordinates
    name: Array  # of linopy's variable or constraint
    snapshot: Array  # the position among the model's snapshots, or EVERY

    def named(self, pattern: re.Pattern[str]) -> Array:
        """Flag the entries whose whole name matches the pattern."""
        position, names = pd.factorize(self.name)
        return np.array([bool(pattern.fullmatch(name)) for name in names], dtype=bool)[position]


def hashed(texts: Sequence[str]) -> Array:
    """Return a 64-bit key for each text, the same in every process."""
    return pd.util.hash_array(np.array(texts, dtype=object))


def _identify(items: Any, position_of: Array, count: int, snapshots: pd.Index) -> Identities:
    """Identify `count` columns or rows from a model's variables or constraints.

    A key is the sum, modulo 2**64, of the hash of the name and one for each coordinate. It is
    therefore the same in any order of the dimensions.
    """
    key, snapshot = np.zeros(count + 1, dtype=np.uint64), np.full(count + 1, EVERY)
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
    return Identities(key[:-1], names[:-1], snapshot[:-1])


def column_keys(modelled: Window, labels: Array) -> Array:
    """Return the keys of the model's variables with these labels."""
    variables, snapshots = modelled.n.model.variables, versions.model_labels(modelled.n)
    count = label_count(variables)
    by_label = _identify(variables, np.append(np.arange(count), ABSENT), count, snapshots)
    return by_label.key[labels]


def identify(n: pypsa.Network, labelled: LabelledProgram) -> tuple[Identities, Identities]:
    """Return the identities of the columns and of the rows of the program of `n.model`."""
    m, program, snapshots = n.model, labelled.program, versions.model_labels(n)
    return (
        _identify(m.variables, labelled.column_of, program.n_columns, snapshots),
        _identify(m.constraints, labelled.row_of, program.n_rows, snapshots),
    )
