"""From a propagator to probabilities: normalisation, quantiles, densities of points, draws."""
