"""Corpora: a reader for each layout, their splits, and those that can be given by name."""
