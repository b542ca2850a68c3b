import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real speech and HTK's outputs, beside the checkout."""
    if not SHARED.is_dir():
        reason = "needs the corpora and HTK's outputs in ../shared"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return SHARED
