"""The lattice type and its operations, on NumPy arrays."""
