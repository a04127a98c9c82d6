"""A short digest of a network's results, by which the record knows the schedules that it lists.

It is the same after a trip through PyPSA's files, which drop whatever has its default value and
may round numbers to single precision.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np

from pypsa_chp.network.components import LEVELS, PARTICIPANTS
from pypsa_chp.network.data.solution import stored_values
from pypsa_chp.network.window import Window


def results_digests(window: Window) -> Iterator[str]:
    """Yield the digest of the dispatch and storage levels, then that which format 1 recorded.

    Only the second depends on the order of components. Those that stood idle do not count.
    """
    for is_sorted in (True, False):
        digest = hashlib.sha256()
        for component, attribute in (*((c, "p") for c in PARTICIPANTS), *LEVELS.items()):
            if len(names := window.names(component).to_numpy(dtype=str)):
                values = np.nan_to_num(stored_values(window, component, attribute))
                busy = np.flatnonzero(values.any(axis=(0, 2)))
                if len(busy):
                    busy = busy[np.argsort(names[busy])] if is_sorted else busy
                    digest.update(repr(names[busy].tolist()).encode())
                    with np.errstate(over="ignore"):
                        digest.update((values[:, busy].astype(np.float32) + 0).tobytes())
        yield digest.hexdigest()[:16]


def before_digests(window: Window) -> Iterator[str]:
    """Do the same for the snapshot before a window. Without one, the digest is empty."""
    first = int(window.positions[0])
    return results_digests(window.over(slice(first - 1, first))) if first else iter([""])
