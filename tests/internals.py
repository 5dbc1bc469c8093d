"""The walk's private parts, made as the public functions make them."""

from spherejax.spaces.sphere import Sphere
from spherejax.walk.definition import Walk
from spherejax.walk.execution.options import Options
from spherejax.walk.simulate_setup import fixed_job


def job_of(key, x0, tau, n_steps, space=Sphere(2), propagator=None, every=1, **options):
    walk = Walk.of(x0, tau, space, propagator)
    return fixed_job(walk, Options.of(key, x0, (), **options), n_steps, float("inf"), every)
