"""Lattices and their operations, on the host."""
