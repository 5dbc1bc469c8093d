"""Walkers: what acts on them (`physics`), how they are run (`machinery`), and `checks`."""
