"""The grid as a graph: its islands and its bridges."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_chp.arrays import Array


def islands(n_buses: int, ends: Array) -> Array:
    """Return the number of each bus's island, (bus,). `ends` is (branch, 2), of bus positions."""
    links = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(n_buses, n_buses))
    return connected_components(links, directed=False)[1]


def find_bridges(n_buses: int, ends: Array, conducting: Array) -> Array:
    """Flag the bridges, (branch,): those whose ends no other `conducting` branches connect.

    The outage of a bridge splits its island, so it has no LODF.
    """
    island = islands(n_buses, ends[conducting])
    splits = island[ends[:, 0]] != island[ends[:, 1]]
    pairs, pair, n_parallel = np.unique(
        np.sort(ends[conducting]), axis=0, return_inverse=True, return_counts=True
    )
    edges = [(a, b) for a, b in pairs.tolist()]
    bridges = {(min(edge), max(edge)) for edge in nx.bridges(nx.Graph(edges))}
    is_bridge = np.array([edge in bridges for edge in edges], dtype=bool) & (n_parallel == 1)
    splits[conducting] = is_bridge[pair.ravel()]
    return splits
