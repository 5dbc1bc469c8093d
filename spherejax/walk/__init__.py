"""Many walkers over many steps: the driver, its steps, observers, regions and devices."""
