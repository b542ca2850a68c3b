"""The third wing, with `cli`: settings, stages, the run folder, sweeps and reports."""
