"""The short-time expansion of the heat kernel of a rigid body, to seventh order in time.

In the principal frame the kernel depends on the rotation vector x only through uᵢ = xᵢ². With
p = 8π²·det(4πDt)^(−1/2)·exp(g/t), the heat equation becomes

    t·∂g/∂t − g − 3t/2 = Σ dᵢ·(t·Xᵢ²g + (Xᵢg)²),

where Xᵢ turns the body about its axis i. This fixes the Taylor series of g in (u₁, u₂, u₃, t), one
degree after another. The terms of degree 1 are the Gaussian of rotation vectors.
"""

import itertools
import math
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DEGREE = 8
_CHUNK = 256  # steps, whose monomials fit in the cache
_IMAGINARY = 1e-30  # the complex step that differentiates the coefficients


class _Algebra(NamedTuple):
    """Linear maps on the coefficients of polynomials, whose monomials are sorted by degree."""

    powers: np.ndarray  # of u₁, u₂, u₃ and t, a row for each monomial
    spans: list[slice]  # the monomials of each degree
    slopes: "csr_array"  # ∂/∂uᵢ, stacked
    generator: "csr_array"  # for each axis P, Q, uᵢ·P, uⱼ·uₖ·Q and t·Xᵢ², stacked
    products: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # factors, and where each sum starts
    laplacians: list["csr_array"]  # t·∂²/∂xᵢ² within each degree, stacked


