"""The likelihood of each point under the kernels of all the others, for many τ at once."""
