"""From `Tracks` to a diffusion constant."""
