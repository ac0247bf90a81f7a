from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data. Tests that use it carry the marker `reference`."""
    if not SHARED.is_dir():
        pytest.skip("needs other people's data in ../shared/data, which the project does not hold")
    return SHARED
