"""The probability flow of a score model: its equation, its solver and its adjoint."""
