import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real matrices and photographs, which are not part of the project."""
    folder = os.environ.get("LOWRANK_TEST_DATA")
    if not folder:
        pytest.skip("LOWRANK_TEST_DATA is not set")
    return Path(folder)
