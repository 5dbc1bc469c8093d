"""What acts on a walker or a density: forces, traps and walls, whatever method solves it."""
