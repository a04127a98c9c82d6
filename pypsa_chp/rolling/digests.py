"""The SHA-256 digests by which a checkpoint knows a market and a schedule."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.market.checksums import Checksums
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.network.data.loads import system_loads


def arrays_digest(arrays: Mapping[str, Array]) -> str:
    """Sum up named arrays of numbers or text. Checkpoints of format 1 hold the same digest."""
    parts = [
        [name, hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()]
        for name, values in arrays.items()
    ]
    return hashlib.sha256(json.dumps(sorted(parts)).encode()).hexdigest()


def market_digest(market: Market, checksums: Checksums, more: Mapping[str, Array] = {}) -> str:
    """Sum up a market, what the pricing rules read beside it, and `more`.

    The order of components counts here, since a checkpoint stores its arrays in that order.
    """
    layout, window = market.layout, market.layout.window
    loads, system = system_loads(window)
    labels = {
        "participants": layout.participants.index,
        "branches": branch_names(window).to_flat_index(),
        "rows": layout.rows["label"],
        "snapshots": window.snapshots.to_flat_index(),
    }
    return arrays_digest(
        {name: np.array([str(label) for label in values]) for name, values in labels.items()}
        | {"market": np.array(checksums.exact, dtype=np.uint64), "loads": loads, "system": system}
        | {"weighting": window.weighting, "hours": window.hours("generators")}
        | dict(more)
    )
