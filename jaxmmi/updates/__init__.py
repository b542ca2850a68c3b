"""Rules that turn statistics into a new model."""
