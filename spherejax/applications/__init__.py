"""Membranes, polymers and swimmers, in any consistent physical units.

Each `simulate_*` function has an analytic counterpart beside it.
"""

from spherejax.applications.curve import Curve
from spherejax.applications.fluorescence import (
    anisotropy,
    bleach_recovery,
    simulate_anisotropy,
    simulate_bleach_recovery,
)
from spherejax.applications.persistent import (
    Chains,
    chain_mean_square_size,
    chain_tangent_correlation,
    simulate_chains,
    simulate_swimmer_msd,
    swimmer_msd,
)
from spherejax.applications.search import (
    Search,
    mean_search_time,
    search_survival,
    simulate_search,
)
from spherejax.applications.targets import read_targets

__all__ = [
    "Chains",
    "Curve",
    "Search",
    "anisotropy",
    "bleach_recovery",
    "chain_mean_square_size",
    "chain_tangent_correlation",
    "mean_search_time",
    "read_targets",
    "search_survival",
    "simulate_anisotropy",
    "simulate_bleach_recovery",
    "simulate_chains",
    "simulate_search",
    "simulate_swimmer_msd",
    "swimmer_msd",
]
