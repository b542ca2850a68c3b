import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

# The tests' programs are tiny, so compiling them well would cost more than it saves.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # a flag that XLA does not know ends the process
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_num_cpu_devices", 3)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real speech and HTK's outputs, beside the checkout."""
    if not SHARED.is_dir():
        reason = (
            "needs real speech or HTK's outputs in a folder named shared, beside the checkout; "
            "docs/architecture.md#tests says what to put there"
        )
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return SHARED


def pytest_configure(config):
    """Give all workers one cache, apart from the user's, before any kernel is imported."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxmmi-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXMMI_CACHE"] = os.environ.get("JAXMMI_TEST_CACHE") or folder.name


@pytest.fixture(scope="session", autouse=True)
def three_devices():
    """Start JAX before a command can split the CPU."""
    assert jax.device_count("cpu") == 3
