"""The rotational diffusion tensor of a rigid body, from its measured orientations."""
