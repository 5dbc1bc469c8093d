"""Heat kernels by formulas that share nothing with the library's own."""

import mpmath as mp
import numpy as np
from scipy.linalg import expm

from support import ROOT, reference


def sphere_series(dim, theta, tau):
    """The Gegenbauer series, with as many digits as its cancellation needs."""
    digits = int(theta**2 / tau / 4.6) + 40 + dim
    with mp.workdps(digits):
        tau, cosine, rho = mp.mpf(tau), mp.cos(theta), mp.mpf(dim - 1) / 2
        before, polynomial, total, size, l = mp.mpf(1), 2 * rho * cosine, mp.mpf(1), 2 * rho, 1
        while True:
            weight = (l + rho) / rho * mp.exp(-l * (l + 2 * rho) * tau / 2)
            total += weight * polynomial
            if weight * size < mp.mpf(10) ** -digits:
                break
            after = (2 * (l + rho) * cosine * polynomial - (l + 2 * rho - 1) * before) / (l + 1)
            before, polynomial, size, l = polynomial, after, size * (l + 2 * rho) / (l + 1), l + 1
        return float(mp.log(total * mp.gamma(rho + 1) / (2 * mp.pi ** (rho + 1))))


def _odd_dimension(dim, theta, tau, closed):
    """Derivatives of the one-dimensional kernel in cos θ or cosh θ."""
    order = (dim - 1) // 2
    if closed:

        def line(c):
            images = (mp.acos(c) + 2 * mp.pi * k for k in range(-6, 7))
            return sum(mp.exp(-(image**2) / (2 * tau)) for image in images).real

        derivative = mp.diff(line, mp.cos(theta), order) * mp.exp(order**2 * tau / 2)
    else:
        # Differentiating in cosh θ/scale keeps the step relative where cosh θ is huge.
        scale = mp.cosh(theta)
        scaled = mp.diff(lambda c: mp.exp(-(mp.acosh(c * scale) ** 2).real / (2 * tau)), 1, order)
        derivative = scaled / (-scale) ** order * mp.exp(-(order**2) * tau / 2)
    return derivative / (2 * mp.pi) ** order / mp.sqrt(2 * mp.pi * tau)


def odd_sphere(dim, theta, tau):
    with mp.workdps(60):
        return float(mp.log(_odd_dimension(dim, mp.mpf(theta), mp.mpf(tau), True)))


def hyperbolic(dim, theta, tau):
    """Closed forms in odd dimensions; in even ones, the Abel transform of the next odd one."""
    with mp.workdps(40):
        theta, tau = mp.mpf(theta), mp.mpf(tau)
        if dim % 2:
            return float(mp.log(_odd_dimension(dim, theta, tau, False)))
        peak = _odd_dimension(dim + 1, theta, tau, False)

        def integrand(root):
            rise = root**2
            gap = 2 * mp.sinh(theta + rise / 2) * mp.sinh(rise / 2)
            kernel = _odd_dimension(dim + 1, theta + rise, tau, False) / peak
            return 2 * root * kernel * mp.sinh(theta + rise) / mp.sqrt(gap * mp.cosh(theta))

        decay = 1 / (theta / tau + 1 / mp.sqrt(tau) + min(theta + 1 / dim, 1) * (dim - 1) / 2)
        edges = [0] + [mp.sqrt(decay) * k for k in (0.01, 0.05, 0.25, 1, 2, 4, 7, 12)]
        integral = mp.quad(integrand, edges, method="gauss-legendre", maxdegree=4)
        factor = mp.sqrt(2 * mp.cosh(theta)) * peak
        return float(mp.log(integral * factor) + (2 * dim - 1) * tau / 8)


def remembered(oracle):
    """The oracle, with the values that take it minutes kept in reference/slow_kernels.csv.

    Delete a row to have it computed again.
    """

    def look_up(dim, theta, tau):
        asked = {"oracle": oracle.__name__, "dim": dim, "theta": float(theta), "tau": float(tau)}
        rows = [row for row in reference("slow_kernels") if asked.items() <= row.items()]
        if rows:
            return rows[0]["log_kernel"]
        value = oracle(dim, theta, tau)
        with (ROOT / "tests" / "reference" / "slow_kernels.csv").open("a") as file:
            print(*asked.values(), value, sep=",", file=file)
        return value

    return look_up


def heat_on_surface_of_revolution(profile, v, values, tau):
    """Solve ∂u/∂τ = Δu/2 by a cosine series, for the surface (radius, height) = profile(v)."""
    tangent = np.imag(profile(v + 1e-20j)) * 1e20
    speed, degrees = np.hypot(*tangent), np.arange(len(v))
    bend = (np.imag(profile(v + 1e-5 + 1e-20j)) - np.imag(profile(v - 1e-5 + 1e-20j))) * 5e24
    spreading = tangent[0] / profile(v)[0] - (tangent * bend).sum(0) / speed**2
    basis = np.cos(v[:, None] * degrees)
    slopes = -degrees * np.sin(v[:, None] * degrees)
    laplacian = (spreading[:, None] * slopes - degrees**2 * basis) / speed[:, None] ** 2
    return expm(tau / 2 * laplacian @ np.linalg.inv(basis)) @ values
