"""Warnings about a flow. Traced results have only their NaN."""

import numpy as np
from jax import Array

from spherejax._core.checks import on_host
from spherejax._core.user_warnings import warn
from spherejax.fields.flow.solver import Outcome, Solution
from spherejax.spaces.base import Space

_FAR_FROM_PRIOR = 0.02  # a difference of scores, which is about the error in nats that it causes


def report(solution: Solution, space: Space, max_steps: int) -> None:
    outcomes, mismatch = on_host(solution.outcome), on_host(solution.mismatch)
    if outcomes is None or mismatch is None:
        return
    wider = "use float64, " if mismatch.dtype == np.float32 else ""
    lost = space._why_lost(mismatch)
    causes = {
        Outcome.BAD_SCORE: "score or its derivative is NaN or infinite on the way"
        + (f", or {lost}" if lost else "")
        + ". A score that is singular at τ = 0 needs a positive tau_min",
        Outcome.FALSE_DERIVATIVE: "autodiff of score in its point differs from its secants, so its "
        "divergence would be wrong: take out any stop_gradient or clipped gradient on the point",
        Outcome.BAD_PRIOR: "prior is not finite where the flow ends",
        Outcome.TOO_MANY_STEPS: f"the flow needs more than max_steps = {max_steps} steps. Far from "
        "the data it is stiff, and takes a step for every 2 nats of −log p: "
        "raise max_steps or tau_min",
        Outcome.ROUNDING: f"rounding in {mismatch.dtype} exceeds the tolerance: {wider}"
        "raise tolerance or raise tau_min",
        Outcome.UNSETTLED: "finer steps keep changing the result, so the score is noisy or its "
        f"flow is chaotic: {wider}raise tolerance or smooth the score",
    }
    for outcome, cause in causes.items():
        if count := (outcomes == outcome).sum():
            warn(f"flow_log_prob is NaN for {count} of {outcomes.size} entries, because {cause}")
    if count := (outcomes == Outcome.NOT_SMOOTH).sum():
        warn(
            f"the gradient of flow_log_prob is NaN for {count} of {outcomes.size} entries, because "
            "the divergence of score jumps, as it does with ReLU: use a smooth activation"
        )
    gap = mismatch[np.isin(outcomes, (Outcome.SOLVED, Outcome.NOT_SMOOTH))].max(initial=0)
    if gap > _FAR_FROM_PRIOR:
        warn(
            f"at tau_max the model is far from the prior: their scores differ by up to {gap:.2g}. "
            "The result is the density of the flow from that prior, and even an exact score would "
            "not give the data's: raise tau_max, or pass the law at tau_max as prior"
        )


def report_gradient(settled: Array) -> None:
    if (host := on_host(settled)) is not None and not host:
        warn(
            "the gradient of flow_log_prob holds NaN, because finer steps keep changing it: "
            "use float64, or raise tolerance or max_steps"
        )
