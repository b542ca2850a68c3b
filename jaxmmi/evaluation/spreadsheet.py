"""Moved to `tables`."""

from jaxmmi.evaluation.tables import write_csv  # noqa: F401
