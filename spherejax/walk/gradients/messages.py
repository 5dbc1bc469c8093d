"""What is said of a gradient that cannot be right, with what to do instead."""

_BY_DIFFERENCES = (
    "take finite differences of run.mean, with one key and a wide step, such as 10% of the number: "
    "a narrow step changes no walker's fate, and gives 0. In scipy.optimize.least_squares, that is "
    "diff_step=0.1"
)
_BY_MEANS = "pass what you would average as observe, and differentiate run.mean, which is right"

BOUNDARY = (
    "a walk cannot be differentiated in the place or size of absorb or reflect, or in the surface "
    "beneath them or beneath decay. Use sj.solve.evolve, which can, or put those numbers in "
    f"jax.lax.stop_gradient, and for them {_BY_DIFFERENCES}"
)
SURFACE = (
    "a mean that jumps cannot be differentiated in the shape of the surface: give the jump a "
    f"width, as in tanh(x[2] / 0.05), or {_BY_DIFFERENCES}"
)
PATHS = (
    "with absorb, reflect or decay, or on a mesh, the results of single walkers cannot be "
    f"differentiated, since paths jump as parameters change: {_BY_MEANS}. With "
    "observe=lambda walker: walker.alive it is the survival, whose integral is the mean time. "
    'If you use only run.mean already, pass keep="none"'
)
SECOND = (
    "with absorb, reflect or decay, on a mesh, or for a function that jumps, run.mean has only "
    "first derivatives: for a Gauss-Newton matrix, use jax.jacfwd of the residuals"
)
MOVED_JUMP = (
    "this gradient is wrong in a number that moves a jump of observe, carry, decay or a force, "
    "such as a threshold or the end of a pulse: give the jump a width, as in "
    "tanh((x[2] - level) / 0.05)"
)
EDGE = (
    "this propagator drops to 0 at a sharp edge, so gradients of means that jump or that cross "
    "barriers are biased: let it fall to 0 smoothly"
)
FORCE_JUMPS = f"a force jumps, so an average of single walkers' gradients is biased: {_BY_MEANS}"
CARRY_JUMPS = f"carry's update jumps, so the gradient of run.carry is biased: {_BY_MEANS}"
BARRIER = (
    "nearby paths part here, as they do on a barrier, so an average of single walkers' gradients "
    f"rests on rare paths and can be far too small: {_BY_MEANS}"
)
OWN_STATE = (
    "simulate cannot be differentiated with sj.carries, a carry that acts on the motion, "
    "walker.key, walker.duration or a diffusivity tensor: take a finite difference with the same "
    "key, or follow smooth paths with sj.Stepper"
)
