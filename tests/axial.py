"""Finite volumes in the polar angle: an oracle for problems on the 2-sphere with axial symmetry."""

import numpy as np
from scipy import linalg


def north_by(angle):
    return np.array([np.sin(angle), 0, np.cos(angle)], np.float32)


def fates(start, tau, decay, field=0.0, end=np.pi, rate=0.0, cells=400):
    """What has become by τ of walkers from the polar angle `start`, in the potential −field·z.

    `decay` is a function of z. The boundary at the angle `end` has this reactive `rate`. The
    results are the shares that are "alive", "removed" and "absorbed", the sums of z over the first
    two, and the sum of the times of absorption if τ is long.
    """
    edges, width = np.linspace(0, end, cells + 1, retstep=True)
    angles = edges[1:] - width / 2
    mass, flow = (np.sin(a) * np.exp(field * np.cos(a)) for a in (angles, edges))
    flow, z, root = flow / (2 * width**2), np.cos(angles), np.sqrt(mass)
    flow[-1] *= 2 if rate == np.inf else rate * width / (1 + rate * width / 2)
    removal, absorption = decay(z) + 0 * z, np.r_[0 * z[1:], flow[-1] / mass[-1]]
    rates, modes = linalg.eigh_tridiagonal(
        (flow[1:] + flow[:-1]) / mass + removal, -flow[1:-1] / (root[1:] * root[:-1])
    )

    def mean(values, in_time):
        return np.interp(start, angles, modes @ (in_time * (modes.T @ (root * values))) / root)

    now, so_far = np.exp(-rates * tau), -np.expm1(-rates * tau) / rates
    return {
        "alive": mean(1, now),
        "removed": mean(removal, so_far),
        "absorbed": mean(absorption, so_far),
        "z_alive": mean(z, now),
        "z_removed": mean(removal * z, so_far),
        "time_absorbed": mean(absorption, so_far / rates),
    }
