"""How walkers are run: blocks, devices, means, pieces and checkpoints."""
