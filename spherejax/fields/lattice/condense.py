"""Static condensation (Kron reduction) of the few stiff nodes that would limit the time step.

A node of a tiny triangle relaxes to the weighted mean of its neighbours long before anything else
has changed. Replacing it by that mean connects its neighbours to each other and gives them its
area. Weights stay positive, and the total area is conserved.
"""

import numpy as np
from scipy import sparse

from spherejax.spaces.mesh.charts import spread_over_rings

_STIFF = 2.5  # a node is stiff above this multiple of the rate in the mesh's finest region
_RATE_BY_AREA = 3.5  # rate × area of a node among equilateral triangles
_MOST_NEIGHBOURS = 32  # eliminating a node adds an edge for every pair of its neighbours


def rate_limit(nodes: np.ndarray, weights: sparse.csr_array, areas: np.ndarray) -> float:
    """The relaxation rate above which a node is eliminated.

    A finely meshed region raises the limit, but a few isolated tiny triangles do not.
    """
    around = spread_over_rings(nodes, areas, 2)
    finest = min(64 + len(areas) // 1000, len(areas) // 2)
    fine_rate = _RATE_BY_AREA / np.partition(around, finest)[finest]
    return _STIFF * max(np.median(weights.sum(1) / areas), fine_rate)


def condense(
    weights: sparse.csr_array, areas: np.ndarray, limit: float
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Eliminate the nodes whose rate exceeds `limit`.

    Returns the weights between the remaining nodes, and the matrix that gives every node as a
    weighted mean of the remaining ones.
    """
    count, rates = len(areas), weights.sum(1) / areas
    stays, areas = np.ones(count, bool), areas.copy()
    # Elimination never makes a node stiff, so only the edges of those that start stiff are needed.
    candidates = rates > limit
    edges = weights.tocoo()
    near = candidates[edges.row] | candidates[edges.col]
    active, inactive = (_select_edges(edges, part) for part in (near, ~near))
    means = sparse.csr_array((count, count))
    while True:
        totals = active.sum(1)
        stiff = candidates & (totals > limit * areas) & (np.diff(active.indptr) <= _MOST_NEIGHBOURS)
        if not stiff.any():
            break
        eliminated = _independent_set(active, stiff, totals / areas)
        shares = sparse.diags_array(eliminated / np.where(eliminated, totals, 1)) @ active
        rest = sparse.diags_array((~eliminated).astype(float))
        areas += shares.T @ areas
        means = means @ (rest + shares) + shares
        edges = (rest @ active @ (rest + shares)).tocoo()
        active = _select_edges(edges, edges.row != edges.col)
        stays &= ~eliminated
    means = means + sparse.diags_array(stays.astype(float))
    return (active + inactive)[stays][:, stays], means.tocsr()[:, stays]


def _select_edges(edges: sparse.coo_array, mask: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((edges.data[mask], (edges.row[mask], edges.col[mask])), edges.shape)


def _independent_set(weights: sparse.csr_array, stiff: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The stiff nodes that have no stiffer neighbour. Ties are broken at random."""
    which, rank = np.flatnonzero(stiff), np.full(len(stiff), -1)
    which = np.random.default_rng(0).permutation(which)
    rank[which[np.argsort(rates[which], kind="stable")]] = np.arange(which.size)
    edges, selected = weights.tocoo(), stiff.copy()
    selected[edges.row[rank[edges.col] > rank[edges.row]]] = False
    return selected
