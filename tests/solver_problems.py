"""Problems about a tilted axis. They differ only in their numbers, so they compile once."""

import numpy as np
from scipy import integrate

import spherejax as sj

AXIS = np.array([0.36, 0.48, 0.8])


def along_the_axis(square, fourth):
    square, fourth = 1.0 * square, 1.0 * fourth
    return lambda x: square * (x @ AXIS) ** 2 + fourth * (x @ AXIS) ** 4


def ringed(square, fourth, angle, rate):
    """A reactive cap at the far end of the axis."""
    return {
        "potential": along_the_axis(square, fourth),
        "absorb": sj.Reactive(sj.Cap(-AXIS, angle), rate),
    }


def mean_time(square, fourth, angle, rate):
    """From the near end of the axis, by quadrature."""

    def weight(s):
        return np.sin(s) * np.exp(-square * np.cos(s) ** 2 - fourth * np.cos(s) ** 4)

    def slope(s):
        return 2 * integrate.quad(weight, s, np.pi, epsabs=0, epsrel=1e-11)[0] / weight(s)

    logs = np.log([angle, np.pi])
    travel = integrate.quad(lambda u: np.exp(u) * slope(np.exp(u)), *logs, epsabs=0, epsrel=1e-10)
    return travel[0] + slope(angle) / rate
