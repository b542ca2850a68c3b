"""Moved to `diagnostics`."""

from jaxmmi.evaluation.diagnostics import movement  # noqa: F401
