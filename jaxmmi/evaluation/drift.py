"""Moved to `diagnostics`."""

from jaxmmi.evaluation.diagnostics import drift_warning  # noqa: F401
