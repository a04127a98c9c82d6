"""Short hashes of a network's results, by which the record recognises the solves that it lists.

A digest survives PyPSA's files, which drop whatever has its default value and may round numbers to
single precision.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np

from pypsa_chp.network.components import LEVELS, PARTICIPANTS
from pypsa_chp.network.data.solution import stored_values
from pypsa_chp.network.window import Window


def results_digests(window: Window) -> Iterator[str]:
    """Yield two digests of the window's dispatch and storage levels.

    The first is independent of the order of components, and is the one to record. The second is
    not, and matches records of format 1. Names whose results are all zero count in neither.
    """
    for is_sorted in (True, False):
        digest = hashlib.sha256()
        for component, attribute in (*((c, "p") for c in PARTICIPANTS), *LEVELS.items()):
            if len(names := window.names(component).to_numpy(dtype=str)):
                values = np.nan_to_num(stored_values(window, component, attribute))
                if len(busy := np.flatnonzero(values.any(axis=(0, 2)))):
                    busy = busy[np.argsort(names[busy])] if is_sorted else busy
                    digest.update(repr(names[busy].tolist()).encode())
                    with np.errstate(over="ignore"):  # adding 0 turns -0.0 into 0.0
                        digest.update((values[:, busy].astype(np.float32) + 0).tobytes())
        yield digest.hexdigest()[:16]


def before_digests(window: Window) -> Iterator[str]:
    """Yield `results_digests` of the snapshot before the window, or only "" if there is none."""
    first = int(window.positions[0])
    return results_digests(window.over(slice(first - 1, first))) if first else iter([""])
