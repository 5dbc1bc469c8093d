"""The paper's table, simulations and Metropolis draw, computed afresh."""

from spherejax.paper.reproduction import Reproduction, reproduce

__all__ = ["Reproduction", "reproduce"]