def expansion(
    values: np.ndarray, turns: np.ndarray, elapsed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of log p, its three derivatives in dᵢ and its three in xᵢ; and the error of log p.

    `turns` has a row for each principal axis. Where the series diverges, the Gaussian is returned.
    """
    algebra, scale = _algebra(), values.mean()
    # The series runs in powers of d₂·d₃·t/d₁, so short steps need fewer terms.
    top = 5 if values.prod() / values.min() ** 2 * elapsed.max() < 3e-3 else _DEGREE
    shifted = _coefficients(values[:, None] / scale + 1j * _IMAGINARY * np.eye(3), top)
    g = shifted[:, 0].real
    degrees = algebra.powers.sum(1)
    last_two = [g * (degrees == n) for n in (top - 1, top)]
    slopes = (algebra.slopes @ g).reshape(3, -1)
    table = np.vstack([g, shifted.imag.T / (_IMAGINARY * scale), slopes, *last_two])

    time = scale * elapsed
    variables, sums = np.vstack([turns**2, time]), np.empty((len(table), len(time)))
    for start in range(0, len(time), _CHUNK):
        part = slice(start, start + _CHUNK)
        sums[:, part] = table @ _monomials(variables[:, part])
    rows, (before_last, last) = sums[:7] / time, abs(sums[7:]) / time
    rows[4:] *= 2 * turns
    # The series omits the paths that go the other way round.
    other_way = np.exp(-np.pi * (np.pi - np.linalg.norm(turns, axis=0)) / (values.max() * elapsed))
    error = last + before_last / 5 + other_way

    diverges = error > 1.5
    x, d = turns[:, diverges], values[:, None]
    pull = x / (2 * d * elapsed[diverges])
    rows[:, diverges] = np.vstack([-(pull * x).sum(0) / 2, pull * x / (2 * d), -pull])
    rows[0] += math.log(8 * np.pi**2) - np.log(4 * np.pi * d * elapsed).sum(0) / 2
    rows[1:4] -= 1 / (2 * d)
    return rows, error


def _monomials(variables: np.ndarray) -> np.ndarray:
    """Each degree lists u₁ times all of the last, then u₂ times those without u₁, and so on."""
    found = np.ones((math.comb(_DEGREE + 4, 4), variables.shape[1]))
    end = 1
    for degree in range(_DEGREE):
        previous = end
        for i, variable in enumerate(variables):
            count = math.comb(degree + 3 - i, degree)
            np.multiply(found[previous - count : previous], variable, out=found[end : end + count])
            end += count
    return found


def _coefficients(values: np.ndarray, top: int) -> np.ndarray:
    """The Taylor coefficients of g, with a column for each of three sets of principal values."""
    algebra = _algebra()
    g = np.zeros((len(algebra.powers), values.shape[1]), complex)
    g[1:4] = -1 / (4 * values)
    for degree in range(2, top + 1):
        span, (left, right, starts) = algebra.spans[degree], algebra.products[degree]
        terms = (algebra.generator @ g.view(float)).view(complex).reshape(3, 5, *g.shape)
        plain = terms[:, :2, : span.start].reshape(6, -1, 3)
        weighted = (values[:, None, None] * terms[:, 2:4, : span.stop]).reshape(6, -1, 3)
        pairs = np.einsum("knc,knc->nc", plain.take(left, 1), weighted.take(right, 1))
        source = np.add.reduceat(pairs, starts) + (values[:, None] * terms[:, 4, span]).sum(0)
        # The unknown terms enter through a triangular matrix, so substitution ends.
        powers = algebra.powers[span]
        diagonal = (2 * powers[:, :3].sum(1) + powers[:, 3] - 1)[:, None]
        for _ in range(degree + 1):
            spread = (algebra.laplacians[degree] @ g[span].view(float)).view(complex)
            g[span] = (source + (values[:, None] * spread.reshape(3, -1, 3)).sum(0)) / diagonal
    return g


@cache
def _algebra() -> _Algebra:
    from scipy import sparse, special

    listed = [
        tuple(chosen.count(i) for i in range(4))
        for degree in range(_DEGREE + 1)
        for chosen in itertools.combinations_with_replacement(range(4), degree)
    ]
    powers, index = np.array(listed), {power: n for n, power in enumerate(listed)}
    size, degrees = len(listed), powers.sum(1)
    spans = [slice(*np.searchsorted(degrees, [n, n + 1])) for n in range(_DEGREE + 1)]

    def times(variable: int) -> "csr_array":
        lower = np.flatnonzero(degrees < _DEGREE)
        higher = [index[tuple(p)] for p in powers[lower] + np.eye(4, dtype=int)[variable]]
        return sparse.csr_array((np.ones(len(lower)), (higher, lower)), shape=(size, size))

    *u, t = map(times, range(4))
    slope = [u[i].T @ sparse.diags_array(powers[:, i].astype(float)) for i in range(3)]
    one, square = sparse.eye_array(size), sum(u)
    # A turn at the rate ω moves x at ω + x × ω/2 + c·x × (x × ω), with c = (1 − θ/2·cot(θ/2))/θ².
    c, bernoulli = 0 * one, abs(special.bernoulli(2 * _DEGREE))
    for n in range(2 * _DEGREE, 0, -2):
        c = c @ square + bernoulli[n] / math.factorial(n) * one
    radial = sum(u[i] @ slope[i] for i in range(3))
    blocks, flat = [], []
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        # Xᵢg = xᵢ·Pg + xⱼ·xₖ·Qg. Terms with the factor x₁x₂x₃ cancel in the sum over the axes.
        p, q = 2 * ((one - c @ square) @ slope[i] + c @ radial), slope[j] - slope[k]
        twice = (one - c @ (u[j] + u[k]) + u[i] @ p) @ p + ((u[k] - u[j]) / 2 + u[j] @ u[k] @ q) @ q
        blocks += [p, q, u[i] @ p, u[j] @ u[k] @ q, t @ twice]
        flat.append((t @ (2 * one + 4 * u[i] @ slope[i]) @ slope[i]).tocsr())

    products, codes = [], powers @ (_DEGREE + 1) ** np.arange(3, -1, -1)
    for degree in range(_DEGREE + 1):
        left, right = np.nonzero((degrees[:, None] + degrees == degree) & (degrees > 0))
        product = -(codes[left] + codes[right])  # within a degree, the monomials' codes fall
        order = np.argsort(product)
        products.append((left[order], right[order], np.unique(product[order], True)[1]))
    laplacians = [sparse.vstack([a[span, span] for a in flat], format="csr") for span in spans]
    stacked = (sparse.vstack(maps, format="csr") for maps in (slope, blocks))
    return _Algebra(powers, spans, next(stacked), next(stacked), products, laplacians)
