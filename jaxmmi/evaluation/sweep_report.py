"""Moved to `report`."""

from jaxmmi.evaluation.report import Point, point_name, write_sweep_report  # noqa: F401
