"""The hidden path behind noisy fixes, as a Gaussian model in the plane onto which it unrolls."""
