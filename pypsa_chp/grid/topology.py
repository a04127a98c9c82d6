"""Which buses a set of branches joins."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_chp.arrays import Array


def islands(n_buses: int, ends: Array) -> Array:
    """Number the groups of buses that branches join. `ends` is (branch, 2), of bus positions."""
    links = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(n_buses, n_buses))
    return connected_components(links, directed=False)[1]


def bridges(ends: Array) -> Array:
    """Flag the branches without which their island would fall apart."""
    pairs = [(min(pair), max(pair)) for pair in ends.tolist()]
    found = {(min(pair), max(pair)) for pair in nx.bridges(nx.MultiGraph(pairs))}
    return np.array([pair in found for pair in pairs], dtype=bool)
