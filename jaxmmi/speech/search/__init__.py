"""The beam search and its network, compiled for the host."""
