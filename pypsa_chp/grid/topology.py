"""Which buses a set of branches joins."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_chp.arrays import Array


def islands(n_buses: int, ends: Array) -> Array:
    """Number the groups of buses that branches join. `ends` is (branch, 2), of bus positions."""
    links = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(n_buses, n_buses))
    return connected_components(links, directed=False)[1]
