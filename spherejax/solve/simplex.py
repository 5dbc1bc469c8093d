"""Polynomials and quadrature on the reference segment and triangle.

A point has `dim` coordinates ξ, which are its barycentric weights apart from the first. Side i is
the one opposite corner i. The functions of ξ take NumPy and JAX arrays alike.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

_NEAR_EDGE = 1e-3  # a share of the element; a function may be undefined just beyond it


@cache
def exponents(dim: int, degree: int) -> np.ndarray:
    """The powers of the barycentric weights in each Bernstein polynomial, (functions, corners)."""
    powers = product(range(degree + 1), repeat=dim + 1)
    return np.array([each for each in powers if sum(each) == degree])


def barycentric(xi: Any) -> list[Any]:
    return [1 - xi.sum(-1), *(xi[..., i] for i in range(xi.shape[-1]))]


def basis(degree: int, xi: Any) -> Any:
    """The Bernstein polynomials, along a new last axis. They are not negative, and sum to 1."""
    rows, weights = exponents(xi.shape[-1], degree), _stacked(barycentric(xi))
    powers = _stacked([weights**n for n in range(degree + 1)])
    factors = (powers[..., corner, own] for corner, own in enumerate(rows.T))
    return math.factorial(degree) / special.factorial(rows).prod(1) * math.prod(factors)


def shape_functions(n_controls: int, xi: Any) -> Any:
    """An element's place is these times its controls: the corners, then the bends of side 0.

    A bend is a Legendre polynomial along that side, times a bubble that is 0 on the other two.
    """
    weights = barycentric(xi)
    along, legendre = weights[-1] - weights[-2], [1, weights[-1] - weights[-2]]
    for n in range(1, n_controls - len(weights) - 1):
        legendre.append(((2 * n + 1) * along * legendre[n] - n * legendre[n - 1]) / (n + 1))
    bends = [weights[-1] * weights[-2] * each for each in legendre]
    return _stacked([*weights, *bends][:n_controls])


def _stacked(columns: list[Any]) -> Any:
    return (np if isinstance(columns[0], np.ndarray) else jnp).stack(columns, -1)


def slopes(function: Callable[[np.ndarray], np.ndarray], xi: np.ndarray) -> np.ndarray:
    """The derivatives of polynomials, (points, dim, functions), by the complex step."""
    return function(xi[:, None] + 1e-30j * np.eye(xi.shape[-1])).imag * 1e30


class Rule(NamedTuple):
    """A degree of polynomials, and the quadrature for their products."""

    degree: int
    # A Gauss rule cannot see a jump beside an edge, so the check of a solution has points there.
    near_edges: bool = False

    def points(self, dim: int, factor: int = 1) -> tuple[np.ndarray, np.ndarray]:
        count = factor * (self.degree + 1)
        # The check needs a middle point too: rules without one all weigh a jump near there alike.
        return quadrature(dim, count + self.near_edges * (count % 2), self.near_edges)


def _on_a_line(count: int, power: int, near_ends: bool) -> tuple[np.ndarray, np.ndarray]:
    """A rule of degree 2·count − 1 on (0, 1), for the weight r**power."""
    nodes, weights = special.roots_sh_jacobi(count + 2 * near_ends, power + 1, power + 1)
    if not near_ends:
        return nodes, weights
    # As in Lobatto's rule, the inner nodes are Gauss points of a weight that is 0 at the outer two.
    legendre = np.polynomial.legendre.legvander(2 * nodes - 1, count)
    inner = legendre[:, : count - 1]
    weighted = inner.T * weights * (nodes - _NEAR_EDGE) * (1 - _NEAR_EDGE - nodes)
    chosen = np.r_[
        _NEAR_EDGE, linalg.eigvalsh(weighted * nodes @ inner, weighted @ inner), 1 - _NEAR_EDGE
    ]
    at_chosen = np.polynomial.legendre.legvander(2 * chosen - 1, count)
    return chosen, np.linalg.solve(at_chosen.T, weights @ legendre)


@cache
def quadrature(dim: int, count: int, near_edges: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights of a product rule of degree 2·count − 1."""
    nodes, weights = _on_a_line(count, 0, near_edges)
    if dim == 1:
        return nodes[:, None], weights
    radii, by_radius = _on_a_line(count, 1, near_edges)
    points = radii[:, None, None] * np.stack([1 - nodes, nodes], -1)
    return points.reshape(-1, 2), np.outer(by_radius, weights).ravel()


@cache
def side_quadrature(dim: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (sides, count, dim), their weights, and the vector along each side."""
    corners = np.eye(dim + 1)[:, 1:]
    if dim == 1:
        return corners[::-1, None], np.ones(1), np.zeros((2, 1))
    nodes, weights = special.roots_sh_legendre(count)
    first, along = np.roll(corners, -1, 0), np.roll(corners, -2, 0) - np.roll(corners, -1, 0)
    return first[:, None] + nodes[:, None] * along[:, None], weights, along


@cache
def lattice(dim: int, degree: int) -> np.ndarray:
    """Evenly spaced points, one for each polynomial of this degree."""
    return exponents(dim, degree)[:, 1:] / degree


@cache
def subdivision(dim: int, degree: int) -> np.ndarray:
    """The segments or triangles between the points of the lattice."""
    index = {tuple(row): i for i, row in enumerate(exponents(dim, degree).tolist())}
    steps = np.eye(dim + 1, dtype=int)
    cells = [row + steps for row in exponents(dim, degree - 1)]
    if dim == 2 and degree > 1:
        cells += [row + 1 - steps for row in exponents(dim, degree - 2)]
    return np.array([[index[tuple(corner)] for corner in cell.tolist()] for cell in cells])


@cache
def interpolation(dim: int, source: int, target: int) -> np.ndarray:
    """The matrix from coefficients of one degree to those of another. It is exact upwards."""
    points = lattice(dim, target)
    matrix = np.linalg.solve(basis(target, points), basis(source, points))
    # A coefficient on a side must not feel the interior at all, or a trap's penalty would.
    return np.where(abs(matrix) < 1e-10, 0, matrix)


@cache
def surplus(dim: int, degree: int) -> np.ndarray:
    """The matrix that takes the part of a polynomial which one degree less cannot hold."""
    lower = interpolation(dim, degree - 1, degree) @ interpolation(dim, degree, degree - 1)
    return np.eye(len(lower)) - lower


class Products(NamedTuple):
    """Products of a test function i and a trial function j at each quadrature point."""

    mass: np.ndarray  # (points, i, j)
    advection: np.ndarray  # (points, dim, i, j), with the derivative on the test function
    diffusion: np.ndarray  # (points, dim, dim, i, j)
    damping: np.ndarray  # (i, j): the mass matrix of the part that is of the highest degree


@cache
def products(dim: int, rule: Rule) -> Products:
    (xi, weights), degree = rule.points(dim), rule.degree
    values, gradients = basis(degree, xi), slopes(partial(basis, degree), xi)
    root, lower = np.sqrt(weights)[:, None], basis(degree - 1, xi)
    highest = root * (values - lower @ np.linalg.lstsq(root * lower, root * values)[0])
    return Products(
        np.einsum("qi,qj->qij", values, values),
        np.einsum("qai,qj->qaij", gradients, values),
        np.einsum("qai,qbj->qabij", gradients, gradients),
        highest.T @ highest / weights.sum(),
    )
