"""Files with a value for each vertex. Each format reads its own, and writes it anew."""
