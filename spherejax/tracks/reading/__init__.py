"""From files and arrays to `Tracks`."""
