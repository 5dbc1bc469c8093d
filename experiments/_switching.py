"""Walkers on S² that switch between states, solved along the polar angle by finite volumes.

They start at the north pole. A receptor is a cap at the south pole.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve


def generator(rates, factors, angle=0.0, reactivities=None, fields=None, cells=400):
    """The backward generator, and the polar angles of its cells. `fields` make U = −field·z."""
    rates, none = np.asarray(rates, float), np.zeros(len(rates))
    edges = (np.pi - angle) * np.sin(np.linspace(0, np.pi / 2, cells + 1)) ** (1 + (angle > 0) / 9)
    centres, blocks = (edges[1:] + edges[:-1]) / 2, []
    for factor, reactivity, field in zip(
        factors,
        none if reactivities is None else reactivities,
        none if fields is None else fields,
        strict=True,
    ):
        mass = -np.diff(np.cos(edges)) * np.exp(field * np.cos(centres))
        girth = np.sin(edges) * np.exp(field * np.cos(edges)) / 2
        flow = factor * girth[1:-1] / np.diff(centres)
        loss = np.zeros(cells)
        if reactivity:
            loss[-1] = girth[-1] / ((edges[-1] - centres[-1]) / factor + 1 / reactivity)
        diagonal = -np.r_[flow, 0] - np.r_[0, flow] - loss
        blocks.append(sparse.diags(1 / mass) @ sparse.diags([flow, diagonal, flow], [-1, 0, 1]))
    chain = sparse.kron(rates - np.diag(rates.sum(1)), sparse.identity(cells))
    return (sparse.block_diag(blocks) + chain).tocsc(), centres


def mean_times(*problem, **options):
    """Until they are bound, for a start in each state."""
    matrix, _ = generator(*problem, cells=4000, **options)
    return spsolve(matrix, -np.ones(matrix.shape[0]))[::4000]


def means(tau, functions, *problem, **options):
    """The mean of each function of the polar angle over the survivors, times their share.

    The walkers start in the state 0.
    """
    matrix, centres = generator(*problem, cells=200, **options)
    chances = linalg.expm(tau * matrix.toarray())[0].reshape(-1, len(centres)).sum(0)
    return [chances @ function(centres) for function in functions]
