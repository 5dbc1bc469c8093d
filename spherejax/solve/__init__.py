"""The diffusion equation itself, for what counting walkers cannot answer."""

from spherejax.solve.questions import evolve, passage, rates, stationary
from spherejax.solve.results import Evolution, Passage, Rates, Stationary, load

__all__ = [
    "Evolution",
    "Passage",
    "Rates",
    "Stationary",
    "evolve",
    "load",
    "passage",
    "rates",
    "stationary",
]
