"""Where a track most likely was, and how surely, at its fixes and between them."""
