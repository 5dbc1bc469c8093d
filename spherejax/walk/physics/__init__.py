"""What acts on walkers: noise, forces, traps and walls."""
