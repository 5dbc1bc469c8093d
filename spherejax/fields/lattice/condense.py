"""Taking out the few nodes that would set the pace for all.

A node of a tiny triangle settles to the weighted mean of its neighbours long before anything else
has moved. Putting that mean in its place joins its neighbours to each other and hands them its
area. Weights stay positive, and the total area is kept.
"""

import numpy as np
from scipy import sparse

from spherejax.spaces.mesh.charts import spread_over_rings

_STIFF = 2.5  # times the rate of the mesh's finest part
_RATE_BY_AREA = 3.5  # of a node among equilateral triangles
_MOST_NEIGHBOURS = 32  # taking a node out joins them in pairs


def rate_limit(nodes: np.ndarray, weights: sparse.csr_array, areas: np.ndarray) -> float:
    """The fastest that a node may settle. A finely meshed region raises it, but no speck does."""
    around = spread_over_rings(nodes, areas, 2)
    finest = min(64 + len(areas) // 1000, len(areas) // 2)
    fine_rate = _RATE_BY_AREA / np.partition(around, finest)[finest]
    return _STIFF * max(np.median(weights.sum(1) / areas), fine_rate)


def condense(
    weights: sparse.csr_array, areas: np.ndarray, limit: float
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The weights between the nodes that stay, and every node as a weighted mean of those."""
    count, rates = len(areas), weights.sum(1) / areas
    stays, areas = np.ones(count, bool), areas.copy()
    # Only a node that is stiff now can be so later, and only its edges are needed.
    suspects = rates > limit
    edges = weights.tocoo()
    near = suspects[edges.row] | suspects[edges.col]
    active, aside = (_only(edges, part) for part in (near, ~near))
    means = sparse.csr_array((count, count))
    while True:
        totals = active.sum(1)
        stiff = suspects & (totals > limit * areas) & (np.diff(active.indptr) <= _MOST_NEIGHBOURS)
        if not stiff.any():
            break
        leaving = _apart(active, stiff, totals / areas)
        shares = sparse.diags_array(leaving / np.where(leaving, totals, 1)) @ active
        rest = sparse.diags_array((~leaving).astype(float))
        areas += shares.T @ areas
        means = means @ (rest + shares) + shares
        edges = (rest @ active @ (rest + shares)).tocoo()
        active = _only(edges, edges.row != edges.col)
        stays &= ~leaving
    means = means + sparse.diags_array(stays.astype(float))
    return (active + aside)[stays][:, stays], means.tocsr()[:, stays]


def _only(edges: sparse.coo_array, chosen: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(
        (edges.data[chosen], (edges.row[chosen], edges.col[chosen])), edges.shape
    )


def _apart(weights: sparse.csr_array, stiff: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The stiff nodes that have no stiffer neighbour. Ties are broken at random."""
    which, rank = np.flatnonzero(stiff), np.full(len(stiff), -1)
    which = np.random.default_rng(0).permutation(which)
    rank[which[np.argsort(rates[which], kind="stable")]] = np.arange(which.size)
    edges, chosen = weights.tocoo(), stiff.copy()
    chosen[edges.row[rank[edges.col] > rank[edges.row]]] = False
    return chosen
