"""How a run is judged: what is refused, and what is warned of."""
