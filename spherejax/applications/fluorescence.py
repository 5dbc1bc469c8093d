"""Anisotropy decay of dyes on a vesicle or a rigid body, and recovery after photobleaching."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, i0e, i1e
from jax.tree_util import Partial

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    as_key,
    nan_unless,
    on_host,
    require_scalar,
)
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax._core.vectors import dot, safe_sqrt, unit
from spherejax.applications.curve import (
    NORTH,
    Curve,
    curve_of,
    is_angle,
    is_cap_angle,
    require_angles,
    require_cap_angle,
)
from spherejax.applications.rigid_body import Body, correlation, simulate_correlation
from spherejax.applications.stepping import step_options
from spherejax.distribution.radial import dimensionless_time
from spherejax.walk.simulate import simulate
from spherejax.walk.walker import Walker

_FUNDAMENTAL = 0.4  # the anisotropy of parallel absorption and emission dipoles at time 0
_DEGREES = 2000


@public_api
def anisotropy(
    time: Numbers,
    *,
    diffusivity: Numbers = None,
    radius: Numbers = None,
    tilt: Numbers = 0,
    rotational_diffusivity: Numbers = None,
    absorption: Numbers = None,
    emission: Numbers = None,
) -> Array:
    """The fluorescence anisotropy r(t) of a dye on a vesicle, or in a rigid body.

    On a vesicle the dipole is α radians from the normal, and is carried by parallel transport.
    With τ = 2Dt/R², r is 0.4·[P₂(cos α)²·e^(−3τ) + 3·sin²α·cos²α·e^(−5τ/2) + ¾·sin⁴α·e^(−τ)].

    In a rigid body r is 0.4·⟨P₂(absorption(0)·emission(t))⟩. It decays at Woessner's five rates,
    3·(D + Dᵢ) and 6·D ± 2·√(Σ Dᵢ² − Σ DᵢDⱼ), for the principal values Dᵢ, their mean D, and i < j.

    Args:
        time: t, one or many.
        diffusivity, radius: D of the dye, and R of the vesicle.
        tilt: α.
        rotational_diffusivity: for a rigid body, in place of those three: D_r about each of its
            axes, a 3 × 3 tensor in its frame, or one number for a sphere.
        absorption, emission: the dipoles in the body's frame, of any length. By default
            `absorption` is along z, and `emission` is along `absorption`.

    >>> import spherejax as sj
    >>> print(f"{sj.applications.anisotropy(1.0, diffusivity=0.5, radius=1.0):.4f}")  # 0.4·e⁻³
    0.0199
    >>> rod = {"rotational_diffusivity": [0.1, 0.1, 2.0], "absorption": [0, 0, 1]}
    >>> print(f"{sj.applications.anisotropy(1.0, **rod):.4f}")  # 0.4·exp(−0.6)
    0.2195
    """
    body = _body(time, diffusivity, radius, tilt, rotational_diffusivity, absorption, emission)
    if body is not None:
        return _FUNDAMENTAL * correlation(body)
    require_angles(tilt=tilt)
    tau, tilt = as_floats(tau=dimensionless_time(diffusivity, time, radius), tilt=tilt)
    return each_entry(_anisotropy, Entries(tau, tau >= 0), Entries(tilt, is_angle(tilt)))


@public_api
def simulate_anisotropy(
    key: Array,
    time: Numbers,
    *,
    diffusivity: Numbers = None,
    radius: Numbers = None,
    tilt: Numbers = 0,
    rotational_diffusivity: Numbers = None,
    absorption: Numbers = None,
    emission: Numbers = None,
    n_walkers: int = 100_000,
    n_steps: int | None = None,
) -> Curve:
    """`anisotropy` from walkers, up to `time`.

    A tilted dipole is carried along the geodesic of each step, which misses the twist of the path
    within it: a relative error of at most τ²/(2·n_steps). Along the normal, any step is exact.
    So it is for a rigid body whose two lowest principal values are equal.

    Args:
        key: one JAX key.
        time: the last time.
        diffusivity, radius: D of the dye, and R of the vesicle.
        tilt: the angle between the dipole and the normal, in radians.
        rotational_diffusivity: for a rigid body, in place of those three: D_r about each of its
            axes, a 3 × 3 tensor in its frame, or one number for a sphere.
        absorption, emission: the dipoles in the body's frame, of any length. By default
            `absorption` is along z, and `emission` is along `absorption`.
        n_walkers: the number of dyes.
        n_steps: the number of steps, each of which is recorded. By default there are 500 records,
            and enough steps for an error of 1%.

    >>> import jax, spherejax as sj
    >>> vesicle = {"diffusivity": 0.5, "radius": 1.0}
    >>> curve = sj.applications.simulate_anisotropy(jax.random.key(0), 1.0, **vesicle, n_steps=4)
    >>> print(f"{curve.mean[-1]:.2f}")
    0.02
    """
    body = _body(time, diffusivity, radius, tilt, rotational_diffusivity, absorption, emission)
    if body is not None:
        return curve_of(simulate_correlation(key, body, n_walkers, n_steps), time, _FUNDAMENTAL)
    require_scalar(time=time, diffusivity=diffusivity, radius=radius, tilt=tilt)
    require_angles(tilt=tilt)
    tau, tilt = as_floats(tau=dimensionless_time(diffusivity, time, radius), tilt=tilt)
    run = simulate(
        key,
        NORTH,
        # Past τ = 5 the signal is lost in any sampling noise.
        **step_options(tau, n_steps, 500, lambda h, _: (tilt != 0) * h * jnp.minimum(tau, 5) / 2),
        n_walkers=n_walkers,
        carry=(Partial(_initial_dipole, tilt), _transported_dipole),
        observe=Partial(_alignment, tilt),
        keep="none",
    )
    return curve_of(run, time, _FUNDAMENTAL)


@public_api
def bleach_recovery(
    time: Numbers, *, diffusivity: Numbers, radius: Numbers, angle: Numbers
) -> Array:
    """The brightness of a fully bleached cap of `angle` radians, relative to before the bleach.

    It is the share of the cap's dyes that have left it, as a sum over 2,000 Legendre modes.

    Args:
        time: t, one or many.
        diffusivity, radius: D of the dye, and R of the vesicle.
        angle: the cap's radius, in radians.

    >>> import numpy as np, spherejax as sj
    >>> vesicle = {"diffusivity": 0.5, "radius": 1.0}
    >>> print(f"{sj.applications.bleach_recovery(1.0, **vesicle, angle=np.pi / 2):.2f}")
    0.36
    """
    require_cap_angle(angle)
    tau, angle = as_floats(tau=dimensionless_time(diffusivity, time, radius), angle=angle)
    return each_entry(_bleach_recovery, Entries(tau, tau >= 0), Entries(angle, is_cap_angle(angle)))


@public_api
def simulate_bleach_recovery(
    key: Array,
    time: Numbers,
    *,
    diffusivity: Numbers,
    radius: Numbers,
    angle: Numbers,
    n_walkers: int = 100_000,
    n_steps: int = 50,
) -> Curve:
    """`bleach_recovery` from walkers, up to `time`: the share of bleached dyes that have left.

    Args:
        key: one JAX key.
        time: the last time.
        diffusivity, radius: D of the dye, and R of the vesicle.
        angle: the cap's radius, in radians.
        n_walkers, n_steps: the numbers of dyes and of steps. There is a record after each step.
            Steps of any size are exact.

    >>> import jax, numpy as np, spherejax as sj
    >>> spot = {"diffusivity": 0.5, "radius": 1.0, "angle": np.pi / 2}
    >>> curve = sj.applications.simulate_bleach_recovery(jax.random.key(0), 1.0, **spot, n_steps=10)
    >>> print(f"{curve.mean[-1]:.2f}")
    0.36
    """
    require_scalar(time=time, diffusivity=diffusivity, radius=radius, angle=angle)
    require_cap_angle(angle)
    tau, angle = as_floats(tau=dimensionless_time(diffusivity, time, radius), angle=angle)
    start_key, walk_key = jax.random.split(as_key(key))
    # The cap is symmetric, so the dyes may all start on one meridian, uniformly by area.
    share = jax.random.uniform(start_key, (as_count("n_walkers", n_walkers),), tau.dtype)
    polar = 2 * jnp.arcsin(jnp.sqrt(share) * jnp.sin(nan_unless(is_cap_angle(angle), angle) / 2))
    x0 = jnp.stack([jnp.sin(polar), jnp.zeros_like(polar), jnp.cos(polar)], -1)
    run = simulate(walk_key, x0, tau, n_steps, observe=Partial(_outside, angle), keep="none")
    return curve_of(run, time)


def _body(
    time: Numbers,
    diffusivity: Numbers,
    radius: Numbers,
    tilt: Numbers,
    rotational_diffusivity: Numbers,
    absorption: Numbers,
    emission: Numbers,
) -> Body | None:
    """The rigid body that the arguments describe, or None if they describe a vesicle."""
    if rotational_diffusivity is None and absorption is None and emission is None:
        if diffusivity is not None and radius is not None:
            return None
    elif rotational_diffusivity is not None and diffusivity is None and radius is None:
        angle = on_host(tilt)
        if angle is not None and not angle.any():
            return Body.of(time, rotational_diffusivity, absorption, emission)
    raise TypeError(
        "give either diffusivity and radius (and tilt) for a vesicle, or rotational_diffusivity "
        "(and absorption and emission) for a rigid body, and do not mix the two"
    )


@jax.jit
def _anisotropy(tau: Array, tilt: Array) -> Array:
    upright, lying = jnp.cos(tilt) ** 2, jnp.sin(tilt) ** 2
    return _FUNDAMENTAL * (
        (1.5 * upright - 0.5) ** 2 * jnp.exp(-3 * tau)
        + 3 * upright * lying * jnp.exp(-2.5 * tau)
        + 0.75 * lying**2 * jnp.exp(-tau)
    )


def _initial_dipole(tilt: Array, _: Walker) -> Array:
    return nan_unless(is_angle(tilt), jnp.stack([jnp.sin(tilt), 0 * tilt, jnp.cos(tilt)]))


def _transported_dipole(walker: Walker) -> Array:
    """Parallel-transport the dipole along the last step, by two Householder reflections."""
    dipole = walker.carry
    for mirror in (walker.previous, unit(walker.previous + walker.x)):
        dipole -= 2 * dot(dipole, mirror) * mirror
    return dipole


def _alignment(tilt: Array, walker: Walker) -> Array:
    """P₂ of the cosine of the angle between the dipole and its initial direction."""
    dipole = walker.carry
    return 1.5 * dot(_initial_dipole(tilt, walker), dipole) ** 2 / dot(dipole, dipole) - 0.5


def _outside(angle: Array, walker: Walker) -> Array:
    from_pole = walker.x - jnp.array(NORTH, walker.x.dtype)
    return jnp.heaviside(dot(from_pole, from_pole) - 4 * jnp.sin(angle / 2) ** 2, 0)


@jax.jit
def _bleach_recovery(tau: Array, angle: Array) -> Array:
    """Σ c_l·(1 − exp(−l(l+1)τ/2)), with c_l = (2l+1)·J_l²/(2(1−x)) and x = cos(angle).

    J_l is the integral of the Legendre polynomial P_l from x to 1.
    """
    height = 2 * jnp.sin(angle / 2) ** 2  # 1 − x

    def add_degree(sums: tuple[Array, ...], l: Array) -> tuple[tuple[Array, ...], None]:
        # A recurrence for the difference P_l − P_(l−1) stays accurate for a small cap.
        legendre, rise, recovered, weight = sums
        next_rise = (l * rise - (2 * l + 1) * height * legendre) / (l + 1)
        c = (rise + next_rise) ** 2 / (2 * (2 * l + 1) * height)
        recovered -= c * jnp.expm1(-l * (l + 1) * tau / 2)
        return (legendre + next_rise, next_rise, recovered, weight + c), None

    start: tuple[Array, ...] = (
        1 - height,
        -height,
        jnp.zeros_like(tau * height),
        jnp.zeros_like(height),
    )
    degrees = jnp.arange(1, _DEGREES + 1, dtype=tau.dtype)
    _, _, recovered, weight = lax.scan(add_degree, start, degrees)[0]
    # The remaining c_l fall as 1/l², so an integral gives their sum. It matters only as τ → 0.
    s = (_DEGREES + 1) ** 2 * tau / 2
    tail = -jnp.expm1(-s) + safe_sqrt(jnp.pi * s) * erfc(safe_sqrt(s))
    curved = recovered + (1 - height / 2 - weight) * tail
    # A cap too small for the series to resolve is a flat disc, which has Soumpasis's closed form.
    lag = angle**2 / jnp.where(tau == 0, 1, tau)
    flat = jnp.where(tau == 0, 0, i0e(lag) + i1e(lag))
    return jnp.where(angle < 0.02, flat * (1 - height / 2), curved)
