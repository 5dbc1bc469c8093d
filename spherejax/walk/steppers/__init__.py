"""The ways to move a batch of walkers by one step. `base.py` has their common interface."""
