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


def splitting(n_buses: int, ends: Array, conducting: Array) -> Array:
    """Flag the branches whose ends no other `conducting` branches join."""
    island = islands(n_buses, ends[conducting])
    splits = island[ends[:, 0]] != island[ends[:, 1]]
    pairs, pair, parallel = np.unique(
        np.sort(ends[conducting]), axis=0, return_inverse=True, return_counts=True
    )
    edges = [(a, b) for a, b in pairs.tolist()]
    bridges = {(min(edge), max(edge)) for edge in nx.bridges(nx.Graph(edges))}
    is_bridge = np.array([edge in bridges for edge in edges], dtype=bool) & (parallel == 1)
    splits[conducting] = is_bridge[pair.ravel()]
    return splits
