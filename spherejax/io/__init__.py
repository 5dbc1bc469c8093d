"""Reading and writing files. What their numbers mean is left to the packages above."""
