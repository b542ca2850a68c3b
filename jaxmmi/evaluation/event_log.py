"""Moved to `diagnostics`."""

from jaxmmi.evaluation.diagnostics import EventLog  # noqa: F401
