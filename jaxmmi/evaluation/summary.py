"""Moved to `run`."""

from jaxmmi.evaluation.run import Results, verdict  # noqa: F401
from jaxmmi.evaluation.significance import significance  # noqa: F401
