"""A user's own functions, which the stored pickles name by this module."""

RADIUS = 2.0


def ball(x):
    return (x**2).sum() - RADIUS**2


def below(x):
    return x[2]


def flat(theta, tau, space):
    return -(theta**2) / (2 * tau)


def widened(params, theta, tau, space):
    return -(theta**2) / (2 * tau * abs(params["width"]))
