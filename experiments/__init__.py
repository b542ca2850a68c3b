"""Benchmarks and experiments, run as `python -m experiments.NAME`."""
